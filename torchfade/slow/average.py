"""The average of a curve over a normal law in dB.

Rough knots show which part of the curve matters. Those that carry the average are then sampled to their share of its
error.
"""

import math
from dataclasses import replace

import numpy as np

from torchfade.methods.base import Method, Outcome
from torchfade.methods.choice import choose, refusal
from torchfade.methods.estimate import Z_95, Estimate
from torchfade.methods.options import LEAST_WORK, WORK_SECONDS, Batch, Effort, Options, Plans
from torchfade.problem import Problem
from torchfade.slow.curve import Curve, Reading, relative_error
from torchfade.slow.knots import HIGHEST, LOWEST, Knots, at_place, number_of
from torchfade.slow.parts import Parts, seed_of
from torchfade.support.tracking import Stopped, TooShort, time_share, watched

# The fewest paths that give an error bar. No accuracy stops them, so every device and shard draws the same.
ROUGH, _ROUGHEST = (Effort(20_000, 1e9, thrift=thrift, patience=0) for thrift in (6.0, 16.0))
_COSTLY = 0.2 / WORK_SECONDS  # The work of a rough knot from which the next are rougher still.
_MINOR = 0.15  # A knot's share of the average.
_FINEST_BIAS = 0.002  # The relative error of the interpolation where no accuracy is asked for.
_UNSURE = (
    "The link's curve could not be followed far enough, so the average over the shadowing is unsure for fades over "
    "{durations}. Check it with method=splitting."
)


def at_one_place(problem: Problem) -> Problem:
    return replace(problem, channel=problem.channel.at_one_place())


