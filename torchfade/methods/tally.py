"""Running sums, which say what made them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any


@dataclass(frozen=True)
class Tally:
    """Running sums over independent units (paths, groups or runs). Tallies of disjoint units add.

    Monte Carlo sums its hits. A weighted method sums the first powers of its estimates, in units of `scale`, and keeps
    the largest estimate as `peak`. Each unit is unbiased, so units of different layouts can be pooled.

    Attributes:
        method: the method that made the sums; empty for those of release 0.1.0.
        layout: how it turned a seed into paths and units. Pooled layouts are joined by " + ".
        paths: the paths behind the units; 0 if not recorded.
        limits: what its sampler estimated; empty if not recorded.
        level: the threshold's power over the mean; 0 if not recorded. A margin goes on from it.
        part: in a job of several problems, the number of its own and the method that solved that; and so on inward.
    """

    units: int = 0
    sums: tuple[float, ...] = ()
    peak: float = 0.0
    scale: float = 1.0
    method: str = ""
    layout: str = ""
    paths: int = 0
    limits: tuple[Any, ...] = ()
    level: float = 0.0
    part: tuple[Any, ...] = ()

    def __add__(self, other: "Tally") -> "Tally":
        if not (self.units and other.units):
            return self if self.units else other
        if self.method and other.method and self.method != other.method:
            raise ValueError(f"Sums of method={self.method} and method={other.method} do not add. Use one method.")
        if self.part != other.part:
            raise ValueError(
                "These sums are of different parts of a job, and do not add. Run all shards with one release."
            )
        # Powers of the ratio must stay in range, and sums of 0 have no scale to keep.
        if other.peak and (not self.peak or other.scale > 1e20 * self.scale):
            return other + self
        ratio = other.scale / self.scale if other.peak else 1.0
        pairs = enumerate(zip(self.sums, other.sums, strict=True), 1)
        counted, units = self if self.paths else other, self.units + other.units
        layouts = {name for each in (self, other) for name in each.layout.split(" + ") if name}
        return Tally(
            units,
            tuple(own + added * ratio**power for power, (own, added) in pairs),
            max(self.peak, other.peak * ratio),
            self.scale,
            self.method or other.method,
            " + ".join(sorted(layouts)),
            self.paths + other.paths if self.paths and other.paths else counted.paths * units // counted.units,
            self.limits or other.limits,
            self.level or other.level,
            self.part,
        )

    def named(self, method: str, layout: str, unit: int, limits: Sequence[Any]) -> "Tally":
        """Return the tally with what it does not record filled in."""
        if not self.units:
            return self
        paths = self.paths or self.units * unit
        return replace(
            self, method=self.method or method, layout=self.layout or layout, paths=paths, limits=tuple(limits)
        )


def stored_tallies(stored: Sequence[Mapping[str, Any]]) -> tuple[Tally, ...]:
    """Return tallies from their JSON form, of this release or of 0.1.0."""
    return tuple(
        Tally(**{**each, **{name: tuple(each.get(name, ())) for name in ("sums", "limits", "part")}}) for each in stored
    )
