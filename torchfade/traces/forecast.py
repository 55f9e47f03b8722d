"""A fitted channel's CCDF, with the band that its parameters' uncertainty gives it."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchfade.checks import FadeWarning
from torchfade.estimators.ccdf import fade_ccdf
from torchfade.estimators.results import Z_95, FadeCCDF
from torchfade.numerics import TINY
from torchfade.traces.blocks import Blocks
from torchfade.traces.fitting import Model
from torchfade.traces.measuring import Measurement

_PATHS = 20_000


@dataclass(frozen=True)
class Forecast:
    """P(fade duration > w) under the fitted channel, in the measurement's window. The arrays are [durations].

    The 95% band holds the uncertainty of the parameters and of the method, but not that of the model itself.
    `extrapolated` marks the durations that the recording did not show.
    """

    durations: np.ndarray
    probability: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    extrapolated: np.ndarray
    method: str
    warnings: tuple[str, ...]


def forecast(model: Model, blocks: Blocks, measured: Measurement, durations: Any, **sampling: Any) -> Forecast:
    event = {name: getattr(measured, name) for name in ("window", "steps", "threshold", "statistic")}

    def solve(parameters: np.ndarray, durations: Any, **changes: Any) -> FadeCCDF:
        channel = model.channel(
            float(np.exp(parameters[0])), float(np.tanh(parameters[1])), float(np.exp(parameters[2]))
        )
        arguments = {**event, **sampling, "paths": sampling["paths"] or _PATHS, **changes}
        with warnings.catch_warnings(action="ignore", category=FadeWarning):
            return fade_ccdf(channel, durations=durations, **arguments)

    def logs(ccdf: FadeCCDF) -> np.ndarray:
        return ccdf.probability.clamp(min=TINY).log().cpu().numpy()

    power, shape, speed = model.best
    centre = np.array([np.log(power), np.arctanh(shape), np.log(speed)])
    central = solve(centre, durations)
    exact = not central.paths.any()
    if durations is None and exact:
        central = solve(centre, measured.durations[measured.durations <= 1.000001 * central.durations.max().item()])
    asked, probability = central.durations.cpu().numpy(), central.probability.cpu().numpy()

    # The delta method on the log, with each slope taken over the width of the interval. The shape counts even where
    # Rayleigh was kept, as a weak line of sight is hard to rule out and matters in the tail.
    replicates = np.column_stack([np.log(model.power), np.arctanh(model.shape), np.log(model.speed)])[1:]
    steps = (blocks.quantile * replicates.std(0)).clip(1e-3, 0.7) * [-1, 1 if shape > 0 else -1, -1]
    quick = {} if exact else {"paths": max(1000, int(central.paths.max()) // 2)}
    moved = [logs(solve(centre + step, asked, **quick)) for step in np.diag(steps)]
    slopes = (np.array(moved) - logs(central)) / steps[:, None]
    relative = central.std_error.cpu().numpy() / probability.clip(min=TINY)
    half = np.hypot(blocks.quantile * (replicates @ slopes).std(0), Z_95 * relative).clip(max=300)
    seen = np.nan_to_num(measured.ccdf.value)[slot_of(asked, measured)] > 0
    upper = np.where(probability > 0, probability * np.exp(half), central.upper.cpu().numpy()).clip(max=1)
    return Forecast(asked, probability, probability * np.exp(-half), upper, ~seen, central.method, central.warnings)


def slot_of(durations: np.ndarray, measured: Measurement) -> np.ndarray:
    """Return the index in the measured CCDF of each duration."""
    return np.searchsorted(measured.durations, durations * (1 + 1e-9), side="right") - 1