class Average:
    """Of a run, or of one limit of a window. `group` numbers the limits of a job.

    The `inner` method solves the knots. One that it refuses goes to the method that was `asked` for.
    """

    def __init__(self, inner: Method, asked: str, problem: Problem, options: Options, group: int = 0) -> None:
        self.inner, self.asked, self.options, self.group = inner, asked, options, group
        self.centre, self.deviation = math.log(problem.level), problem.channel.shadowing_db * math.log(10) / 10
        self.problem, self.plans = at_one_place(problem.detach()), {} if options.plans is None else options.plans
        # The rough knots serve every threshold of a search.
        self.knots: Knots = self.plans.setdefault(("knots", *self.problem.limits), Knots(self.problem))
        self.paths: dict[float, int] = {}
        self.notes: list[str] = []

    def _choose(self, problem: Problem, options: Options) -> Method:
        inner = self.inner
        stays = not any(each.units for each in options.batch.resume) and not refusal(inner, problem, options)
        return inner if stays else choose(self.asked, problem, options)

    def _plans_at(self, place: float) -> Plans:
        """A tilt that is fitted at one knot has heavy weights at the next, so each has its own pilot."""
        return self.plans.setdefault(("pilots", number_of(place)), {})

    def _rough(self, place: float) -> Outcome:
        """All shards draw the same, so that they agree on the knots."""
        options, problem, telling = self.options, at_place(self.problem, place), self.knots.telling
        spent = self.plans.get(LEAST_WORK, 0.0) / max(1, len(self.knots.known))
        roughest = spent > _COSTLY or (len(telling) > 1 and place < min(telling))
        # Sums that are only being merged come with a `should_stop` that always says yes.
        batch = Batch() if options.batch.resume else Batch(should_stop=options.batch.should_stop)
        seed = seed_of(options.seed, self.group, number_of(place))
        options = Options(_ROUGHEST if roughest else ROUGH, seed=seed, compile=False, batch=batch, later=None)
        options = replace(options, slopes=not telling, plans=self._plans_at(place))
        for _ in range(2):
            if (outcome := self._choose(problem, options).solve(problem, options)).partial:
                raise Stopped if batch.should_stop() else TooShort(0.0)
            self.plans[LEAST_WORK] = self.plans.get(LEAST_WORK, 0.0) + outcome.work
            first, *rest = (outcome.estimates[limit] for limit in self.knots.limits)
            # Where the link is often down, a clear slot is the rare thing, and more paths must find it.
            told = first.std_error < 0.06 and all(each.std_error < 0.4 * each.probability for each in rest)
            if told or not 0.2 < first.probability < 0.97 or outcome.work > _COSTLY / 3:
                break
            options = replace(options, effort=Effort(5 * first.paths, thrift=6.0))
        return outcome

    def read(self) -> tuple[Curve, np.ndarray, Reading]:
        places, shares = (curve := self.knots.curve).normal(self.centre, self.deviation)
        return curve, places, curve.read(places, shares)

    def _add_knot(self, bias: float, widest: float = 0.6) -> bool:
        """Add a knot, unless the interpolation is within `bias` and no gap holds over `widest` of the average."""
        curve, places, reading = self.read()
        scale, gaps = reading.values[0, :, None] + 1e-300, np.searchsorted(curve.places, places[0])
        errors = (reading.by_gap[0] / scale).max(0)
        held = np.bincount(gaps, (reading.terms[0] / scale).max(0), len(errors))
        # Where gaps are uneven, a cubic amplifies the knots' noise, which then hides its own error.
        amplified = np.bincount(
            gaps, (reading.terms[0] / scale).max(0) * abs(curve.weights(places[0])[0]).sum(1), len(errors)
        )
        errors += 0.1 * (amplified - 1.7 * held).clip(min=0) + 2 * bias * (held > widest)
        # Onsets are dear where the link is mostly down, so a rough average does without more knots there.
        errors[-1] *= bias < 0.03 or curve.knots[-1][0].probability < 0.8
        if errors.sum() <= bias:
            return False
        worst = (gap for gap in np.argsort(-errors) if errors[gap] > bias / len(errors))
        return any(self.knots.add(self.knots.place_in(gap, curve, places, reading), self._rough) for gap in worst)

    def refine(self, bias: float, widest: float = 0.6) -> None:
        self.knots.begin(self._rough, self.centre + 4 * self.deviation)
        while self._add_knot(bias, widest):
            pass

    def slopes(self, places: np.ndarray, reading: Reading) -> np.ndarray:
        """Return d log P / d log level: moving the normal law weighs each place by its distance."""
        return reading.terms[0] @ (places[0] - self.centre) / self.deviation**2 / (reading.values[0] + 1e-300)

    def locate(self, index: int, probability: float) -> tuple[float, float]:
        """Move to about the level at which a quantity has this probability. Return that, and the slope there."""
        self.knots.begin(self._rough)
        self.centre, slope = self.knots.curve.places[0] - 5 * self.deviation, 1.0
        while True:
            for _ in watched(range(12)):
                _, places, reading = self.read()
                miss, slope = (
                    math.log(probability / (reading.values[0, index] + 1e-300)),
                    self.slopes(places, reading)[index],
                )
                self.centre = min(max(self.centre + max(-4.0, min(4.0, miss / max(slope, 0.05))), LOWEST), HIGHEST)
                if abs(miss) < 0.05:
                    break
            if not self._add_knot(0.05):
                return math.exp(self.centre), slope

    def _efforts(self, effort: Effort) -> dict[float, Effort]:
        """Share the effort among the knots, by their weights and the spread of their paths. Those done are left out."""
        curve, _, reading = self.read()
        errors = np.array([max(map(relative_error, each)) for each in curve.knots])
        weights = (reading.by_knot[0] / (reading.values[0, :, None] + 1e-300)).max(0) / errors + 1e-12
        shares, efforts = weights * errors * np.sqrt([each[0].paths or 1 for each in curve.knots]), {}
        for place, knot, error, weight, share in zip(
            curve.places.tolist(), curve.knots, errors, weights, shares / shares.sum(), strict=True
        ):
            looser = 0.9 * math.sqrt(share) / weight
            own = replace(effort, paths=math.ceil(effort.paths * share), sized=False, work=effort.work * share)
            if effort.rel_error is None:
                done = own.paths < knot[0].paths
            else:
                rel_error = min(1.0, effort.rel_error * looser)
                thrift = max(effort.thrift, min(16.0, rel_error / 0.04))
                own = replace(own, rel_error=rel_error, enough=effort.enough and effort.enough * looser, thrift=thrift)
                # A knot that carries little is not worth mending: a few large weights widen its error instead.
                own = replace(own, patience=1) if weight < _MINOR else own
                done = share < 0.01 and error * weight * Z_95 < effort.rel_error / 10
                done |= Z_95 * error <= rel_error and not any(each.doubt for each in knot)
            if knot[0].paths and not done:
                efforts[place] = own
        return efforts

    def sample(self, parts: Parts, effort: Effort) -> bool:
        """Bring the knots to their share of the effort. Return whether that was finished."""
        efforts, finished = self._efforts(effort), True
        for index, (place, own) in enumerate(sorted(efforts.items(), key=lambda each: each[1].paths)):
            options = replace(self.options, effort=own, slopes=False, spans=(), plans=self._plans_at(place))
            with time_share(len(efforts) - index):
                outcome = parts.solve(
                    self.group * 2**16 + number_of(place), at_place(self.problem, place), options, self._choose
                )
            self.knots.keep(place, outcome)
            self.paths[place], self.notes = outcome.estimates[self.knots.limits[0]].paths, self.notes + outcome.notes
            finished &= not outcome.partial
        return finished

    def solve(self, parts: Parts, effort: Effort) -> bool:
        """Return whether it was finished. If it is stopped, the knots so far must do."""
        bias = effort.rel_error / Z_95 / 3 if effort.rel_error else _FINEST_BIAS
        try:
            # Rough knots hide some of the interpolation's error, and a job of fixed paths cannot go back for it.
            self.refine(bias, 0.6 if effort.rel_error else 0.25)
            self.knots = self.knots.copy()
            finished = not effort.paths or self.sample(parts, effort)
            for turn in range(1, 5):
                if not (finished and effort.paths and effort.rel_error):
                    break
                if max(each.excess(effort.enough or effort.rel_error) for each in self.estimates()) > 1:
                    self.refine(bias)
                    finished = self.sample(parts, replace(effort, rel_error=0.8**turn * effort.rel_error))
        except Stopped:
            if len(self.knots.telling) < 4:
                raise
            return False
        return finished

    def estimates(self) -> list[Estimate]:
        curve, _, reading = self.read()
        paths, found = sum(self.paths.values()) or sum(each[0].paths for each in curve.knots), []
        unsure = max(0.05, (self.options.effort.rel_error or 0) / 2)
        for index, (value, error, bias) in enumerate(
            zip(reading.values[0], reading.errors[0], reading.bias[0], strict=True)
        ):
            moves, knots = reading.by_knot[0, index], [each[index] for each in curve.knots]
            # What more paths do not shrink is much the same at every knot.
            shared = moves @ [each.bias / (each.std_error or 1) for each in knots]
            error, bias = max(math.hypot(error, shared), 1e-6 * value), math.hypot(bias, shared)
            # A doubt counts if its knot makes up much of the error. A few large weights have widened that
            # already, so theirs counts only if it also takes the accuracy that was asked for.
            doubts = [
                each
                for each, move in zip(knots, moves, strict=True)
                if each.doubt and move > max(error / 2, unsure * value * each.heavy)
            ]
            doubt = doubts[0].doubt if doubts else _UNSURE if reading.bias[0, index] > unsure * value else None
            estimate = Estimate.symmetric(float(value), error, paths, doubt)
            found.append(replace(estimate, bias=bias, heavy=bool(doubts) and doubts[0].heavy))
        return found
