"""The gains of a source: held as independent modes, and read by antenna and subband."""

import functools
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

Parts = tuple[Tensor, ...]  # (I, Q), each [modes, ...].


@dataclass(frozen=True)
class Layout:
    """From modes to places. A mode is one of the receive array, one of the senders and one of the band, in that order.

    `counts` holds how many there are of each. A matrix is complex [places, modes], or None if each mode is a place.
    """

    counts: tuple[int, int, int]
    antennas: Tensor | None = None
    senders: Tensor | None = None
    band: Tensor | None = None

    @property
    def places(self) -> tuple[int, ...]:
        """The receive antennas, the senders and the subbands."""
        pairs = zip(self.counts, (self.antennas, self.senders, self.band), strict=True)
        return tuple(count if matrix is None else len(matrix) for count, matrix in pairs)

    @property
    def by_products(self) -> bool:
        """Whether the subbands' powers come cheaper from products of modes than from each antenna's gains."""
        rows, modes, subbands = self.counts[0] * self.counts[1], self.counts[2], self.places[2]
        return self.band is not None and modes**2 * (subbands + 16 * rows) + 4000 < rows * subbands * (4 * modes + 40)

    @functools.cached_property
    def band_products(self) -> dict[torch.dtype, Tensor]:
        """From the summed real and imaginary parts of the modes' products to powers, [subbands, modes²]."""
        assert self.band is not None
        products = (self.band[:, :, None] * self.band[:, None].conj()).flatten(1)
        return {dtype: (products.real - products.imag).to(dtype) for dtype in (torch.float32, torch.float64)}

    @functools.cached_property
    def real_band(self) -> dict[torch.dtype, Tensor]:
        """From stacked I and Q of the modes to those of the subbands, [2 subbands, 2 modes]."""
        assert self.band is not None
        real, imaginary = self.band.real, self.band.imag
        matrix = torch.cat([torch.cat([real, -imaginary], 1), torch.cat([imaginary, real], 1)])
        return {dtype: matrix.to(dtype) for dtype in (torch.float32, torch.float64)}

    def thinned(self, subbands: slice) -> Self:
        """Return the layout with only these subbands."""
        return self if self.band is None else replace(self, band=self.band[subbands].contiguous())

    def only(self, array: Tensor, band: Tensor) -> Self:
        """Return the layout of the modes in these two masks."""
        return replace(
            self,
            counts=(int(array.sum()), self.counts[1], int(band.sum())),
            antennas=None if self.antennas is None else self.antennas[:, array],
            band=None if self.band is None else self.band[:, band],
        )


@dataclass(frozen=True)
class Gains:
    """Gains at any number of moments. `parts` is (I, Q), each [modes, moments]."""

    parts: Parts
    layout: Layout

    @classmethod
    def of_matrix(cls, matrix: Tensor, antennas: Tensor | None) -> Self:
        """Return gains from a matrix as `matrix(turned=False)` gives it."""
        layout = Layout((len(matrix), matrix.shape[1], matrix.shape[2]), antennas)
        return cls((matrix.real.flatten(0, 2), matrix.imag.flatten(0, 2)), layout)

    def matrix(self, turned: bool = True) -> Tensor:
        """Return the complex gains [receive antennas, senders, subbands, moments].

        Unless `turned`, the modes of both arrays stand for their antennas: no norm or inner product tells them apart.
        """
        layout = self.layout
        gains = torch.complex(*self.parts).flatten(1).unflatten(0, layout.counts)
        if turned and layout.antennas is not None:
            gains = (layout.antennas.to(gains.dtype) @ gains.flatten(1)).unflatten(1, gains.shape[1:])
        if turned and layout.senders is not None:
            gains = (layout.senders.to(gains.dtype) @ gains.flatten(2)).unflatten(2, gains.shape[2:])
        return gains if layout.band is None else layout.band.to(gains.dtype) @ gains

    def powers(self) -> Tensor:
        """Return the power of all antennas and senders together, [subbands, moments]."""
        layout, dtype = self.layout, self.parts[0].dtype
        first, second = (part.unflatten(0, (-1, layout.counts[2])) for part in self.parts)
        if layout.by_products:
            left = torch.cat([first + second, second - first]).permute(2, 1, 0).contiguous()
            products = left @ torch.cat([first, second]).permute(2, 0, 1).contiguous()
            return (layout.band_products[dtype] @ products.flatten(1).T).clamp(min=0)
        if layout.band is not None:
            stacked = torch.cat([first, second], 1)
            first, second = torch.bmm(layout.real_band[dtype].expand(len(stacked), -1, -1), stacked).chunk(2, 1)
        each = (first * first).addcmul_(second, second)
        return each.squeeze(0) if len(each) == 1 else each.sum(0)


def squared(gains: Tensor, summed: int = 0) -> Tensor:
    """Return the powers of complex gains, `summed` over so many of their first axes. `abs` would take a root."""
    parts = torch.view_as_real(gains.resolve_conj()).square()
    # I and Q lie side by side, so adding them is the slow step, and it comes last.
    return torch.add(*(parts.sum(tuple(range(summed))) if summed else parts).unbind(-1))


def inner(first: Tensor, second: Tensor) -> Tensor:
    """Return the sum of conj(`first`) × `second` over the first axis, without holding all of its terms."""
    # The gradient of an index would fill a whole tensor with zeros.
    (one, other), *rest = zip(first.conj_physical().unbind(), second.unbind(), strict=True)
    total = one * other
    for one, other in rest:
        total.addcmul_(one, other)
    return total
