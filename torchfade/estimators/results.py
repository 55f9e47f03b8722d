"""What the methods return."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

from torch import Tensor

from torchfade.numerics import TINY

Z_95 = 1.959963984540054


@dataclass(frozen=True)
class Estimate:
    """One probability. `doubt` is a warning, in which {durations} and {shortest} stand for its durations."""

    probability: float
    std_error: float
    lower: float
    upper: float
    paths: int = 0
    doubt: str | None = None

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


@dataclass(frozen=True)
class Tally:
    """Running sums over independent units (paths, groups or runs). Tallies of disjoint units add.

    Monte Carlo sums its hits. A weighted method sums the first powers of its estimates, in units of `scale`, and keeps
    the largest estimate as `peak`.
    """

    units: int = 0
    sums: tuple[float, ...] = ()
    peak: float = 0.0
    scale: float = 1.0

    def __add__(self, other: "Tally") -> "Tally":
        if not (self.units and other.units):
            return self if self.units else other
        ratio = other.scale / self.scale
        pairs = enumerate(zip(self.sums, other.sums, strict=True), 1)
        sums = tuple(own + added * ratio**power for power, (own, added) in pairs)
        return Tally(self.units + other.units, sums, max(self.peak, other.peak * ratio), self.scale)


@dataclass(frozen=True)
class FadeCCDF:
    """P(fade duration > w) for each duration w. The tensors have the shape [durations], in the order asked.

    Attributes:
        durations: in the unit of the window.
        probability: float64. It carries the gradient when the quadrature computed it.
        std_error: the sampling error, or a deterministic method's estimate of its own error. 0 only where certain.
        lower, upper: the 95% interval.
        paths: the paths behind each value; 0 where nothing was sampled.
        method, dynamics, statistic: what was run. `method` is never "auto".
        notes: lines that say what the value is of.
        warnings: lines that say which values need care.
        partial: whether the job was stopped, or is one shard of several. A duration not yet begun is NaN.
        tallies: the sums behind a sampled result, from which a `Batch` can go on.
    """

    durations: Tensor
    probability: Tensor
    std_error: Tensor
    lower: Tensor
    upper: Tensor
    paths: Tensor
    method: str
    dynamics: str
    statistic: str
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    partial: bool = False
    tallies: tuple[Tally, ...] = field(default=(), repr=False)

    @property
    def rel_error(self) -> Tensor:
        """The half-width of the 95% interval over the probability: infinite for a bound, 0 where certain."""
        return ((self.upper - self.lower) / (2 * self.probability.detach())).where(self.std_error > 0, 0.0)


def warning_lines(durations: Sequence[float], estimates: Sequence[Estimate]) -> list[str]:
    """Return one line for each kind of doubt, naming its durations."""
    concerned: dict[str, set[float]] = {}
    for duration, estimate in zip(durations, estimates, strict=True):
        if estimate.doubt:
            concerned.setdefault(estimate.doubt, set()).add(duration)
    lines = []
    for doubt, where in concerned.items():
        names = [f"{duration:.6g}" for duration in sorted(where)]
        listed = ", ".join(names) if len(names) <= 5 else f"{len(names)} durations from {names[0]} to {names[-1]}"
        lines.append(doubt.format(durations=f"{listed} s", shortest=f"{names[0]} s"))
    return lines
