"""The rain model from a record of attenuation: its law from the quantiles, and its memory from how long fades stay."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from torchfade.traces.fades.bootstrap import Blocks, Interval, lag_sums
from torchfade.traces.model.families import AxisModel
from torchfade.traces.model.motion import observed_variogram
from torchfade.traces.reading import Trace

_LEVELS, _FEWEST_SAMPLES = 12, 30
_SIGMAS = np.geomspace(0.2, 4, 80)
_ANGLES = np.geomspace(1e-4, 1, 200)  # √((1 - ρ) / (1 + ρ)) for a correlation ρ.


@dataclass(frozen=True, kw_only=True)
class RainModel(AxisModel):
    """The first two `values` are the attenuations at these `percents`. `clear` is the power under a clear sky."""

    percents: tuple[float, float]
    clear: float

    def arguments_at(self, point: np.ndarray) -> tuple[str, dict[str, Any]]:
        deep, shallow, raining, memory = np.exp(point).tolist()
        return "rain", {
            "attenuation_db": [max(deep, 1.05 * shallow), shallow],
            "percents": list(self.percents),
            "rain_probability": min(raining, 0.99),
            "correlation_time": memory,
            "power": self.clear,
        }

    def intervals(self, blocks: Blocks) -> dict[str, Interval]:
        found = super().intervals(blocks)
        ends = np.clip(list(vars(found["rain_probability"]).values()), self.percents[1] / 90, 0.99)
        return {**found, "rain_probability": Interval(*ends.tolist())}

    def others(self, blocks: Blocks) -> list[np.ndarray]:
        step = blocks.quantile * self.points[1:].std(0) * [1, 1, 0, 0]
        return [self.points[0] - step, self.points[0] + step]


def _law(levels: np.ndarray, shares: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return μ, σ and the probability of rain, [rows], from the shares [rows, levels] of the time past each level."""
    places, found = -special.ndtri(shares), []
    for place, share in zip(places, shares, strict=True):
        raining = np.geomspace(1.002 * share[0], max(min(0.6, 8 * share[0]), 1.01 * share[0]), 60).clip(max=0.99)
        onsets = -special.ndtri(raining)[:, None, None]
        logs = np.log(levels / (np.exp(_SIGMAS[:, None] * place) - np.exp(_SIGMAS[:, None] * onsets)))
        mu = logs @ weights
        best = np.unravel_index(((logs - mu[..., None]) ** 2 @ weights).argmin(), mu.shape)
        found.append((mu[best], _SIGMAS[best[1]], raining[best[0]]))
    return tuple(np.array(found).T)


def _memory(deep: np.ndarray, blocks: Blocks, rate: float) -> tuple[np.ndarray, float]:
    """Return the correlation time [1 + replicates] and its misfit. `deep` is 1 past some level, and else 0 or NaN."""
    share = (blocks.draws @ blocks.sums(deep == 1) / (blocks.draws @ blocks.sums(deep == deep))).clip(1e-9, 0.5)
    height, times = -special.ndtri(share[0]), []
    for lag in np.unique(np.geomspace(1, len(deep) // 20, 50).astype(int)):
        changes, pairs = (blocks.draws @ lag_sums(deep, lag, blocks.edges)).T
        leaving = changes / pairs.clip(min=1) / (2 * share)
        # Two normals of this correlation lie on both sides of a level as often as four times Owen's T says.
        angle = np.interp(leaving, 2 * special.owens_t(height, _ANGLES) / share[0], _ANGLES).clip(max=0.99)
        if leaving[0] > 0.25:
            times.append(lag / rate / -np.log((1 - angle**2) / (1 + angle**2)))
        if leaving[0] > 0.6:
            break
    if not times:
        raise ValueError("The record holds too few fades to tell how long rain lasts. Give months of it.")
    return np.exp(np.log(times).mean(0)), float(np.log(times)[:, 0].std())


def fit_rain(trace: Trace, blocks: Blocks) -> RainModel:
    """The median is taken as the clear sky, and what lies above it as the noise of the record."""
    decibels = 10 * np.log10(trace.power.clip(min=1e-300))
    attenuation = (clear := np.nanmedian(decibels)) - decibels
    lowest = max(0.02, trace.step_db / 2, -4 * np.nanquantile(attenuation, 0.16))
    wet = np.sort(attenuation[attenuation > lowest])
    if len(wet) < 4 * _FEWEST_SAMPLES or wet[-_FEWEST_SAMPLES] < 3 * lowest:
        raise ValueError("The record shows next to no rain. If its values are attenuations, set trace.unit=loss.")
    levels = wet[-np.geomspace(len(wet), max(_FEWEST_SAMPLES, len(wet) / 100), _LEVELS).astype(int)]
    counts = blocks.draws @ np.column_stack([blocks.sums(attenuation >= each) for each in levels])
    shares = counts.clip(min=1) / (blocks.draws @ blocks.sums(np.isfinite(attenuation)))[:, None]
    mu, sigma, raining = _law(levels, shares, np.sqrt(shares[0]) / np.sqrt(shares[0]).sum())
    percent = float(f"{100 * raining[0] / 6:.1g}")
    values = {
        f"attenuation_db_at_{each:g}%": np.exp(mu - sigma * special.ndtri(each / 100))
        for each in (percent / 20, percent)
    }
    deep = np.where(np.isfinite(attenuation), attenuation >= levels[2], np.nan)
    memory, misfit = _memory(deep, blocks, trace.sample_rate)
    lags = np.unique(np.geomspace(1, min(8 * blocks.memory, len(deep) // 4), 30).astype(int))
    lags, variogram = observed_variogram(trace.power, blocks, lags)
    return RainModel(
        family="rain",
        motion="ou",
        lags=lags / trace.sample_rate,
        correlation=1 - variogram[0],
        misfit=misfit / 2,
        criterion=f"The law is rain. The clear sky lies at {clear + 0:.3g} dB, and rain counts from {lowest:.2g} dB.",
        values={**values, "rain_probability": raining, "correlation_time": memory},
        percents=(percent / 20, percent),
        clear=float(10 ** (clear / 10)),
    )
