"""The margin at which a figure meets its target.

A method's guess and a small pilot find about where it lies. One pass there gives the figure and, from the same paths,
its slope, and so the margin and its error.
"""

import math
import time
from dataclasses import replace
from typing import Any, NamedTuple

from torchfade.estimators.asking import Solved, solve
from torchfade.estimators.goals import PER_DB, Goal, Point
from torchfade.methods.base import Outcome
from torchfade.methods.choice import lookup
from torchfade.methods.estimate import Z_95
from torchfade.methods.options import LEAST_WORK, MOST_PATHS, WORK_SECONDS, Batch, Effort, Options, Progress
from torchfade.methods.sampling.loop import ENDED_EARLY, PATIENCE
from torchfade.methods.sampling.sampler import FEWEST_UNITS
from torchfade.problem import Problem
from torchfade.released.sums import UNPLACED
from torchfade.slow.choice import choose
from torchfade.support import checks
from torchfade.support.numerics import doubles
from torchfade.support.tracking import Stopped, TooShort, caption, seconds_left, setting, track

LOWEST_DB, HIGHEST_DB = -40.0, 200.0
# With no error asked for, a margin is done at the first of three 95% half-widths: one in dB, one in its figure, and a
# wider one in dB once so many numbers have been worked out, which takes a small CPU about two seconds.
USUAL_ERROR_DB, _USUAL_ERROR, _ENOUGH_DB, _WORK = 0.05, 0.05, 0.2, 2 / WORK_SECONDS
_FLATTEST_DB = 0.5  # Near a floor the figure says little of the margin, so it is held to this half-width.
_WIDEST_DB = 6.0  # The 95% half-width past which a search that has run out of time gives no answer.
_PILOT = Effort(20_000, rel_error=0.3, thrift=4.0)
_PILOTS = 3  # That a search usually takes, for its forecast.
_STEEP = 4.0  # A dB's change in the log of the figure, past which a pilot costs about as much as the pass itself.
_FARTHEST = 1.2  # How many tolerances a pass may lie from the margin before a new one is cheaper than its long step.
_AXIS_GUESS_DB = 10.0  # On one axis an exact answer is quick, so any start will do.


class _Late(Stopped):
    """A search that the user has not sized has taken long enough."""


class _TooFar(Exception):
    """A pass lies too far from the `margin` that it points to."""

    def __init__(self, margin: float) -> None:
        self.margin = margin


class Found(NamedTuple):
    """The margin and its standard error, one step of Newton's from `point`. `slope` is None where the curve jumps."""

    point: Point
    margin: float
    error: float
    slope: float | None


def _stepped(point: Point, slope: float, slope_error: float) -> Found:
    excess, error, own, _ = point.miss
    if own and own < 0:
        # The same paths give the slope to about three times their own error, and the curve bends a little.
        slope, slope_error = own, min(0.3, 0.02 + 3 * error) + min(0.3, 0.01 * abs(excess))
    step = -excess / slope
    return Found(point, point.margin + step, math.hypot(error / slope, step * slope_error, 1e-6), slope)


