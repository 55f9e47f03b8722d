"""Receivers: from the gains at the antennas to the SINR in each subband, at a mean SNR of 1."""

import abc
import math

import torch
from torch import Tensor

from torchfade.channels.gains import Gains, Layout, inner, squared

_SQUARINGS = 9  # The beam is the 512th power of a Gram matrix: any other direction left in it is all but as strong.


class Receiver(abc.ABC):
    """Subclass it with `combine`, and pass an instance to `Link` as `combining`."""

    sums = False  # Whether, with no interferer, it sums the antennas' powers.

    @abc.abstractmethod
    def combine(self, signal: Gains, interferers: Gains | None) -> Tensor:
        """Return the SINR [subbands, moments], which must be in proportion to the signal's power.

        `matrix()` of either argument is [antennas, senders, subbands, moments], with noise of power 1. A further axis
        in front holds streams whose information adds, and one before that holds choices, of which the best is taken.
        A NumPy array will do, but gives no gradients.
        """

    def width(self, layout: Layout, alone: bool) -> int:
        """Return about how many gains it forms at one moment. `alone` is whether there is no interferer."""
        if self.sums and alone and layout.by_products:
            return layout.places[2] + layout.counts[2] ** 2 + math.prod(layout.counts)
        return math.prod((*layout.counts[:2], layout.places[2]) if self.sums else layout.places)

    def __str__(self) -> str:
        return type(self).__name__


class MaximumRatio(Receiver):
    sums = True

    def combine(self, signal: Gains, interferers: Gains | None) -> Tensor:
        if interferers is None:
            return signal.powers()
        wanted, unwanted = signal.matrix(turned=False), interferers.matrix(turned=False)
        power = squared(wanted, 2).clamp(min=1e-30)
        return power / (1 + squared(inner(unwanted[:, :, None], wanted[:, None]), 2) / power)

    def __str__(self) -> str:
        return "mrc"


class Selection(Receiver):
    def combine(self, signal: Gains, interferers: Gains | None) -> Tensor:
        each = squared(signal.matrix()).sum(1, keepdim=True)
        return each if interferers is None else each / (1 + squared(interferers.matrix()).sum(1, keepdim=True))

    def __str__(self) -> str:
        return "selection"


def _whitened(signal: Gains, interferers: Gains | None) -> Tensor:
    """Return columns whose inner products are Hᴴ(I + GGᴴ)⁻¹H, by Gram and Schmidt: no large terms cancel."""
    wanted = signal.matrix(turned=False)
    if interferers is None:
        return wanted
    unwanted = interferers.matrix(turned=False)
    count, antennas = unwanted.shape[1], len(unwanted)
    columns = wanted.new_zeros(antennas + count, count + wanted.shape[1], *wanted.shape[2:])
    columns[:antennas, :count], columns[:antennas, count:] = unwanted.detach(), wanted.detach()
    for index in range(count):
        columns[antennas + index, index] = 1
        first, rest = columns[: antennas + index + 1, index, None], columns[: antennas + index + 1, index + 1 :]
        rest.addcmul_(first, inner(first[:-1], rest[:-1]) * squared(first, 1).reciprocal(), value=-1)
    if not (wanted.requires_grad or unwanted.requires_grad):
        return columns[:, count:]
    # The last rows hold how much of each interferer is taken away. That is optimal, so it needs no gradient.
    left, taken = columns[:, count:].split([antennas, count])
    for interferer, share in zip(unwanted.unbind(1), taken, strict=True):
        wanted = wanted.addcmul(interferer[:, None], share)
    return torch.cat([left + (wanted - wanted.detach()), taken])


class MinimumError(Receiver):
    sums = True

    def combine(self, signal: Gains, interferers: Gains | None) -> Tensor:
        if interferers is None:
            return signal.powers()
        if signal.layout.counts[0] == 1:
            # One antenna can reject nothing.
            return signal.powers() / (1 + interferers.powers())
        return squared(_whitened(signal, interferers), 2)

    def __str__(self) -> str:
        return "mmse"


