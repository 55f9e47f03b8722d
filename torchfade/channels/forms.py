"""The Gaussian form: what a method may know of any channel, with no regard to its class.

Sources give gains, and a reception turns them into one power R for each slot. A slot is lost if R is below the
threshold's power. R scales with the signal's power, so it is also the path's score: the threshold at which the slot
is just lost.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchfade.channels.gains import Gains, Layout, Parts
from torchfade.channels.loss_curve import LossCurve
from torchfade.channels.spectra import Lines
from torchfade.support.numerics import doubles
from torchfade.support.tracking import watched

_CACHED_GAINS = 2**19  # More than these at once leave the processor's cache, and take twice as long.
_FEWEST_THINNED = 60  # Subbands, of which a third may stand for all. With fewer, the weights grow heavy for no gain.
_CLASS_STEP, _CLASSES = 6.0, 3  # Modes within this factor in power are of one class, of at most so many.


@dataclass(frozen=True)
class Source:
    """Independent Gaussian modes with one correlation in time.

    Mode b is `line_of_sight[b]` times the mean, plus √`powers[b]` times scatter of its own.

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
    line_of_sight: Tensor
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
        return self.mean(times).T[:, None] * self.line_of_sight[:, None]

    def without_modes_below(self, floor: float, of_array: bool = True) -> Self:
        """Drop each mode of the band, and of the receive array, whose power with its line of sight is under `floor`."""
        layout = self.layout
        strength = (self.powers + self.line_of_sight**2).view(layout.counts)
        floor = min(floor, 1e-6 * strength.max().item())
        array = strength.sum((1, 2)) >= floor * (of_array and layout.antennas is not None)
        band = strength.sum((0, 1)) >= floor * (layout.band is not None)
        powers, line_of_sight = (
            each.view(layout.counts)[array][..., band].flatten() for each in (self.powers, self.line_of_sight)
        )
        return replace(self, powers=powers, line_of_sight=line_of_sight, layout=layout.only(array, band))


class Reception:
    """From the sources' gains to R. This one sums the modes' powers; a link brings its own.

    Attributes:
        sums: whether R is just that sum.
        sum_decides_from: the steepness from which a slot fails only where that sum is low, and not in a notch
            or beside an interferer.
        instants: the times, from the start of a slot, at which it looks at the gains.
        heard: whether the signal's power at each instant helps the packet through.
        curve, decoding_noise: the loss curve, if a loss is random, and how many normals decide it in a slot.
        snr: the SNR at which a steady flat channel loses half of its packets, linear.
    """

    sums, sum_decides_from = True, 0.0
    instants: tuple[float, ...] = (0.0,)
    heard: tuple[bool, ...] = (True,)
    curve: LossCurve | None = None
    decoding_noise = 0
    snr = 1.0

    def width(self, layout: Layout) -> int:
        """Return about how many gains it forms in one slot."""
        return math.prod(layout.counts)

    def power(self, gains: Sequence[Gains], decoding_noise: Tensor | None, shape: tuple[int, int]) -> Tensor:
        """Return R in the `shape` (slots, paths). Moments run over slots, instants, paths. The noise is [n, *shape]."""
        return gains[0].powers().view(shape)

    def attempts(self, gains: Sequence[Gains], decoding_noise: Tensor | None, shape: tuple[int, int]) -> Tensor:
        """Return R by cause and attempt to decode, [causes, attempts, *shape]. The noise is [causes, n, *shape]."""
        return self.power(gains, None, shape)[None, None]

    def below(
        self, gains: Sequence[Gains], decoding_noise: Tensor | None, shape: tuple[int, int], level: Tensor
    ) -> Tensor:
        """Return R < `level`, which may come cheaper than R."""
        return self.power(gains, decoding_noise, shape) < level


