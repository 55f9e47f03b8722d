"""A channel's parameters from the power of a recording, for the trace itself and for each bootstrap replicate.

The law is fitted by the likelihood of the samples as if independent; the bootstrap then gives the true spread. Rice and
Hoyt lie on either side of Rayleigh along one `shape`, the variance of the power over its squared mean, less 1.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import i0e

from torchfade.channels.base import Channel
from torchfade.channels.doppler import DopplerChannel
from torchfade.channels.ou import hoyt, rayleigh, rice
from torchfade.channels.spectra import SPECTRA
from torchfade.traces.blocks import Blocks, Interval, lag_sums
from torchfade.traces.reading import Trace

_BINS = 600
_MAX_K, _MIN_Q = 1e4, 0.02
_SHAPES = (-4.6, 3.5)  # Those limits as arctanh(shape), which spreads a search evenly over log K and log q.
_MOTIONS = ("ou", "clarke", "gaussian")


def k_factor_of(shape: np.ndarray) -> np.ndarray:
    root = np.sqrt(abs(np.clip(shape, -((_MAX_K / (1 + _MAX_K)) ** 2), 0)))
    return root / (1 - root)


def q_of(shape: np.ndarray) -> np.ndarray:
    root = np.sqrt(np.clip(shape, 0, ((1 - _MIN_Q**2) / (1 + _MIN_Q**2)) ** 2))
    return np.sqrt((1 - root) / (1 + root))


def _log_density(power: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """Return the log density of a power whose mean is 1."""
    if (shape <= 0).all():
        k = k_factor_of(shape)
        root = np.sqrt((1 + k) * power)
        return np.log1p(k) - (root - np.sqrt(k)) ** 2 + np.log(i0e(2 * np.sqrt(k) * root))
    q = q_of(shape)
    return np.log((1 + q * q) / (2 * q) * i0e((1 - q**4) / (4 * q * q) * power)) - (1 + q * q) / 2 * power


def _lowest(costs: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Return where each row of costs is least along an even grid, refined by a parabola."""
    best = costs.argmin(1).clip(1, len(grid) - 2)
    left, middle, right = (costs[np.arange(len(costs)), best + side] for side in (-1, 0, 1))
    offset = (left - right) / (2 * np.maximum(left - 2 * middle + right, 1e-300))
    return grid[best] + offset.clip(-1, 1) * (grid[1] - grid[0])


def _fit_shape(power: np.ndarray, blocks: Blocks, means: np.ndarray) -> np.ndarray:
    """Return the shape [1 + replicates]. `power` has a mean of 1, and `means` is that of each replicate."""
    top = math.log(np.nanmax(power))
    bottom = max(math.log(np.nanmin(power) + 1e-300), -14.0)
    sums = np.zeros((2, blocks.count, _BINS))
    for block, part in enumerate(np.split(power, blocks.edges[:-1])[1:]):
        part = part[part == part]
        bins = ((np.log(part + 1e-300) - bottom) * (_BINS / (top - bottom))).clip(0, _BINS - 1).astype(int)
        sums[:, block] = np.bincount(bins, None, _BINS), np.bincount(bins, part, _BINS)
    used = sums[0].sum(0) > 0
    centres, counts = sums[1].sum(0)[used] / sums[0].sum(0)[used], blocks.draws @ sums[0][:, used]

    def cost(stretched: float, rows: slice = slice(None)) -> np.ndarray:
        return -(counts[rows] * _log_density(centres / means[rows, None], np.tanh(stretched))).sum(1)

    best = minimize_scalar(lambda each: cost(each, slice(1))[0], bounds=_SHAPES, method="bounded").x
    # The likelihood bends sharply at Rayleigh, so the grid must be as fine as the estimate's error.
    spacing = min(0.1, 2 / math.sqrt(blocks.independent_samples))
    grid = [best - spacing, best, best + spacing]
    costs = list(map(cost, grid))
    # Widen the search until every replicate has its least inside.
    while grid[0] > _SHAPES[0] and (np.argmin(costs, 0) == 0).any():
        grid.insert(0, grid[0] - spacing)
        costs.insert(0, cost(grid[0]))
    while grid[-1] < _SHAPES[1] and (np.argmin(costs, 0) == len(grid) - 1).any():
        grid.append(grid[-1] + spacing)
        costs.append(cost(grid[-1]))
    return np.tanh(np.append(best, _lowest(np.column_stack(costs)[1:], np.array(grid))))


