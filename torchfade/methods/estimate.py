"""One probability with its error, and the warnings that go with it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

from torchfade.support.numerics import TINY

Z_95 = 1.959963984540054


@dataclass(frozen=True)
class Estimate:
    """One probability.

    `doubt` is a warning, in which {durations} and {shortest} stand for its durations, and {instead} for a sentence
    that names another method. `bias` is the part of `std_error` that more paths do not shrink. `heavy` marks a doubt
    that is about a few large weights, which more paths may mend.
    """

    probability: float
    std_error: float
    lower: float
    upper: float
    paths: int = 0
    doubt: str | None = None
    bias: float = 0.0
    heavy: bool = False

    @classmethod
    def symmetric(
        cls, probability: float, std_error: float, paths: int = 0, doubt: str | None = None, quantile: float = Z_95
    ) -> Self:
        if probability <= 10 * TINY and not doubt:
            doubt = "The probability at {durations} is below 1e-299, too small to represent, and is shown as 0."
            return cls(0.0, 10 * TINY, 0.0, 10 * TINY, paths, doubt)
        probability, half = min(probability, 1.0), quantile * std_error
        return cls(probability, std_error, max(0.0, probability - half), min(1.0, probability + half), paths, doubt)

    @classmethod
    def certain(cls, probability: float) -> Self:
        return cls(probability, 0.0, probability, probability)

    @classmethod
    def unknown(cls) -> Self:
        return cls(math.nan, math.inf, 0.0, 1.0)

    @property
    def rel_error(self) -> float:
        """The half-width of the 95% interval over the probability."""
        return (self.upper - self.lower) / (2 * self.probability) if self.probability > 0 else math.inf

    def excess(self, rel_error: float) -> float:
        """Return the sampling error over what a half-width of `rel_error` leaves room for; 0 if paths cannot help."""
        if not self.std_error or self.upper <= 1e-100:
            return 0.0
        if not self.bias or not self.probability:
            return self.rel_error / rel_error
        room = max((rel_error * self.probability / Z_95) ** 2 - self.bias**2, self.bias**2 / 4)
        return math.sqrt(max(0.0, self.std_error**2 - self.bias**2) / room)


def correlation(first: Estimate, second: Estimate, joint_error: float) -> float:
    """Return the correlation of two estimates' errors."""
    if not (0 < first.std_error < math.inf and 0 < second.std_error < math.inf):
        return 0.0
    ratio = second.std_error / first.std_error
    return min(1.0, max(-1.0, ((joint_error / first.std_error) ** 2 - 1 - ratio**2) / (2 * ratio)))


def error_of_sum(first: float, second: float, together: float) -> float:
    """Return the error of a sum whose parts' errors correlate by `together`. Their squares may be out of range."""
    return math.hypot(first + together * second, math.sqrt(1 - together**2) * second)


def warning_lines(durations: Sequence[float], estimates: Sequence[Estimate], instead: Callable[[], str]) -> list[str]:
    """Return one line for each kind of doubt, naming its durations."""
    concerned: dict[str, set[float]] = {}
    for duration, estimate in zip(durations, estimates, strict=True):
        if estimate.doubt:
            concerned.setdefault(estimate.doubt, set()).add(duration)
    lines = []
    for doubt, where in concerned.items():
        names = [f"{duration:.6g}" for duration in sorted(where)]
        listed = ", ".join(names) if len(names) <= 5 else f"{len(names)} durations from {names[0]} to {names[-1]}"
        remedy = instead() if "{instead}" in doubt else ""
        lines.append(doubt.format(durations=f"{listed} s", shortest=f"{names[0]} s", instead=remedy))
    return lines
