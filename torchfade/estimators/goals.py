"""What a margin has to meet, and how far an estimate misses that."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from torchfade.estimators.asking import Solved
from torchfade.problem import Problem
from torchfade.support.numerics import TINY

PER_DB = -math.log(10) / 10  # The change in log threshold² with the margin.


def straighten(probability: float) -> float:
    """Return log(-log(1 - p)): the log of a small p, yet still about linear in dB as p nears 1."""
    return math.log(-math.log1p(-min(max(probability, TINY), 1 - 1e-12)))


class Miss(NamedTuple):
    """`excess` is the log of how far a figure fails its target, and `slope` its change a dB, if known."""

    excess: float
    error: float
    slope: float | None
    shown: str


@dataclass(frozen=True)
class Goal:
    """That the probability of a `limit` equals `target`, which the user gave as `key`."""

    key: str
    target: float
    limit: Any
    remedy: str

    def probability(self, problem: Problem) -> float:
        """Return about the limit's probability where the goal is met."""
        return self.target

    def miss(self, solved: Solved) -> Miss:
        estimate, slope = solved.estimate(self.limit), solved.outcome.slopes.get(self.limit)
        value, spread = estimate.probability, estimate.std_error
        inside = 0 < value < 1 - 2 * spread
        stretch = value / ((value - 1) * math.log1p(-value)) if inside else 0.0
        excess = math.nan if math.isnan(value) else straighten(value) - straighten(self.target)
        return Miss(
            excess,
            stretch * spread / (value or 1),
            PER_DB * slope * stretch if inside and slope else None,
            f"{value:.3g}",
        )


class Point(NamedTuple):
    margin: float
    miss: Miss
    solved: Solved

    @property
    def sampled(self) -> bool:
        return any(each.paths for each in self.solved.outcome.estimates.values())