def power_correlation(motion: str, phase: np.ndarray, k_factor: np.ndarray) -> np.ndarray:
    """Return the autocorrelation of the power. `phase` is lag / correlation time, or 2π max_doppler lag."""
    gain = np.exp(-phase) if motion == "ou" else SPECTRA[motion].autocorrelation(phase)
    return gain * (gain + 2 * k_factor) / (1 + 2 * k_factor)


def _fit_speed(
    motion: str, lags: np.ndarray, variogram: np.ndarray, k_factor: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the phase a sample and the misfit, each [1 + replicates], by least squares on the log variogram.

    The log weighs short lags, on which the length of a fade depends, as much as long ones.
    """

    def misfit(log_speed: np.ndarray) -> np.ndarray:
        model = 1 - power_correlation(motion, np.exp(log_speed)[..., None] * lags, k_factor[:, None, None])
        return ((np.log(variogram)[:, None] - np.log(model.clip(min=1e-300))) ** 2).mean(2)

    coarse = np.arange(math.log(0.01 / lags[-1]), math.log(5.0), 0.15)
    centre = coarse[misfit(coarse[None]).argmin(1)]
    fine = np.linspace(-0.2, 0.2, 9)
    best = centre + _lowest(misfit(centre[:, None] + fine), fine)
    return np.exp(best), misfit(best[:, None])[:, 0]


@dataclass(frozen=True)
class Model:
    """A fitted model. The arrays are [1 + replicates], with the trace's own estimate first.

    `motion` is "ou" or a Doppler spectrum, and `speed` is 1 / correlation time or 2π max_doppler, in 1/s. `shape` is
    always the free estimate, and `family` says whether the channel uses it. `lags` (s) and `correlation` are the
    measured autocorrelation of the power, and `misfit` is the root mean square of the log variogram's residuals.
    """

    family: str
    motion: str
    power: np.ndarray
    shape: np.ndarray
    speed: np.ndarray
    lags: np.ndarray
    correlation: np.ndarray
    misfit: float
    criterion: str

    def arguments(self, power: float, shape: float, speed: float) -> tuple[str, dict[str, float | str]]:
        """Return the kind of channel, and the arguments of its constructor."""
        k_factor = float(k_factor_of(np.array(shape)))
        if self.motion != "ou":
            return "doppler", {
                "max_doppler": speed / (2 * math.pi),
                "k_factor": k_factor,
                "power": power,
                "spectrum": self.motion,
            }
        shared: dict[str, float | str] = {"power": power, "correlation_time": 1 / speed}
        if shape == 0:
            return "rayleigh", shared
        return (
            ("rice", {"k_factor": k_factor, **shared})
            if shape < 0
            else ("hoyt", {"q": float(q_of(np.array(shape))), **shared})
        )

    @property
    def best(self) -> tuple[float, float, float]:
        return float(self.power[0]), float(_restricted(self.shape, self.family)[0]), float(self.speed[0])

    def channel(self, power: float, shape: float, speed: float) -> Channel:
        kind, arguments = self.arguments(power, shape, speed)
        return {"rayleigh": rayleigh, "rice": rice, "hoyt": hoyt, "doppler": DopplerChannel}[kind](**arguments)  # type: ignore[operator]

    def intervals(self, blocks: Blocks) -> dict[str, Interval]:
        """Return each parameter's interval. A Rayleigh fit gets those of K and q that it cannot rule out."""
        motion = (
            {"correlation_time": 1 / self.speed} if self.motion == "ou" else {"max_doppler": self.speed / (2 * math.pi)}
        )
        found = {name: blocks.positive(values) for name, values in {"power": self.power, **motion}.items()}
        stretched = np.arctanh(self.shape)
        low, high = np.tanh(stretched[0] + np.array([-1, 1]) * blocks.quantile * stretched[1:].std())
        shapes = np.array([self.best[1], max(high, self.best[1]), min(low, self.best[1])])
        if self.family != "hoyt":
            found["k_factor"] = Interval(*k_factor_of(shapes).tolist())
        if self.family != "rice" and self.motion == "ou":
            found["q"] = Interval(*q_of(shapes).tolist())
        return found


def _restricted(shape: np.ndarray, family: str) -> np.ndarray:
    return {"rayleigh": 0 * shape, "rice": shape.clip(max=-1e-12), "hoyt": shape.clip(min=1e-12)}[family]


def fit_model(trace: Trace, blocks: Blocks, model: str) -> Model:
    level = float(np.nanmean(trace.power))
    power = trace.power / level
    parts = np.split(power, blocks.edges[:-1])[1:]
    moments = blocks.draws @ np.array(
        [[np.isfinite(part).sum(), np.nansum(part), np.nansum(part**2)] for part in parts]
    )
    means = (moments[:, 1] / moments[:, 0]).clip(min=1e-12)
    variances = (moments[:, 2] / moments[:, 0] - means**2).clip(min=1e-14)
    shape = _fit_shape(power, blocks, means)

    # The Bayesian information criterion in Wald's form, with the bootstrap's variance and the effective sample size.
    evidence = float((np.arctanh(shape[0]) / max(np.arctanh(shape[1:]).std(), 1e-6)) ** 2)
    penalty = math.log(max(blocks.independent_samples, 50))
    family = "rayleigh" if evidence <= penalty else "rice" if shape[0] < 0 else "hoyt"
    family = model if model in ("rayleigh", "rice", "hoyt") else family

    lags = np.unique(np.geomspace(1, min(max(8 * blocks.memory, 8), len(power) // 4), 32).round().astype(int))
    changes = np.einsum("rb,lbk->krl", blocks.draws, np.array([lag_sums(power, lag, blocks.edges) for lag in lags]))
    measured = changes[1, 0] > 0
    lags, changes = lags[measured], changes[..., measured]
    variogram = (changes[0] / (2 * changes[1].clip(min=1) * variances[:, None])).clip(min=1e-12)
    fitted = (lags <= max(2, 2 * blocks.memory)) & (
        (lags >= blocks.memory / 20) | (lags == lags[lags <= blocks.memory][-1])
    )
    k_factor = k_factor_of(_restricted(shape, family))
    motions = {"auto": _MOTIONS, "doppler": _MOTIONS[1:]}.get(model, _MOTIONS[:1])
    fits = {motion: _fit_speed(motion, lags[fitted], variogram[:, fitted], k_factor) for motion in motions}
    # A later motion replaces an earlier one only if it fits clearly better, in nearly every replicate.
    motion = motions[0]
    for other in motions[1:]:
        if (fits[other][1] < fits[motion][1] / 2).mean() > 0.9:
            motion = other
    family = "rayleigh" if family == "hoyt" and motion != "ou" else family
    misfits = ", ".join(f"{name} {math.sqrt(misfit[0]):.3f}" for name, (_, misfit) in fits.items())
    criterion = (
        f"Rayleigh is kept unless (shape / error)² = {evidence:.3g} exceeds log(independent samples) = {penalty:.3g}. "
        f"Misfit of the autocorrelation: {misfits}."
    )
    speed, misfit = fits[motion]
    return Model(
        family=family,
        motion=motion,
        power=level * means,
        shape=shape,
        speed=speed * trace.sample_rate,
        lags=lags / trace.sample_rate,
        correlation=1 - variogram[0],
        misfit=math.sqrt(misfit[0]),
        criterion=criterion if model == "auto" else f"The model is {model}, as asked.",
    )
