"""A fitted channel's CCDF, with the band that its parameters' uncertainty gives it."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchfade.estimators.ccdf import fade_ccdf
from torchfade.estimators.results import Z_95, FadeCCDF
from torchfade.results import Result, plain
from torchfade.support.checks import FadeWarning
from torchfade.support.numerics import TINY
from torchfade.support.tracking import track
from torchfade.support.warning import filtered
from torchfade.traces.fades.bootstrap import Blocks
from torchfade.traces.fades.measuring import Measurement
from torchfade.traces.model.parameters import Model

_PATHS = 20_000


@dataclass(frozen=True, repr=False)
class Forecast(Result):
    """P(fade duration > w) under the fitted channel, in the measurement's window. The arrays are [durations].

    The 95% band holds the uncertainty of the parameters and of the method, and spans the other models tried
    that the recording does not rule out.
    `extrapolated` marks the durations that the recording did not show.
    """

    durations: np.ndarray
    probability: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    extrapolated: np.ndarray
    method: str
    warnings: tuple[str, ...]

    def columns(self) -> dict[str, list]:
        return {
            "duration": plain(self.durations),
            **{name: plain(getattr(self, name)) for name in ("probability", "lower", "upper", "extrapolated")},
        }


def _centre(model: Model) -> np.ndarray:
    """Return the parameters on the scales along which their errors are even."""
    power, shape, speed = model.best
    return np.array([np.log(power), np.arctanh(shape), np.log(speed), model.best_turning])


def forecast(model: Model, blocks: Blocks, measured: Measurement, durations: Any, **sampling: Any) -> Forecast:
    event = {name: getattr(measured, name) for name in ("window", "steps", "threshold", "statistic")}

    def solve(parameters: np.ndarray, durations: Any, of: Model = model, **changes: Any) -> FadeCCDF:
        power, shape, speed, turning = parameters.tolist()
        channel = of.channel(math.exp(power), math.tanh(shape), math.exp(speed), abs(turning))
        arguments = {**event, **sampling, "paths": sampling["paths"] or _PATHS, **changes}
        with filtered(category=FadeWarning):
            return fade_ccdf(channel, durations=durations, **arguments)

    def logs(ccdf: FadeCCDF) -> np.ndarray:
        return ccdf.probability.clamp(min=TINY).log().cpu().numpy()

    centre = _centre(model)
    central = solve(centre, durations)
    exact = not central.paths.any()
    if durations is None and exact:
        central = solve(centre, measured.durations[measured.durations <= 1.000001 * central.durations.max().item()])
    quick: dict[str, Any] = {} if exact else {"paths": max(1000, int(central.paths.max()) // 3)}
    asked, probability = central.durations.cpu().numpy(), central.probability.cpu().numpy()

    # The delta method on the log, with each slope taken over the width of the interval. The shape counts even where
    # Rayleigh was kept, as a weak line of sight is hard to rule out and matters in the tail.
    turning = [] if model.turning is None else [model.turning]
    replicates = np.column_stack([np.log(model.power), np.arctanh(model.shape), np.log(model.speed), *turning])[1:]
    steps = (blocks.quantile * replicates.std(0)).clip(1e-3, 0.7) * [-1, 1 if centre[1] > 0 else -1, -1, -1][
        : 3 + len(turning)
    ]
    moved = [
        logs(solve(centre + step, asked, **quick))
        for step in track(list(steps[:, None] * np.eye(len(steps), 4)), "band")
    ]
    slopes = (np.array(moved) - logs(central)) / steps[:, None]
    # A sampler's doubt about its weights is none about the fit. It widens the band.
    relative = central.std_error.cpu().numpy() / probability.clip(min=TINY) * (2.5 if central.warnings else 1)
    half = np.hypot(blocks.quantile * (replicates @ slopes).std(0), Z_95 * relative).clip(max=300)
    seen = np.nan_to_num(measured.ccdf.value)[slot_of(asked, measured)] > 0
    # A rival has errors of about the same size, around its own value.
    rivals = [np.exp(logs(solve(_centre(rival), asked, of=rival, **quick))) for rival in model.rivals]
    least, most = np.min([probability, *rivals], 0), np.max([probability, *rivals], 0)
    upper = np.where(probability > 0, most * np.exp(half), central.upper.cpu().numpy()).clip(max=1)
    return Forecast(asked, probability, least * np.exp(-half), upper, ~seen, central.method, central.warnings)


def slot_of(durations: np.ndarray, measured: Measurement) -> np.ndarray:
    """Return the index in the measured CCDF of each duration."""
    return np.searchsorted(measured.durations, durations * (1 + 1e-6), side="right") - 1
