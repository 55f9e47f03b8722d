"""What turns the gains of independent modes into one received power."""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

Gain = tuple[Tensor, ...]  # (I, Q), each [modes, ...].

_NEWTON_STEPS = 5


@dataclass(frozen=True)
class Receiver:
    """Modes, and how they are combined. The received power is at most their summed power, and scales with it.

    Attributes:
        powers, sight: each mode's share of the scatter's power and of the line of sight's amplitude, [modes].
        antennas: from modes of the array to antennas, [antennas, array modes]. None if each mode is an antenna.
        band: from modes of the band to subbands, complex [subbands, band modes]. None for a flat channel. A mode is a
            pair of an array mode and a band mode, the second running fastest.
        snr: the SNR at which a flat channel just carries the rate, linear.
        selection: whether the best antenna is taken, in place of the sum of all.
        shadowing_db: the deviation of a lognormal factor common to all modes.
    """

    powers: Tensor
    sight: Tensor
    antennas: Tensor | None = None
    band: Tensor | None = None
    snr: float = 1.0
    selection: bool = False
    shadowing_db: float = 0.0

    @classmethod
    def of_branches(cls, branches: int, device: torch.device) -> Self:
        ones = torch.ones(branches, dtype=torch.float64, device=device)
        return cls(ones, ones)

    @property
    def sums(self) -> bool:
        """Whether the received power is just the summed power of the modes."""
        return self.band is None and not self.selection

    @property
    def shadowing(self) -> float:
        """The deviation of the natural log of the power."""
        return self.shadowing_db * math.log(10) / 10

    @property
    def width(self) -> int:
        """The gains that are formed in one slot."""
        modes, (subbands, each) = len(self.powers), (1, 1) if self.band is None else self.band.shape
        return subbands * (modes // each if self.antennas is None else len(self.antennas))

    def without_modes_below(self, floor: float) -> Self:
        """Drop the modes of the band whose power, with their line of sight, stays under `floor` at every antenna."""
        if self.band is None:
            return self
        strength = (self.powers + self.sight**2).view(-1, self.band.shape[1]).amax(0)
        kept = strength >= min(floor, 1e-6 * strength.max().item())
        powers, sight = (each.view(-1, len(kept))[:, kept].flatten() for each in (self.powers, self.sight))
        return replace(self, powers=powers, sight=sight, band=self.band[:, kept])

    def gains(self, gain: Gain, by_antenna: bool = True) -> Gain:
        """Return (I, Q), each [antennas, subbands, ...]. Without `by_antenna`, modes of the array stand for those."""
        if self.band is None and not (by_antenna and self.antennas is not None):
            return tuple(part[:, None] for part in gain)
        shape, dtype = gain[0].shape[1:], gain[0].dtype
        parts = [part.reshape(-1, 1 if self.band is None else self.band.shape[1], shape.numel()) for part in gain]
        if by_antenna and self.antennas is not None:
            parts = [(self.antennas.to(dtype) @ part.flatten(1)).unflatten(1, part.shape[1:]) for part in parts]
        if self.band is not None:
            real, imaginary = (
                part.to(dtype).expand(len(parts[0]), -1, -1) for part in (self.band.real, self.band.imag)
            )
            parts = [
                torch.baddbmm(real @ parts[0], imaginary, parts[1], alpha=-1),
                torch.baddbmm(real @ parts[1], imaginary, parts[0]),
            ]
        return tuple(part.view(*part.shape[:2], *shape) for part in parts)

    def _subband_powers(self, gain: Gain) -> Tensor:
        """Return the powers [candidates, subbands, ...], of which the best candidate is taken."""
        first, second = self.gains(gain, by_antenna=self.selection)
        each = torch.addcmul(first * first, second, second)
        return each if self.selection or len(each) == 1 else each.sum(0, keepdim=True)

    def power(self, gain: Gain) -> Tensor:
        """Return R, [...]: over a band, the power of the flat channel that would carry the rate just as well."""
        if self.sums:
            each = (gain[0] * gain[0]).addcmul_(gain[1], gain[1])
            return each[0] if len(each) == 1 else each.sum(0)
        subbands = self._subband_powers(gain)
        effective = subbands.mean(1, keepdim=True).clamp(min=torch.finfo(subbands.dtype).tiny)
        for _ in range(0 if self.band is None else _NEWTON_STEPS):
            ratios = subbands * (self.snr / effective)
            excess = ratios.log1p().mean(1, keepdim=True) - math.log1p(self.snr)
            effective = effective * (excess / (ratios / (1 + ratios)).mean(1, keepdim=True).clamp(min=1e-30)).exp()
        return effective[:, 0].amax(0)

    def below(self, gain: Gain, level: Tensor | float) -> Tensor:
        """Return R < `level`, [...], without solving for R."""
        if self.band is None:
            return self.power(gain) < level
        rates = self._subband_powers(gain).mul_(self.snr / level).log1p_().mean(1)
        return rates.amax(0) < math.log1p(self.snr)
