"""The result of `rare_error_rate`. It opens without Sionna."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from torchfade import plots
from torchfade.methods.estimate import Estimate
from torchfade.methods.sampling.weighted import weighted_estimate
from torchfade.methods.tally import Tally
from torchfade.results import Result, plain
from torchfade.support.devices import CPU
from torchfade.support.numerics import doubles

# The counts of a `Point`, by their names in `ErrorRates`.
_COUNTS = {"frames": "frames", "failures": "failures", "ordinary": "ordinary", "strays": "floor_failures"}


@dataclass(frozen=True)
class Point:
    """The sums at one SNR: of wrong blocks and of wrong bits. `floor_failures` are those of strong, ordinary frames."""

    ebno_db: float
    tallies: tuple[Tally, ...] = (Tally(), Tally())
    frames: int = 0
    failures: int = 0
    ordinary: int = 0
    floor_failures: int = 0

    def estimate(self, of_bits: bool = False) -> Estimate:
        tally = self.tallies[of_bits]
        return weighted_estimate(tally, "Raise max_frames.", harmless=0.06) if tally.units else Estimate.unknown()

    @property
    def floor(self) -> float:
        """The 95% upper bound on the share of ordinary frames that fail for no fade."""
        seen = self.floor_failures
        return min(1.0, (3 + seen + 1.7 * math.sqrt(seen)) / self.ordinary) if self.ordinary else 1.0


@dataclass(frozen=True, repr=False)
class ErrorRates(Result):
    """A receiver's error rates. The tensors are [points], in the order asked.

    Attributes:
        probability, std_error, lower, upper: the block error rate, its error and its 95% interval.
        bit_error_rate, bit_std_error: the same for bits.
        frames: how many were decoded, the pilot's included; `failures` of them failed, and `ordinary` were not steered.
        floor: the error floor that the ordinary frames rule out (95%). A lower one would not have shown.
        strays: ordinary frames that failed in a strong channel.
        partial: whether the job was stopped. `resume` goes on from `tallies`, `seen`, `channel` and `learnt`.
        learnt: the directions and layers that were steered, and the highest SNR that they hold for. With None it was
            the summed power.
    """

    ebno_dbs: Tensor
    probability: Tensor
    std_error: Tensor
    lower: Tensor
    upper: Tensor
    bit_error_rate: Tensor
    bit_std_error: Tensor
    floor: Tensor
    frames: Tensor
    failures: Tensor
    ordinary: Tensor
    strays: Tensor
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    partial: bool = False
    tallies: tuple[Tally, ...] = field(default=(), repr=False)
    seen: Sequence[Sequence[float]] = field(default=(), repr=False)
    channel: str = ""
    learnt: dict[str, Any] | None = field(default=None, repr=False)

    drawn_by = staticmethod(plots.plot_error_rates)

    def columns(self) -> dict[str, list]:
        names = ("probability", "std_error", "lower", "upper", "bit_error_rate", "frames", "floor")
        return {"ebno_db": plain(self.ebno_dbs), **{name: plain(getattr(self, name)) for name in names}}

    def headline(self) -> str:
        return f"Block error rate{', partial' * self.partial}"

    @property
    def rel_error(self) -> Tensor:
        """The half-width of the 95% interval over the rate."""
        return (self.upper - self.lower) / (2 * self.probability)

    def points(self) -> list[Point]:
        counts = zip(*(getattr(self, name).tolist() for name in _COUNTS), strict=True)
        pairs = enumerate(zip(self.ebno_dbs.tolist(), counts, strict=True))
        return [Point(ebno_db, self.tallies[2 * at : 2 * at + 2], *each) for at, (ebno_db, each) in pairs]


def error_rates(
    points: Sequence[Point], rel_error: float, partial: bool, notes: Sequence[str], **kept: Any
) -> ErrorRates:
    """`kept` holds the fields that only `resume` needs."""
    blocks, bits = ([point.estimate(of_bits) for point in points] for of_bits in (False, True))
    doubts = []
    for point, estimate in zip(points, blocks, strict=True):
        place = f"{point.ebno_db:g} dB"
        if point.floor_failures:
            doubts.append(
                f"At {place}, {point.floor_failures} of {point.ordinary:,} ordinary frames failed in a strong channel. "
                "The receiver has an error floor that no fade explains, and the rate is about that floor."
            )
        if estimate.doubt:
            doubts.append(
                estimate.doubt.replace("method=", "").replace("fade longer than", "failure at").format(durations=place)
            )
        elif estimate.rel_error > rel_error and not partial:
            doubts.append(f"rel_error={rel_error:g} was not reached at {place}. Raise max_frames.")
    floor = max(point.floor for point in points)
    notes = [f"Ordinary frames rule out an error floor above {floor:.1g}, and no lower one.", *notes]
    columns = [[point.ebno_db for point in points]]
    columns += [[getattr(each, name) for each in blocks] for name in ("probability", "std_error", "lower", "upper")]
    columns += [
        [each.probability for each in bits],
        [each.std_error for each in bits],
        [point.floor for point in points],
    ]
    tensors = [doubles(each, CPU) for each in columns] + [
        doubles([getattr(point, name) for point in points], CPU).long() for name in _COUNTS.values()
    ]
    kept["tallies"] = tuple(tally for point in points for tally in point.tallies)
    return ErrorRates(*tensors, notes=tuple(notes), warnings=tuple(doubts), partial=partial, **kept)  # type: ignore[misc, arg-type]
