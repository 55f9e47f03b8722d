"""The chance of losing a packet against its effective SNR, read also as the law of the SNR that a packet needs."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchfade.support.devices import CPU
from torchfade.support.numerics import doubles, polyline

FARTHEST_DB = 250.0  # An SNR that no margin reaches. What is lost there is the curve's floor.


@dataclass(frozen=True)
class LossCurve:
    """At each of the rising SNRs `decibels`, a packet is lost with the chance Φ(-`normals`). Both are [points].

    The line through the points goes on along its first and its last segment. A packet draws a standard normal, and
    needs the SNR at which the line reaches it.
    """

    decibels: np.ndarray
    normals: np.ndarray

    def __post_init__(self) -> None:
        # Both directions are read, so neither may stand still.
        for name in ("decibels", "normals"):
            values = np.maximum.accumulate(getattr(self, name))
            object.__setattr__(self, name, values + 1e-12 * np.arange(len(values)))

    def needed(self, normal: Tensor) -> Tensor:
        """Return the linear SNR that packets with these standard normals need."""
        decibels = polyline(normal.double(), *(doubles(each, normal.device) for each in (self.normals, self.decibels)))
        return (decibels.clamp(-FARTHEST_DB, FARTHEST_DB) * (math.log(10) / 10)).exp().to(normal.dtype)

    def log_chance(self, snr: Tensor) -> Tensor:
        """Return the log of the chance of a loss at each linear SNR."""
        decibels = 10 * snr.clamp(min=1e-300).log10()
        normal = polyline(decibels, *(doubles(each, snr.device) for each in (self.decibels, self.normals)))
        return torch.special.log_ndtr(-normal.clamp(-40, 1e4))

    def snr_at(self, normal: float) -> float:
        return self.needed(doubles(normal, CPU)).item()

    @property
    def floor(self) -> float:
        """The chance of a loss that no SNR cures."""
        return self.log_chance(doubles(10 ** (FARTHEST_DB / 10), CPU)).exp().item()