def _gram(columns: Tensor) -> Tensor:
    """Return the inner products [columns, columns, ...] of [rows, columns, ...]."""
    return inner(columns[:, :, None], columns[:, None])


class Streams(Receiver):
    """Each sender has a stream of its own, and all are decoded together."""

    def combine(self, signal: Gains, interferers: Gains | None) -> Tensor:
        columns = _whitened(signal, interferers)
        if min(columns.shape[:2]) == 1:
            return squared(columns, 2)
        columns = columns.transpose(0, 1) if len(columns) < columns.shape[1] else columns
        if columns.shape[1] > 2:
            return torch.linalg.eigvalsh(_gram(columns).permute(2, 3, 0, 1)).clamp(min=0).permute(2, 0, 1)
        first, second = columns.unbind(1)
        power, total = squared(first, 1).clamp(min=1e-30), squared(columns, 2).clamp(min=1e-30)
        # The weak stream follows from the determinant, which keeps its digits.
        share = power / total * squared(second - first * (inner(first, second) * power.reciprocal()), 1) / total
        strong = 0.5 + (0.25 - share).clamp(min=0).sqrt()
        return total * torch.stack([strong, share / strong])


def _unit(vectors: Tensor) -> Tensor:
    return vectors * squared(vectors, 1).clamp(min=1e-30).rsqrt()


def _strongest(columns: Tensor) -> Tensor:
    """Return the unit vector [columns, ...] that [rows, columns, ...] amplifies most."""
    if columns.shape[1] == 1:
        return torch.ones_like(columns[0])
    if columns.shape[1] == 2:
        (first, second), across = squared(columns, 1), inner(*columns.unbind(1))
        larger = (first - second).abs() / 2 + ((first - second) ** 2 / 4 + squared(across) + 1e-30).sqrt()
        larger = larger.to(across.dtype)
        return _unit(torch.stack([larger.where(first > second, across), across.conj().where(first > second, larger)]))
    power = gram = _gram(columns.detach())
    for _ in range(_SQUARINGS):
        power = _gram(power * power.diagonal().real.sum(-1).clamp(min=1e-30).reciprocal())
    # Every column now points the same way, and the longest has the most digits.
    longest = power.diagonal().real.argmax(-1)
    vector = _unit(power.gather(1, longest.expand(len(power), 1, *longest.shape))[:, 0])
    if not columns.requires_grad:
        return vector
    # The first-order change of an eigenvector costs far less than a gradient through the squarings.
    image = inner(columns, (columns * vector).sum(1)[:, None])
    value = inner(vector, image.detach()).real.clamp(min=1e-30)
    shifted = vector[:, None] * vector.conj() - gram / value
    shifted.diagonal().add_(1 + 2.0**-_SQUARINGS)
    inverse = torch.linalg.inv_ex(shifted.movedim((0, 1), (-2, -1))).inverse.movedim((-2, -1), (0, 1))
    change = (image - image.detach()) / value
    return vector + inner(inverse, (change - vector * inner(vector, change))[:, None])


def beamed(signal: Gains, shape: tuple[int, int], copies: int, stale: bool) -> Gains:
    """Return the gains along the strongest beam, for moments that run over slots, instants and paths.

    If the beam is `stale`, the instants at which it was measured follow those of the copies.
    """
    gains = signal.matrix(turned=False).unflatten(3, (shape[0], -1, shape[1]))
    gains, measured = gains.split(copies, 4) if stale else (gains, gains)
    if len(measured) == 1:
        beam = _unit(measured.squeeze(0).conj())
    elif len(measured) < measured.shape[1]:
        beam = _unit(inner(measured, _strongest(measured.transpose(0, 1).conj())[:, None]))
    else:
        beam = _strongest(measured)
    return Gains.of_matrix((gains * beam).sum(1, keepdim=True).flatten(3), signal.layout.antennas)


RECEIVERS = {str(each): each for each in (MaximumRatio(), Selection(), MinimumError())}
