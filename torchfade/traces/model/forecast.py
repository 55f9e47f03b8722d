"""A fitted channel's CCDF, with the band that its parameters' uncertainty gives it."""

import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchfade.channels.base import Channel
from torchfade.estimators.ccdf import fade_ccdf
from torchfade.estimators.results import Z_95, FadeCCDF
from torchfade.links.fitted import replicates_of
from torchfade.methods.choice import lookup
from torchfade.methods.options import Options
from torchfade.problem import pose
from torchfade.results import Result, plain
from torchfade.support.checks import FadeWarning
from torchfade.support.numerics import TINY
from torchfade.support.tracking import Stopped, time_share, track
from torchfade.support.warning import filtered
from torchfade.traces.fades.bootstrap import Blocks
from torchfade.traces.fades.measuring import Measurement
from torchfade.traces.model.fitted import FittedModel

_PATHS = 20_000
_LINK_PATHS = 1500
_QUICK = 0.5  # Seconds.
_FEW = 4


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


def _method(channel: Channel, event: dict[str, Any], device: Any) -> str:
    """Return "auto", unless that would take an exact method at a cost that a band this wide does not repay."""
    problem = pose(channel, **event, device=device)
    problem, exact = replace(problem, durations=tuple(np.arange(problem.steps) * problem.slot)), lookup("quadrature")
    slow = (
        exact and channel.markov_form() and (exact.obstacle(problem) or exact.cost(problem, Options()).seconds > _QUICK)
    )
    return "is" if slow else "auto"


def _ccdf(parts: float, channel: Channel, **arguments: Any) -> FadeCCDF:
    """Return a CCDF that has one of so many `parts` of the time left."""
    with time_share(parts), filtered(category=FadeWarning):
        ccdf = fade_ccdf(channel, **arguments)
    if ccdf.probability.isnan().any():
        raise Stopped
    return ccdf


def forecast(model: FittedModel, blocks: Blocks, measured: Measurement, durations: Any, **sampling: Any) -> Forecast:
    event = {name: getattr(measured, name) for name in ("window", "steps", "threshold", "statistic")}

    def solve(parts: int, point: np.ndarray, durations: Any, of: FittedModel = model, **changes: Any) -> FadeCCDF:
        arguments, channel = (
            {**event, **sampling, "paths": sampling["paths"] or _PATHS, **changes},
            of.channel_at(point),
        )
        return _ccdf(
            parts, channel, durations=durations, method=_method(channel, event, sampling["device"]), **arguments
        )

    def logs(ccdf: FadeCCDF) -> np.ndarray:
        return ccdf.probability.clamp(min=TINY).log().cpu().numpy()

    centre, replicates = model.points[0], model.points[1:]
    central = solve(2, centre, durations)
    exact = not central.paths.any()
    if durations is None and exact:
        central = solve(2, centre, measured.durations[measured.durations <= 1.000001 * central.durations.max().item()])
    asked, probability = central.durations.cpu().numpy(), central.probability.cpu().numpy()
    # How far a change moves the log is smooth in the duration, so a few will do where each is sampled on its own.
    few = np.unique(np.linspace(0, len(asked) - 1, _FEW if central.method == "is" else len(asked)).round().astype(int))
    few = few[np.argsort(asked[few])]
    quick = {"paths": max(1000, (int(central.paths.max()) or _PATHS) // 3)}

    remaining = itertools.count(len(centre) + len(model.rivals), -1)

    def moved(point: np.ndarray, of: FittedModel = model) -> np.ndarray:
        return np.interp(
            asked, asked[few], logs(solve(next(remaining), point, asked[few], of, **quick)) - logs(central)[few]
        )

    # The delta method on the log, with each slope taken over the width of the interval.
    steps = (blocks.quantile * replicates.std(0)).clip(1e-3, 0.7) * model.directions
    slopes = np.array([moved(centre + step) for step in track(list(np.diag(steps)), "band")]) / steps[:, None]
    # A sampler's doubt about its weights is none about the fit. It widens the band.
    relative = central.std_error.cpu().numpy() / probability.clip(min=TINY) * (2.5 if central.warnings else 1)
    half = np.hypot(blocks.quantile * (replicates @ slopes).std(0), Z_95 * relative).clip(max=300)
    seen = np.nan_to_num(measured.ccdf.value)[slot_of(asked, measured)] > 0
    # A rival has errors of about the same size, around its own value.
    rivals = [np.exp(logs(central) + moved(rival.points[0], rival)) for rival in model.rivals]
    least, most = np.min([probability, *rivals], 0), np.max([probability, *rivals], 0)
    upper = np.where(probability > 0, most * np.exp(half), central.upper.cpu().numpy()).clip(max=1)
    return Forecast(asked, probability, least * np.exp(-half), upper, ~seen, central.method, central.warnings)


def link_forecast(link: Channel, measured: Measurement, durations: Any, **sampling: Any) -> Forecast:
    """By default it counts paths, and so goes about as far as the recording does. A link's tail takes far longer."""
    event = {name: getattr(measured, name) for name in ("window", "steps", "threshold", "statistic")}
    shown, counts = np.nan_to_num(measured.ccdf.value), durations is None or str(durations) == "all"
    asked: Any = measured.durations[: max(1, (shown > 10 / _LINK_PATHS).sum())] if counts else durations
    sampling |= {"method": "mc" if counts else "auto", "paths": sampling["paths"] or _LINK_PATHS}
    links = [link, *replicates_of(link)[:3]]
    central, *others = (
        _ccdf(len(links) - done, each, durations=asked, **event, **sampling)
        for done, each in enumerate(track(links, "band"))
    )
    probability, lower, upper, asked = (
        getattr(central, name).cpu().numpy() for name in ("probability", "lower", "upper", "durations")
    )
    floor = (upper - lower) / 2 + TINY
    moves = np.log([(each.probability.cpu().numpy() + floor) / (probability + floor) for each in others])
    # Student's quantile for three.
    factor = np.exp(3.2 * np.sqrt((moves**2).mean(0)))
    unseen = ~(shown[slot_of(asked, measured)] > 0)
    return Forecast(asked, probability, lower / factor, (upper * factor).clip(max=1), unseen, central.method, ())


def slot_of(durations: np.ndarray, measured: Measurement) -> np.ndarray:
    """Return the index in the measured CCDF of each duration."""
    return np.searchsorted(measured.durations, durations * (1 + 1e-6), side="right") - 1