class Search:
    """`error_db` is the 95% half-width that the user asked for, if any."""

    def __init__(self, problem: Problem, method: str, options: Options, goal: Goal, error_db: Any = None) -> None:
        self.problem, self.method, self.options, self.goal = problem.detach(), method, replace(options, plans={}), goal
        if problem.channel.constant and problem.channel.family == "steady":
            raise ValueError(
                "A steady channel with no loss rule loses all packets or none, so it has no margin to find. Give a "
                "Link packet_bits or error_curve, or read the SNR that it needs from needed_snr."
            )
        self.asked = None if error_db is None else checks.real("margin_error_db", error_db, least=1e-4, most=3)
        self.points: dict[float, Point] = {}
        self.best: Found | None = None
        self.latest: Point
        self.slope, self.slope_error, self.least = -1.0, 0.5, 0.0
        sized = options.effort.sized or self.asked or seconds_left() < math.inf
        self.due = math.inf if sized else time.monotonic() + PATIENCE / 2  # After which no further pass begins.

    @property
    def costly(self) -> bool:
        """Whether even the fewest paths are more than the fixed amount of work."""
        return (self.options.plans or {}).get(LEAST_WORK, 0) > _WORK

    @property
    def tolerance(self) -> float:
        """The 95% half-width to reach, in dB."""
        return self.asked or max(
            _ENOUGH_DB if self.costly else USUAL_ERROR_DB, min(_USUAL_ERROR / -self.slope, _FLATTEST_DB)
        )

    def _at(self, margin: float) -> Problem:
        return self.problem.at_threshold(doubles(10 ** (-margin / 20), self.problem.device))

    def _effort(self, half_width_db: float) -> Effort:
        """Return the effort for this half-width. On a steep curve a rough probability gives a fine margin."""
        rel_error = max(1e-5, -self.slope * half_width_db)
        return Effort(MOST_PATHS, rel_error, thrift=min(16.0, max(1.0, rel_error / 0.08)))

    def rough(self) -> Options:
        """Return the options of a pilot. It has its own noise, so the last pass is not chosen for its luck."""
        options, steep = self.options, self._effort(2 * self.tolerance)
        effort = replace(steep, paths=_PILOT.paths) if steep.thrift > _PILOT.thrift else _PILOT
        effort = Effort(min(options.effort.paths, math.ceil(10 * self.least))) if self.least else effort
        effort = replace(effort, patience=2)
        # Sums that are only being merged come with a `should_stop` that always says yes.
        batch = Batch() if options.batch.resume else Batch(should_stop=options.batch.should_stop)
        seed, report = (options.seed + 2**63) % 2**64, options.progress
        quiet = report and (lambda state: report(replace(state, estimates={}, tallies=(), margin=self._running())))
        return replace(options, effort=effort, seed=seed, batch=batch, progress=quiet, slopes=True, later=None)

    def _full(self, share: float) -> Options:
        """Return the options of the last pass, whose sampling error takes this share of the tolerance."""
        given, effort = self.options.effort, self._effort(share * self.tolerance)
        if self.asked and given.rel_error and effort.rel_error:
            effort = replace(given, rel_error=min(given.rel_error, effort.rel_error))
        elif self.asked and self.options.batch.shards == 1:
            effort = replace(
                effort, paths=given.paths if given.insists else MOST_PATHS, insists=given.insists, sized=True
            )
        elif given.sized or self.options.batch.shards > 1:
            effort = given
        else:
            effort = replace(effort, enough=-self.slope * share * max(_ENOUGH_DB, self.tolerance), work=_WORK)
        return replace(self.options, effort=effort, slopes=True, later=None)

    def _running(self) -> tuple[float, float] | None:
        return self.best and (self.best.margin, self.best.error)

    def _caption(self) -> str:
        return f"margin {self.best.margin:.2f} ± {Z_95 * self.best.error:.2f} dB" if self.best else ""

    def _keep(self, point: Point) -> Found:
        found = _stepped(point, self.slope, self.slope_error)
        if math.isfinite(found.margin) and point.miss.error and (self.best is None or found.error < self.best.error):
            self.best = found
        return found

    def evaluate(self, margin: float, options: Options) -> Point:
        """Add the point, and any that its paths give beside it. `Stopped` is raised if it was cut short."""
        if self.best and self.latest.sampled and self.best.error < 1 and time.monotonic() > self.due:
            raise _Late
        solved = solve(self._at(margin), self.method, options)
        point = self.latest = Point(margin, self.goal.miss(solved), solved)
        if solved.begun:
            self.points[margin] = point
            self._keep(point)
        if solved.outcome.partial and options.batch.shards == 1 or not solved.begun:
            raise Stopped
        for offset, estimates in solved.outcome.nearby.items():
            beside = replace(solved, outcome=Outcome(estimates))
            miss = self.goal.miss(beside)
            if (
                abs(miss.excess - point.miss.excess) > 1
                and 0 < miss.error < 0.25
                and not any(each.doubt for each in estimates.values())
            ):
                self.points[margin + offset / PER_DB] = Point(margin + offset / PER_DB, miss, beside)
        return point

    def _guess(self) -> float:
        probability, named = min(self.goal.probability(self.problem), 0.9), lookup(self.method)
        self.least, most = named.least_paths(probability) if named else 0.0, self.options.effort.paths
        if most < self.least:
            raise ValueError(
                f"{self.goal.key}={self.goal.target:g} cannot be resolved by method={self.method} with {most:,} paths. "
                "Use method=auto."
            )
        if self.problem.channel.axis:
            return _AXIS_GUESS_DB
        # As if each of a few slots had a share in a run's rarity.
        form, slots = self.problem.channel.gaussian_form(), self.problem.durations[0] / self.problem.slot + 1
        total = form.powers.sum().item()
        order = total**2 / form.powers.square().sum().item() * min(slots, 3.0)
        margin = min(
            HIGHEST_DB, max(1.0, -10 * math.log10(probability) / order) - 10 * math.log10(total) + form.shadowing_db
        )
        problem = self._at(margin)
        if guess := problem.limits and choose(self.method, problem, self.rough()).guess(
            problem, self.goal.limit, probability, self.options
        ):
            margin, self.slope = -10 * math.log10(guess[0]), min(-0.05, PER_DB * guess[1])
        return min(max(margin, LOWEST_DB), HIGHEST_DB)

    def _approach(self, margin: float, later: tuple[Effort, ...] | None) -> tuple[Point, bool]:
        """Return a point near the target, and False if the curve jumps past it."""
        point, low, high = self.evaluate(margin, replace(self.rough(), later=later)), -math.inf, math.inf
        for _ in track(range(80), "search"):
            excess, error, slope, shown = point.miss
            own = slope is not None and slope < 0
            self.slope = slope if own and slope else self.slope
            # With a slope of its own, a point is near enough if one step of Newton's is safe.
            safe = max(min(1.5, -self.slope), -2 * self.slope * self.tolerance) if own else 1e-6
            if abs(excess) <= max(2 * min(error, 0.3), safe):
                return point, True
            low, high = (point.margin, high) if excess > 0 else (low, point.margin)
            if high - low < 1e-5:
                break
            stride = 30 if excess > 0 or own else 6  # High thresholds are the costly ones.
            margin = point.margin + math.copysign(min(abs(excess / self.slope), stride), excess)
            margin = min(max(margin, LOWEST_DB), HIGHEST_DB)
            if margin == point.margin and margin in (LOWEST_DB, HIGHEST_DB):
                raise ValueError(
                    f"{self.goal.key}={self.goal.target:g} cannot be met: at a margin of {margin:g} dB it is still "
                    f"{shown}. {self.goal.remedy}"
                )
            previous, point = point, self.evaluate(margin if low < margin < high else (low + high) / 2, self.rough())
            secant = (point.miss.excess - previous.miss.excess) / (point.margin - previous.margin)
            self.slope = secant if secant < 0 else self.slope / 4
        return self.points.get(high, point), False

    def _measure_slope(self, centre: float) -> None:
        gap = min(2.0, 1.5 / abs(self.slope))
        before, after = (self.evaluate(centre + side * gap, self.rough()).miss for side in (-1, 1))
        fall = before.excess - after.excess
        self.slope_error = 0.1 + math.hypot(before.error, after.error) / abs(fall or 1e-9)
        self.slope = -fall / (2 * gap) if fall > 0 else self.slope

    def _pass(self, centre: float, options: Options, restarts: bool) -> Found:
        """If it `restarts`, raise `_TooFar` as soon as it is clear that the pass lies too far from the margin."""
        method = choose(self.method, posed := self._at(centre), options)
        problem = method.adapt(posed)

        def check(found: Found) -> Found:
            excess, error, *_ = found.point.miss
            if restarts and not (error and abs(excess) < 2 * error - _FARTHEST * self.slope * self.tolerance):
                self.latest = found.point
                raise _TooFar(found.margin if error else math.nan)
            return found

        def progress(state: Progress) -> None:
            running = Solved(problem, method, options, Outcome(state.by_limit))
            found = self._keep(Point(centre, self.goal.miss(running), running))
            if self.options.progress:
                self.options.progress(replace(state, margin=self._running()))
            if running.begun and state.tallies[0].units >= FEWEST_UNITS:
                check(found)

        self.slope_error = min(self.slope_error, 0.3)
        return check(self._keep(self.evaluate(centre, replace(options, progress=progress))))

    def _settle(self, centre: float, later: tuple[Effort, ...] | None = None, restarts: bool = False) -> Found:
        """Return the margin from a pass near it, which goes on or moves if its error is too wide."""
        resume, share = self.options.batch.resume, 0.9
        if resume and resume[0].level:
            centre = -10 * math.log10(resume[0].level)
        elif any(tally.units for tally in resume):
            resume = ()
            self.problem = replace(self.problem, notes=(*self.problem.notes, UNPLACED))
        for turn in range(3):
            options = self._full(share)
            options = replace(options, batch=replace(options.batch, resume=resume), later=None if turn else later)
            found = self._pass(centre, options, restarts and not turn)
            outcome, step = found.point.solved.outcome, abs(found.margin - centre)
            worked = options.effort.enough and Z_95 * found.point.miss.error > (options.effort.rel_error or 0)
            if (
                Z_95 * found.error <= max(self.tolerance, _ENOUGH_DB * bool(worked))
                or options.effort is self.options.effort
                or outcome.notes
                or turn == 2
            ):
                break
            # The slope was shallower than the pilot's, or the pass lay too far off.
            self.slope, share = found.slope or self.slope, 0.85 * share
            far = found.error > 1.3 * found.point.miss.error / -self.slope
            centre, resume = (found.margin if step < 3 else centre, ()) if far else (centre, outcome.tallies)
        if max(step, found.point.miss.error / -self.slope) > 3:
            raise ValueError(
                f"The target was not found: near a margin of {centre:.1f} dB the estimates are too noisy, or the "
                "figure hardly moves. Raise paths, or change the target."
            )
        return found

    def _find(self) -> Found:
        guess, full = self._guess(), self._full(0.9)
        steep = (self.slope < -_STEEP or self.costly) and not (
            full.effort.sized or full.batch.resume or full.batch.shards > 1
        )
        for turn in range(_PILOTS * steep):
            try:
                return self._settle(guess, None if turn else (), restarts=True)
            except _TooFar as far:
                if not abs(far.margin - guess) < 1.5:
                    break
                guess = far.margin
        point, smooth = self._approach(guess, None if steep else (*[self.rough().effort] * _PILOTS, full.effort))
        if not smooth:
            return Found(point, point.margin, 1e-5, None)
        centre = point.margin - max(-2, min(2, point.miss.excess / self.slope)) * point.sampled
        if point.miss.slope is None:
            self._measure_slope(centre)
        return self._settle(centre) if point.sampled else _stepped(point, self.slope, self.slope_error)

    def find(self) -> Found:
        """If the job is stopped, return the best so far, with the sums from which it can go on."""
        began = time.monotonic()
        try:
            with setting(caption, self._caption):
                return self._find()
        except _Late:
            assert self.best
            solved = self.best.point.solved
            solved = replace(solved, outcome=replace(solved.outcome, notes=[ENDED_EARLY], tallies=()))
            return self.best._replace(point=self.best.point._replace(solved=solved))
        except Stopped as stop:
            if self.best is None and (isinstance(stop, TooShort) or not hasattr(self, "latest")):
                raise
        timed_out = seconds_left() < math.inf and not self.options.batch.should_stop()
        if timed_out and not (self.best and Z_95 * self.best.error < _WIDEST_DB):
            raise TooShort(3 * (time.monotonic() - began))
        last, best = self.latest.solved, self.best or Found(self.latest, self.latest.margin, math.inf, self.slope)
        tallies = last.outcome.tallies if last.options.seed == self.options.seed else tuple(self.options.batch.resume)
        solved = replace(best.point.solved, outcome=replace(best.point.solved.outcome, partial=True, tallies=tallies))
        return best._replace(point=best.point._replace(solved=solved))
