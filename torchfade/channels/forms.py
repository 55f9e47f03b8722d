"""The Gaussian form: what a method may know of any channel, with no regard to its class.

Sources give gains, and a reception turns them into one power R for each slot. A slot is lost if R is below the
threshold's power. R scales with the signal's power, so it is also the path's score: the threshold at which the slot
is just lost.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import Tensor

from torchfade.channels.gains import Gains, Layout, Parts
from torchfade.channels.loss_curve import LossCurve
from torchfade.channels.spectra import Lines
from torchfade.support.numerics import doubles
from torchfade.support.tracking import watched

_CACHED_GAINS = 2**19  # More than these at once leave the processor's cache, and take twice as long.


@dataclass(frozen=True)
class Source:
    """Independent Gaussian modes with one correlation in time.

    Mode b is `sight[b]` times the mean, plus √`powers[b]` times scatter of its own.

    Attributes:
        mean: from times [...] to the mean of (I, Q), [..., 2].
        correlation: from lags [...] to the autocorrelation of the scatter's I and Q, [..., 2].
        variance: of the scatter's I and Q, [2].
        pinned: whether the scatter is 0 at time 0, as for a Markov gain that starts at a point.
        lines: from a span of lags to frequencies and powers that match the correlation over it, where they are known.
        frequency: from uniform numbers to frequencies whose density is the spectrum, where it is known.
    """

    mean: Callable[[Tensor], Tensor]
    correlation: Callable[[Tensor], Tensor]
    variance: Tensor
    powers: Tensor
    sight: Tensor
    layout: Layout
    pinned: bool = False
    lines: Callable[[float], Lines] | None = None
    frequency: Callable[[Tensor], Tensor] | None = None

    @property
    def spread(self) -> Tensor:
        """The deviation of each mode's I and Q, [2, modes]."""
        return self.variance.sqrt()[:, None] * self.powers.sqrt()

    def means(self, times: Tensor) -> Tensor:
        """Return the mean of each mode's I and Q, [2, modes, times]."""
        return self.mean(times).T[:, None] * self.sight[:, None]

    def without_modes_below(self, floor: float, of_array: bool = True) -> Self:
        """Drop each mode of the band, and of the receive array, whose power with its line of sight is under `floor`."""
        layout = self.layout
        strength = (self.powers + self.sight**2).view(layout.counts)
        floor = min(floor, 1e-6 * strength.max().item())
        array = strength.sum((1, 2)) >= floor * (of_array and layout.antennas is not None)
        band = strength.sum((0, 1)) >= floor * (layout.band is not None)
        powers, sight = (each.view(layout.counts)[array][..., band].flatten() for each in (self.powers, self.sight))
        return replace(self, powers=powers, sight=sight, layout=layout.only(array, band))


class Reception:
    """From the sources' gains to R. This one sums the modes' powers; a link brings its own.

    Attributes:
        sums: whether R is just that sum.
        tame_from: the steepness from which a slot fails only where that sum is low, not in a notch or beside an
            interferer.
        instants: the times, from the start of a slot, at which it looks at the gains.
        heard: whether the signal's power at each instant helps the packet through.
        curve, needs: the loss curve, if a loss is random, and how many standard normals decide it in a slot.
        snr: the SNR at which a steady flat channel loses half of its packets, linear.
    """

    sums, tame_from = True, 0.0
    instants: tuple[float, ...] = (0.0,)
    heard: tuple[bool, ...] = (True,)
    curve: LossCurve | None = None
    needs = 0
    snr = 1.0

    def width(self, layout: Layout) -> int:
        """Return about how many gains it forms in one slot."""
        return math.prod(layout.counts)

    def power(self, gains: Sequence[Gains], needs: Tensor | None, shape: tuple[int, int]) -> Tensor:
        """Return R in the `shape` (slots, paths). Moments run over slots, instants, paths. `needs` is [n, *shape]."""
        return gains[0].powers().view(shape)

    def attempts(self, gains: Sequence[Gains], needs: Tensor | None, shape: tuple[int, int]) -> Tensor:
        """Return R by cause and attempt to decode, [causes, attempts, *shape]. `needs` is [causes, n, *shape]."""
        return self.power(gains, None, shape)[None, None]

    def below(self, gains: Sequence[Gains], needs: Tensor | None, shape: tuple[int, int], level: Tensor) -> Tensor:
        """Return R < `level`, which may come cheaper than R."""
        return self.power(gains, needs, shape) < level


