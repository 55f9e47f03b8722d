"""Where a curve is solved: knots are added where its interpolation is least sure."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from torchfade.methods.base import Outcome
from torchfade.methods.estimate import Estimate
from torchfade.methods.rarity import run_depths, run_lengths
from torchfade.problem import Problem
from torchfade.slow.curve import Curve, Reading, height_of, tells
from torchfade.support.numerics import doubles

MOST_KNOTS = 40
LOWEST, HIGHEST = -46.0, 23.0  # In the log of the threshold's power: -200 and 100 dB.
_LATTICE = 256  # Knots lie on so many places in each unit, so that they have numbers.
_FIRST_DEPTH, _DEEPER = 4.0, 2.0  # About -log P of the first knot, and the most by which a new one's height is lower.
_HIGH = 0.93  # The probability that a knot above the others aims at.
# A knot outside the others would only amplify their noise, if it lay nearer than this share of the gap beside it, and
# nearer in height than this.
_CLOSEST, _LEAST_RISE = 0.3, 0.08


def number_of(place: float) -> int:
    return round((place - LOWEST) * _LATTICE)


def at_place(problem: Problem, place: float) -> Problem:
    return problem.at_threshold(doubles(math.exp(place / 2), problem.device))


class Knots:
    """The estimates of a problem with one limit, or of a run, by the log of the threshold's power.

    A knot at which the method refuses has none, and `refusal` says why.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.refusal, self.slope = problem, "", 2.0
        self.limits = problem.limits[:1] if problem.channel.constant else problem.limits
        self.floor = problem.channel.loss_floor ** run_lengths(problem)[0]
        self.known: dict[float, list[Estimate]] = {}

    def copy(self) -> "Knots":
        other = Knots(self.problem)
        other.known = dict(self.known)
        return other

    @property
    def telling(self) -> dict[float, list[Estimate]]:
        return {place: each for place, each in self.known.items() if each and tells(each)}

    @property
    def curve(self) -> Curve:
        return Curve(self.telling, self.floor)

    def keep(self, place: float, outcome: Outcome) -> None:
        estimates = [outcome.estimates[limit] for limit in self.limits]
        # One that is not begun, or has just saturated, is worth less than the one that it would replace.
        if place not in self.known or tells(estimates):
            self.known[place] = estimates
        self.slope = outcome.slopes.get(self.limits[0], self.slope)

    def add(self, place: float, solve: Callable[[float], Outcome]) -> bool:
        """Solve at about this place, unless there is a knot already or there are too many."""
        place = LOWEST + number_of(min(max(place, LOWEST), HIGHEST)) / _LATTICE
        if place in self.known or len(self.known) >= MOST_KNOTS:
            return False
        try:
            self.keep(place, solve(place))
        except ValueError as error:
            if not self.known:
                raise
            self.known[place], self.refusal = [], str(error)
        return True

    def _first(self, highest: float) -> float:
        """Return a place, up to `highest`, at which the probability is likely to be small but not rare."""
        problem, low, high = self.problem, min(highest, 0.0) - 16, min(highest, 8.0)
        chances = 0.0 if problem.is_run else math.log(problem.steps)
        for _ in range(8):
            middle = (low + high) / 2
            depth = run_depths(at_place(replace(problem, statistic="longest"), middle))[0]
            low, high = (middle, high) if depth > _FIRST_DEPTH + chances else (low, middle)
        return high

    def begin(self, solve: Callable[[float], Outcome], highest: float = HIGHEST) -> None:
        """Find two knots that lie clear of 0 and 1."""
        while len(telling := self.telling) < 2:
            sure = [
                place
                for place, each in self.known.items()
                if each and place not in telling and each[0].probability > 0.5
            ]
            never = [place for place in self.known if place not in (*telling, *sure)]
            if telling:
                (place, (estimate, *_)), *_ = telling.items()
                step = min(2.0, 3 / max(self.slope, 1e-3)) * (-1 if estimate.probability > 1e-3 else 1)
                place = self._within(place, place + math.copysign(max(abs(step), 2 / _LATTICE), step))
            elif sure and never:
                place = (min(sure) + max(never)) / 2
            elif self.known:
                place = min(sure) - 2 ** len(sure) / 2 if sure else max(never) + 2 ** len(never) / 2
            else:
                place = self._first(highest)
            if not self.add(place, solve):
                raise ValueError(
                    self.refusal
                    or "The probability jumps from 0 to 1 with the SNR. Lower k_factor, or use method=splitting."
                )

    def _within(self, start: float, place: float) -> float:
        """Return the place, or half the way to a knot that lies before it and tells nothing."""
        passed = [each for each in self.known if 0 < (each - start) / (place - start or 1) <= 1.5]
        return (start + min(passed, key=lambda each: abs(each - start))) / 2 if passed else place

    def _beyond(self, end: float, inner: float, rise: float, place: float) -> float:
        """Return the place if it lies far enough beyond an end of the knots, and else that end.

        `rise` is the change in height between that end and the `inner` knot beside it.
        """
        share = ((place := self._within(end, place)) - end) / (end - inner)
        return place if share > _CLOSEST or share * rise > _LEAST_RISE or abs(place - end) > 0.3 else end

    def lower(self, curve: Curve, probability: float, lowest: float = LOWEST) -> float:
        """Return a place below the knots, on the way to this probability, and not far under `lowest`."""
        (first, second), (height, above) = curve.places[:2], curve.heights[0, :2]
        fall = min(_DEEPER, max(0.3, height - height_of(probability + 1e-300)))
        step = min(fall * (second - first) / max(above - height, 1e-9), 4 + 2 * np.ptp(curve.places), first - lowest)
        return self._beyond(first, second, above - height, first - max(step, min(0.4, (second - first) / 2)))

    def higher(self, curve: Curve, highest: float = HIGHEST) -> float:
        """Return a place above the knots, at which the probability is not yet sure, and not far over `highest`."""
        (before, last), (under, height) = curve.places[-2:], curve.heights[0, -2:]
        rise = height_of(_HIGH) - height if curve.knots[-1][0].paths else max(0.3, height_of(_HIGH) - height)
        step = min(rise * (last - before) / max(height - under, 1e-9), 4 + 2 * np.ptp(curve.places))
        return (
            self._beyond(last, before, height - under, last + min(step, max(highest - last, (last - before) / 2)))
            if rise > _LEAST_RISE
            else last
        )

    def place_in(self, gap: int, curve: Curve, places: np.ndarray, reading: Reading) -> float:
        """Return where a knot would best mend a gap of this reading of one sum."""
        within = np.searchsorted(curve.places, places[0]) == gap
        misses = (reading.misses[0] / (reading.values[0, :, None] + 1e-300)).max(0)[within].cumsum()
        at = places[0, within][np.searchsorted(misses, misses[-1] * np.array([1e-3, 0.5, 0.9]))]
        if gap == 0:
            return self.lower(curve, 1e-3 * reading.values[0].min(), at[0])
        if gap == len(curve.places):
            return self.higher(curve, at[2])
        left, right = curve.places[gap - 1 : gap + 1]
        return min(max(at[1], 0.7 * left + 0.3 * right), 0.3 * left + 0.7 * right)
