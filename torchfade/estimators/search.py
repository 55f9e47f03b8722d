"""The search for the margin at which a figure meets its target."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

from torchfade.methods.options import Batch, Effort, Options, Progress
from torchfade.problem import Problem
from torchfade.support.numerics import TINY, doubles
from torchfade.support.tracking import track

LOWEST_DB, HIGHEST_DB = -40.0, 200.0
PER_DB = -math.log(10) / 10  # The change in log threshold² with the margin.
_USUAL_STEPS = 6  # The rough evaluations of a search, after its first.

Result = TypeVar("Result")


def straighten(probability: float) -> float:
    """Return log(-log(1 - p)): the log of a small p, yet still about linear in dB as p nears 1."""
    return math.log(-math.log1p(-min(max(probability, TINY), 1 - 1e-12)))


@dataclass(frozen=True)
class Point(Generic[Result]):
    """One evaluation. `excess` is the log of how far it fails the target, and `slope` its change a dB, if known."""

    excess: float
    error: float
    slope: float | None
    sampled: bool
    shown: str
    result: Result
    margin: float = math.nan

    @classmethod
    def of_probability(
        cls, value: float, spread: float, slope: float | None, target: float, sampled: bool, result: Result
    ) -> "Point[Result]":
        """`slope` is d log P / d log threshold²."""
        inside = 0 < value < 1 - 2 * spread
        error = straighten(value + spread) - straighten(value) if inside else 0.0
        slope = PER_DB * slope * value / ((value - 1) * math.log1p(-value)) if inside and slope else None
        return cls(straighten(value) - straighten(target), error, slope, sampled, f"{value:.3g}", result)


def rough(options: Options, effort: Effort) -> Options:
    """Return the options of a search. It has its own noise, so the last evaluation is not chosen for its luck."""
    report = options.progress

    def progress(state: Progress) -> None:
        if report:
            report(replace(state, estimates={}, tallies=()))

    seed = (options.seed + 2**63) % 2**64
    return replace(options, effort=effort, seed=seed, batch=Batch(), progress=progress, slopes=True, later=None)


class Search(Generic[Result]):
    """`unmet` is an error, in which {margin} and {value} stand for the end of the range and the figure there."""

    def __init__(self, problem: Problem, judge: Callable[[Problem, Options], Point[Result]], unmet: str) -> None:
        self.problem, self.judge, self.unmet = problem.detach(), judge, unmet
        self.points: dict[float, Point[Result]] = {}

    def evaluate(self, margin: float, options: Options) -> Point[Result]:
        problem = self.problem.at_threshold(doubles(10 ** (-margin / 20), self.problem.device))
        self.points[margin] = replace(self.judge(problem, options), margin=margin)
        return self.points[margin]

    def approach(self, guess: float, options: Options, full: Options) -> tuple[Point[Result], float | None]:
        """Return a point near the target and the slope there, or None where the curve jumps."""
        later = (*[options.effort] * _USUAL_STEPS, full.effort)
        point, slope = self.evaluate(guess, replace(options, later=later)), -1.0
        low, high = -math.inf, math.inf
        for _ in track(range(80), "search"):
            own = point.slope is not None and point.slope < 0 and point.error < 0.3
            slope = point.slope if own and point.slope else slope
            # With a slope of its own, a point is near enough if one step of Newton's is safe.
            if abs(point.excess) <= max(2 * min(point.error, 0.3), 1e-6, min(1.5, -slope) * own):
                return point, slope
            low, high = (point.margin, high) if point.excess > 0 else (low, point.margin)
            if high - low < 1e-5:
                break
            stride = 30 if point.excess > 0 or own else 6  # High thresholds are the costly ones.
            margin = point.margin + math.copysign(min(abs(point.excess / slope), stride), point.excess)
            margin = min(max(margin, LOWEST_DB), HIGHEST_DB)
            if margin == point.margin and margin in (LOWEST_DB, HIGHEST_DB):
                raise ValueError(self.unmet.format(margin=f"{margin:g} dB", value=point.shown))
            previous, point = point, self.evaluate(margin if low < margin < high else (low + high) / 2, options)
            secant = (point.excess - previous.excess) / (point.margin - previous.margin)
            slope = secant if secant < 0 else slope / 4
        return self.points.get(high, point), None

    def refine(
        self, found: Point[Result], slope: float, quick: Options, full: Options
    ) -> tuple[Point[Result], float, float]:
        """Return the last evaluation, the margin and its standard error, by one Newton step on a measured slope."""
        centre, slope_error = found.margin - max(-2, min(2, found.excess / slope)) * found.sampled, 0.1
        if found.slope != slope:
            gap = min(2.0, 1.5 / abs(slope))
            before, after = (self.evaluate(centre + side * gap, quick) for side in (-1, 1))
            fall = before.excess - after.excess
            slope_error += math.hypot(before.error, after.error) / abs(fall or 1e-9)
            slope = -fall / (2 * gap) if fall > 0 else slope
        if found.sampled:
            found = self.evaluate(centre, full)
        if math.isnan(found.excess):
            # It was stopped before its first round.
            return found, centre, math.inf
        correction = -found.excess / slope
        if found.sampled and max(abs(correction), abs(found.error / slope)) > 3:
            raise ValueError(
                f"The target was not found: near a margin of {centre:.1f} dB the estimates are too noisy, or the "
                "figure hardly moves. Raise paths, or change the target."
            )
        return found, found.margin + correction, math.hypot(found.error / slope, correction * slope_error, 1e-6)


def first_guess(problem: Problem, probability: float, slots: int) -> float:
    """Return a margin from which to start, as if each of a few slots had a share in a run's rarity."""
    receiver = problem.channel.gaussian_form().receiver
    total = receiver.powers.sum().item()
    order = total**2 / receiver.powers.square().sum().item() * min(slots, 2.5)
    return max(1.0, -10 * math.log10(probability) / order) - 10 * math.log10(total) + receiver.shadowing_db