@dataclass(frozen=True)
class GaussianForm(Source):
    """The signal's source, with the `others` that reach the receiver, their reception, and any shadowing.

    `shadowing_db` is the deviation of a lognormal factor on R, which is constant over a window.
    """

    reception: Reception = field(default_factory=Reception)
    others: tuple[Source, ...] = ()
    shadowing_db: float = 0.0

    @property
    def sources(self) -> tuple[Source, ...]:
        return (self, *self.others)

    @property
    def sums(self) -> bool:
        return self.reception.sums

    @property
    def shadowing(self) -> float:
        """The deviation of the natural log of the power."""
        return self.shadowing_db * math.log(10) / 10

    @property
    def modes(self) -> int:
        return sum(len(source.powers) for source in self.sources)

    @property
    def width(self) -> int:
        return sum(self.reception.width(source.layout) for source in self.sources)

    @property
    def receiver(self) -> Self:
        """Release 0.2.0 kept the modes and `power` under this name."""
        return self

    def times(self, slots: int, device: torch.device) -> Tensor:
        """Return the times [slots × instants] at which the gains count."""
        instants = torch.tensor(self.reception.instants, dtype=torch.float64, device=device)
        return (torch.arange(slots, dtype=torch.float64, device=device)[:, None] + instants).flatten()

    def _received(self, gain: Parts) -> tuple[list[Gains], tuple[int, int]]:
        sizes = [len(source.powers) for source in self.sources]
        pieces = zip(self.sources, *(part.flatten(1).split(sizes) for part in gain), strict=True)
        shape = gain[0].shape[1] // len(self.reception.instants), gain[0].shape[2]
        return [Gains((first, second), source.layout) for source, first, second in pieces], shape

    def power(self, gain: Parts, needs: Tensor | None = None) -> Tensor:
        """Return R without shadowing, [slots, paths], from all sources' modes, each [modes, times, paths]."""
        pieces = min(gain[0].shape[2], self.width * gain[0][0].numel() // len(self.reception.instants) // _CACHED_GAINS)
        if pieces > 2 and gain[0].is_cpu and not self.sums:
            parts = [each.tensor_split(pieces, -1) for each in (*gain, *([] if needs is None else [needs]))]
            return torch.cat([self.power(piece[:2], *piece[2:]) for piece in watched(zip(*parts, strict=True))], 1)
        gains, shape = self._received(gain)
        return self.reception.power(gains, needs, shape)

    @property
    def log_chances(self) -> Tensor:
        """The log chance of each cause of a loss, [causes]."""
        curve = self.reception.curve
        return doubles(curve.log_chances if curve else [0.0], self.powers.device)

    def attempts(self, gain: Parts, needs: Tensor | None) -> Tensor:
        """Like `power`, for each attempt to decode and under each cause: [attempts, slots, causes, paths]."""
        gains, shape = self._received(gain)
        curve = self.reception.curve
        by_cause = curve.within_causes(needs) if curve and needs is not None else None
        return self.reception.attempts(gains, by_cause, shape).movedim(0, 2)

    def below(self, gain: Parts, level: Tensor, needs: Tensor | None = None) -> Tensor:
        """Return R < `level`, for one level or one for each path."""
        gains, shape = self._received(gain)
        return self.reception.below(gains, needs, shape, level)