@dataclass(frozen=True)
class GaussianForm(Source):
    """The signal's source, with the `interferers` that reach the receiver, their reception, and any shadowing.

    `shadowing_db` is the deviation of a lognormal factor on R, which is constant over a window.
    """

    reception: Reception = field(default_factory=Reception)
    interferers: tuple[Source, ...] = ()
    shadowing_db: float = 0.0

    @property
    def sources(self) -> tuple[Source, ...]:
        return (self, *self.interferers)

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
    def instants(self) -> int:
        """How often in a slot the gains count."""
        return len(self.reception.instants)

    @property
    def random_losses(self) -> bool:
        return bool(self.reception.decoding_noise)

    @property
    def width(self) -> int:
        return sum(self.reception.width(source.layout) for source in self.sources)

    @property
    def receiver(self) -> Self:
        """Release 0.2.0 kept the modes and `power` under this name."""
        return self

    @property
    def others(self) -> tuple[Source, ...]:
        """The name of `interferers` in release 0.3.0."""
        return self.interferers

    @property
    def sight(self) -> Tensor:
        """The name of `line_of_sight` in release 0.3.0."""
        return self.line_of_sight

    def coarser(self) -> Self | None:
        """Return the form with a third of its subbands, if it has enough for that to tell about the same."""
        if (
            (subbands := self.layout.places[2]) < _FEWEST_THINNED
            or self.layout.band is None
            or self.layout.by_products
            and self.reception.sum_decides_from < math.inf
        ):
            return None
        signal, *rest = (
            replace(each, layout=each.layout.thinned(slice((subbands - 1) % 3 // 2, None, 3))) for each in self.sources
        )
        return replace(self, layout=signal.layout, interferers=tuple(rest))

    def mode_classes(self) -> np.ndarray:
        """Return a class for each mode, [modes]. A failure is likely to treat the modes of a class alike.

        They go by source, by whether a mode leads its array or its senders, and by its power.
        """
        keys = []
        for number, source in enumerate(self.sources):
            power = source.powers.view(source.layout.counts).cpu().numpy()
            size = power + 100 * source.line_of_sight.view(source.layout.counts).square().cpu().numpy()
            first, second = (size.sum(axes) for axes in ((1, 2), (0, 2)))
            places = np.indices(power.shape)
            leads = [
                (place == 0) & (len(sizes) > 1 and not math.isclose(sizes[0], sizes[1], rel_tol=1e-3))
                for place, sizes in zip(places, (first, second), strict=False)
            ]
            # Each interferer may be the one that grows.
            key = 2 * (places[1] + 1 if number else leads[1]) + leads[0] + 100 * number
            for each in np.unique(key):
                own = power[key == each].clip(min=1e-300)
                below = (np.log(own.max() / own) / math.log(_CLASS_STEP)).clip(max=_CLASSES - 1).astype(int)
                key[key == each] = -1 - _CLASSES * each - below
            keys.append(key.ravel())
        return np.unique(np.concatenate(keys), return_inverse=True)[1]

    def times(self, slots: int, device: torch.device) -> Tensor:
        """Return the times [slots × instants] at which the gains count."""
        instants = torch.tensor(self.reception.instants, dtype=torch.float64, device=device)
        return (torch.arange(slots, dtype=torch.float64, device=device)[:, None] + instants).flatten()

    def _received(self, gain: Parts) -> tuple[list[Gains], tuple[int, int]]:
        sizes = [len(source.powers) for source in self.sources]
        pieces = zip(self.sources, *(part.flatten(1).split(sizes) for part in gain), strict=True)
        shape = gain[0].shape[1] // len(self.reception.instants), gain[0].shape[2]
        return [Gains((first, second), source.layout) for source, first, second in pieces], shape

    def power(self, gain: Parts, decoding_noise: Tensor | None = None) -> Tensor:
        """Return R without shadowing, [slots, paths], from all sources' modes, each [modes, times, paths]."""
        pieces = min(gain[0].shape[2], self.width * gain[0][0].numel() // len(self.reception.instants) // _CACHED_GAINS)
        if pieces > 2 and gain[0].is_cpu and not self.sums:
            parts = [
                each.tensor_split(pieces, -1) for each in (*gain, *([] if decoding_noise is None else [decoding_noise]))
            ]
            return torch.cat([self.power(piece[:2], *piece[2:]) for piece in watched(zip(*parts, strict=True))], 1)
        gains, shape = self._received(gain)
        return self.reception.power(gains, decoding_noise, shape)

    @property
    def log_chances(self) -> Tensor:
        """The log chance of each cause of a loss, [causes]."""
        curve = self.reception.curve
        return doubles(curve.log_chances if curve else [0.0], self.powers.device)

    def attempts(self, gain: Parts, decoding_noise: Tensor | None) -> Tensor:
        """Like `power`, for each attempt to decode and under each cause: [attempts, slots, causes, paths]."""
        gains, shape = self._received(gain)
        curve = self.reception.curve
        by_cause = curve.within_causes(decoding_noise) if curve and decoding_noise is not None else None
        return self.reception.attempts(gains, by_cause, shape).movedim(0, 2)

    def below(self, gain: Parts, level: Tensor, decoding_noise: Tensor | None = None) -> Tensor:
        """Return R < `level`, for one level or one for each path."""
        gains, shape = self._received(gain)
        return self.reception.below(gains, decoding_noise, shape, level)
