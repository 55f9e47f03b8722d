"""The fade margin at which a long fade becomes as rare as a target."""

import contextlib
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from scipy.optimize import brentq
from torch import Tensor

from torchfade import checks
from torchfade.channels.base import Channel
from torchfade.estimators.ccdf import answer
from torchfade.estimators.results import FadeCCDF
from torchfade.methods.choice import lookup
from torchfade.methods.options import Effort, Options, Progress
from torchfade.numerics import TINY, doubles
from torchfade.problem import Problem, pose

_LOWEST_DB, _HIGHEST_DB = -40.0, 200.0
_SEARCH_PATHS = 10_000


@dataclass(frozen=True)
class FadeMargin:
    """The margin, in dB of one branch's mean power over the threshold, at which the probability equals the target.

    Attributes:
        margin_db, std_error: in dB. The error is that of the method, not of the channel's parameters.
        threshold: the same margin as an envelope level.
        margins_db, probability, lower, upper: the curve around the answer with its 95% interval, float64 [points].
        method: what was run; never "auto".
        statistic, duration, target: what was asked.
    """

    margin_db: float
    std_error: float
    threshold: float
    method: str
    margins_db: Tensor
    probability: Tensor
    lower: Tensor
    upper: Tensor
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    statistic: str = "total"
    duration: float | None = None
    target: float | None = None


def _straighten(probability: float) -> float:
    """Return log(-log(1 - p)): the log of a small p, yet still about linear in dB as p nears 1."""
    return math.log(-math.log1p(-min(max(probability, TINY), 1 - 1e-12)))


@dataclass(frozen=True)
class _Point:
    margin: float
    excess: float  # Over the target, straightened.
    error: float
    ccdf: FadeCCDF


class _Search:
    def __init__(self, problem: Problem, target: float, method: str) -> None:
        self.problem, self.target, self.method = problem, target, method
        self.points: dict[float, _Point] = {}

    def evaluate(self, margin: float, options: Options) -> _Point:
        problem = self.problem.at_threshold(doubles(10 ** (-margin / 20), self.problem.device))
        ccdf = answer(problem, self.method, options)
        value, spread = ccdf.probability.item(), ccdf.std_error.item()
        error = _straighten(value + spread) - _straighten(value) if 0 < value < 1 - 2 * spread else 0.0
        self.points[margin] = _Point(margin, _straighten(value) - _straighten(self.target), error, ccdf)
        return self.points[margin]

    def first_guess(self) -> float:
        """Return the margin at which the outage is the cube root of the target."""
        law, outage = self.problem.channel.law(), max(self.target ** (1 / 3), 1e-6)

        def excess(margin: float) -> float:
            return law.below(doubles(10 ** (-margin / 20), self.problem.device)).item() - min(outage, 0.9)

        return round(brentq(excess, _LOWEST_DB, _HIGHEST_DB, xtol=0.01), 1)

    def approach(self, options: Options) -> tuple[_Point, float | None]:
        """Return a point within its error of the target and the slope near it, or None where the curve jumps."""
        point, slope = self.evaluate(self.first_guess(), options), -1.0
        low, high = -math.inf, math.inf
        for _ in range(80):
            if abs(point.excess) <= max(2 * min(point.error, 0.3), 1e-6):
                return point, slope
            low, high = (point.margin, high) if point.excess > 0 else (low, point.margin)
            if high - low < 1e-5:
                break
            stride = 30 if point.excess > 0 else 6  # High thresholds are the costly ones.
            margin = point.margin + math.copysign(min(abs(point.excess / slope), stride), point.excess)
            margin = min(max(margin, _LOWEST_DB), _HIGHEST_DB)
            if margin == point.margin and margin in (_LOWEST_DB, _HIGHEST_DB):
                raise ValueError(
                    f"target={self.target:g} cannot be met: at a margin of {margin:g} dB the probability is still "
                    f"{point.ccdf.probability.item():.3g}. Change target or duration, or add branches."
                )
            previous, point = point, self.evaluate(margin if low < margin < high else (low + high) / 2, options)
            secant = (point.excess - previous.excess) / (point.margin - previous.margin)
            slope = secant if secant < 0 else slope / 4
        return self.points.get(high, point), None


