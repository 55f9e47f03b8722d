"""What a method is: it says what stands in its way and what it would cost, and it solves."""

import abc
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

from torch import Tensor

from torchfade.methods.estimate import Estimate
from torchfade.methods.options import Options
from torchfade.methods.tally import Tally
from torchfade.problem import Problem

NEEDS_MARKOV = "needs a Markov gain, which only a flat OU channel with independent branches has, or one axis"
NEEDS_IQ = "serves dynamics=iq only"


@dataclass(frozen=True)
class Cost:
    """Rough seconds on a small CPU, and bytes."""

    seconds: float
    bytes: float = 0.0


@dataclass
class Outcome:
    """What a method found, by limit.

    `attached` holds the probabilities that carry a gradient, and `slopes` any d log P / d log threshold². `nearby`
    holds what the same paths say of other thresholds, by how far the logs of their powers lie from the problem's.
    """

    estimates: dict[Any, Estimate] = field(default_factory=dict)
    attached: dict[Any, Tensor] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    tallies: tuple[Tally, ...] = ()
    partial: bool = False
    slopes: dict[Any, float] = field(default_factory=dict)
    nearby: dict[float, dict[Any, Estimate]] = field(default_factory=dict)
    work: float = 0.0  # About the numbers that were worked out, where that is known.

    def with_gradients(self, problem: Problem) -> Self:
        """Attach the estimates by their slopes. They depend on the ratio of the threshold to the power alone."""
        ratio = (problem.threshold**2 / problem.channel.power).log()
        for limit, estimate in self.estimates.items():
            self.attached[limit] = estimate.probability * (self.slopes.get(limit, 0.0) * (ratio - ratio.detach())).exp()
        return self

    @classmethod
    def solved(cls, method: str, limits: Sequence[Any], probability: Tensor, error: Tensor) -> Self:
        """Return the outcome of a method that draws no paths, from its values and their errors, each [limits]."""
        outcome = cls(attached=dict(zip(limits, probability, strict=True)) if probability.requires_grad else {})
        for limit, value, bound in zip(limits, probability.tolist(), error.tolist(), strict=True):
            estimate = Estimate.symmetric(value, bound)
            if bound > 0.1 * value and not estimate.doubt:
                doubt = f"method={method} has not converged at {{durations}}: its error there is over 10%. {{instead}}"
                estimate = replace(estimate, doubt=doubt)
            outcome.estimates[limit] = estimate
        return outcome


class Method(abc.ABC):
    """A way to find the probability that a problem's count exceeds each of its `limits`."""

    name: str
    automatic = True  # Whether "auto" may take it.
    samples = False  # Whether it draws paths, which shards can split.
    serves_runs = False  # Whether it takes a `RunProblem`.
    serves_links = False  # Whether it takes a channel of several `links`.
    ignores: tuple[str, ...] = ("paths", "rel_error", "resample", "compile")  # Keys that mean nothing to it.
    slotted = True  # False if it answers in continuous time.

    @abc.abstractmethod
    def obstacle(self, problem: Problem) -> str | None:
        """Return why it cannot serve the problem, as the rest of a sentence that begins with its name."""

    @abc.abstractmethod
    def cost(self, problem: Problem, options: Options) -> Cost:
        """Return what `solve` would take, for a problem with limits and no obstacle."""

    @abc.abstractmethod
    def solve(self, problem: Problem, options: Options) -> Outcome:
        """Return an estimate for each limit."""

    def adapt(self, problem: Problem) -> Problem:
        """Return the problem as this method reads it."""
        return problem

    def takes_slow_parts(self, problem: Problem) -> bool:
        """Say whether it draws what stays constant over a window too. If not, that is averaged outside."""
        return self.serves_links

    def differentiates(self, problem: Problem) -> bool:
        """Say whether its answer carries every gradient that the problem asks for."""
        return False

    def guess(self, problem: Problem, limit: Any, probability: float, options: Options) -> tuple[float, float] | None:
        """Return about the threshold's power for this probability of `limit`, and d log P / d log threshold² there."""
        return None

    def least_paths(self, probability: float) -> float:
        """Return the fewest paths with which it can tell such a probability to about a tenth."""
        return 0.0
