"""Loss rules: from a packet's effective SNR to the chance that it is lost."""

import abc
import math

import numpy as np
import torch
from torch import Tensor

from torchfade.channels.base import refuse_gradients
from torchfade.channels.loss_curve import LossCurve
from torchfade.links.information import Information
from torchfade.links.user_output import real_tensor
from torchfade.support.devices import CPU
from torchfade.support.numerics import doubles

_DECIBELS = np.linspace(-50, 90, 28_001)
_SURE, _NEVER = -8.2, 37.0  # The normals beyond which a float cannot tell a chance from 1, and from 0.


class LossRule(abc.ABC):
    """Subclass it with `chance`, and pass an instance to `Link` as `loss`."""

    @abc.abstractmethod
    def chance(self, snr: Tensor) -> Tensor:
        """Return the chance of a loss at each linear SNR, a float64 tensor. It must not rise with the SNR."""

    def normals(self, snr: Tensor) -> Tensor:
        """Return -Φ⁻¹ of the chances."""
        chance = real_tensor(f"loss={self}", self.chance(snr), "a real chance for each SNR").to(CPU, torch.float64)
        refuse_gradients(loss=chance)
        if chance.shape != snr.shape or not ((chance >= 0) & (chance <= 1)).all() or (chance.diff() > 1e-9).any():
            raise ValueError(
                "loss must give one chance from 0 to 1 for each SNR: no NaN, and none that rises with the SNR."
            )
        return -torch.special.ndtri(chance)

    def curve(self) -> LossCurve:
        """Return the rule as a table, in steps of 0.005 dB."""
        normals = self.normals(doubles(10 ** (_DECIBELS / 10), CPU)).clamp(_SURE, _NEVER).numpy()
        if not normals[0] < 0 < normals[-1]:
            raise ValueError("loss must pass a chance of one half between -50 and 90 dB. Its SNR is linear.")
        kept = slice(max(0, (normals <= _SURE).sum() - 1), (normals < _NEVER).sum() + 1)
        return LossCurve(_DECIBELS[kept], normals[kept])

    def __str__(self) -> str:
        return type(self).__name__


class ShortPacket(LossRule):
    """The best code for `bits` at `rate` bits a symbol, by the normal approximation of Polyanskiy, Poor and Verdú."""

    def __init__(self, bits: int, rate: float, information: Information) -> None:
        self.bits, self.rate, self.information = bits, rate, information
        self._curves: dict[int, LossCurve] = {}

    def normals(self, snr: Tensor) -> Tensor:
        symbols = self.bits / self.rate
        excess = self.information.carried(snr) - self.rate * math.log(2) + math.log(symbols) / (2 * symbols)
        return excess * (symbols / self.information.dispersion(snr)).sqrt()

    def chance(self, snr: Tensor) -> Tensor:
        return torch.special.log_ndtr(-self.normals(snr)).exp()

    def curve(self, blocks: int = 1) -> LossCurve:
        """Return the table of one code over `blocks` copies or streams, against the effective SNR over all of them."""
        if blocks not in self._curves:
            code = ShortPacket(self.bits, self.rate / blocks, self.information)
            if code.normals(doubles(10 ** (_DECIBELS[0] / 10), CPU)) >= 0:
                raise ValueError(
                    f"packet_bits={self.bits} in {self.bits / code.rate:,.0f} symbols is beyond the normal "
                    "approximation. Raise spectral_efficiency, or give an error_curve."
                )
            self._curves[blocks] = LossRule.curve(code)
        return self._curves[blocks]

    def __str__(self) -> str:
        return f"packets of {self.bits} bits"