def _check_reachable(problem: Problem, target: float) -> None:
    (duration,) = problem.durations
    limit = problem.limit_of(duration)
    if limit >= problem.steps:
        raise ValueError(
            f"target cannot be met exactly: duration={duration:g} is not shorter than the window, so the probability "
            "is 0 at every margin. Lengthen window."
        )
    if limit == 0 and problem.channel.start is not None and not problem.channel.start.any():
        raise ValueError("target cannot be met: a start at 0 is faded at every margin. Change start or duration.")


def fade_margin(
    channel: Channel,
    window: float = 0.1,
    steps: int = 100,
    duration: float = 0.005,
    statistic: str = "total",
    target: float = 1e-9,
    *,
    dynamics: str = "iq",
    method: str = "auto",
    paths: int | None = None,
    rel_error: float | None = None,
    resample: bool = True,
    substeps: int = 1,
    seed: int = 0,
    device: str | torch.device = "cpu",
    compile: bool | str = "auto",
    progress: Callable[[Progress], None] | None = None,
) -> FadeMargin:
    """Return the margin at which a fade longer than `duration` seconds has the probability `target` in a window.

    `paths` and `rel_error` apply to the last evaluation; the search before it uses fewer. See `fade_ccdf` for the rest.
    """
    named = lookup(method)
    problem = pose(channel, window, steps, device=device, statistic=statistic, dynamics=dynamics, substeps=substeps)
    problem = replace(problem, durations=(checks.real("duration", duration, least=0),))
    target = checks.real("target", target, above=0, least=1e-100, most=0.999)
    options = Options.checked(
        paths=paths, rel_error=rel_error, resample=resample, seed=seed, compile=compile, progress=progress
    )
    _check_reachable(problem, target)
    least, most = named.least_paths(target) if named else 0, options.effort.paths
    if most < least:
        raise ValueError(
            f"target={target:g} cannot be resolved by method={method} with {most:,} paths. Use method=auto."
        )
    # The search has its own noise, so that the last evaluation is not chosen for agreeing with the target.
    quick = Effort(min(most, math.ceil(10 * least) or _SEARCH_PATHS))
    rough = replace(options, effort=quick, seed=(options.seed + 2**63) % 2**64)
    search = _Search(problem.detach(), target, method)
    found, slope = search.approach(rough)
    notes, margin, error = [], found.margin, 1e-5
    if slope is None:
        if problem.channel.start is None:
            raise ValueError(
                f"target={target:g} was not found, as method={found.ccdf.method} is too noisy. Raise paths."
            )
        notes.append("The probability jumps past the target here, where the threshold meets the channel's start.")
    else:
        found, margin, error = _refine(search, found, slope, rough, options)
    margins = sorted(search.points)
    points = [search.points[each].ccdf for each in margins]
    curve = (torch.cat([getattr(ccdf, name) for ccdf in points]) for name in ("probability", "lower", "upper"))
    probability, lower, upper = curve
    for line in found.ccdf.warnings:
        warnings.warn(line, checks.FadeWarning, stacklevel=2)
    return FadeMargin(
        margin_db=margin,
        std_error=error,
        threshold=problem.amplitude * 10 ** (-margin / 20),
        method=found.ccdf.method,
        margins_db=doubles(margins, problem.device),
        probability=probability,
        lower=lower,
        upper=upper,
        notes=(*found.ccdf.notes, *notes),
        warnings=found.ccdf.warnings,
        statistic=statistic,
        duration=problem.durations[0],
        target=target,
    )


def _refine(search: _Search, found: _Point, slope: float, rough: Options, full: Options) -> tuple[_Point, float, float]:
    """Return the last evaluation, the margin and its standard error, by one Newton step on a measured slope."""
    sampled = bool(found.ccdf.paths.any())
    centre = found.margin - found.excess / slope if sampled else found.margin
    gap = min(2.0, 1.5 / abs(slope))
    before, after = (search.evaluate(centre + side * gap, rough) for side in (-1, 1))
    if not sampled:
        for multiple in (-6, -4, -2.5, 2.5):
            # These only widen the plot.
            with contextlib.suppress(ValueError):
                search.evaluate(min(max(centre + multiple * gap, _LOWEST_DB), _HIGHEST_DB), rough)
    fall = before.excess - after.excess
    slope_error = math.hypot(before.error, after.error) / abs(fall or 1e-9) + 0.1
    slope = -fall / (2 * gap) if fall > 0 else slope
    if sampled:
        found = search.evaluate(centre, full)
    correction = -found.excess / slope
    return found, found.margin + correction, math.hypot(found.error / slope, correction * slope_error, 1e-6)
