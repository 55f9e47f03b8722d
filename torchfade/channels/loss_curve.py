"""The chance of losing a packet against its effective SNR, read also as the law of the SNR that a packet needs."""

import functools
import math
from dataclasses import dataclass

import numpy as np
import scipy
import torch
from torch import Tensor

from torchfade.support.devices import CPU
from torchfade.support.numerics import doubles, polyline

FARTHEST_DB = 250.0  # An SNR that no margin reaches. What is lost there is the curve's floor.
_SAG = 1.0  # Nats by which the log chance may lie under its concave hull within one cause.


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

    @functools.cached_property
    def tails(self) -> np.ndarray:
        """The chances [causes + 1], falling from 1 to 0, that part the causes of a loss.

        A floor, or a further step of the curve, loses packets in channels far stronger than the first fall does. Each
        shows as a sag in the log of the chance, and is a cause of its own.
        """
        decibels = np.unique(np.append(np.arange(self.decibels[0], FARTHEST_DB, 0.25), self.decibels[:400]))
        logs = self.log_chance(doubles(10 ** (decibels / 10), CPU)).numpy()
        return np.exp([0.0, *_sags(decibels[logs > -600], logs[logs > -600]), -np.inf])

    @property
    def log_chances(self) -> np.ndarray:
        """The log chance of each cause, [causes]."""
        return np.log(-np.diff(self.tails))

    def within_causes(self, normal: Tensor) -> Tensor:
        """From standard normals [...], return those of packets that have each cause, [causes, ...]."""
        if len(self.tails) == 2:
            return normal[None]
        tails = doubles(self.tails, normal.device).view(-1, *[1] * normal.ndim)
        beyond = torch.special.log_ndtr(-normal.double()).exp().clamp(1e-30, 1 - 1e-15)
        return -torch.special.ndtri(torch.addcmul(tails[1:], tails[:-1] - tails[1:], beyond))


def _sags(places: np.ndarray, logs: np.ndarray) -> list[float]:
    """Return the values at which a falling curve is cut, so that each part is about concave."""
    if len(places) < 3:
        return []
    widths = np.diff(places).clip(min=1e-9)
    slopes = scipy.optimize.isotonic_regression(np.diff(logs) / widths, weights=widths, increasing=False).x
    gaps = np.append(0.0, (slopes * widths).cumsum()) - (logs - logs[0])
    if gaps[cut := gaps.argmax()] < _SAG:
        return []
    return [*_sags(places[: cut + 1], logs[: cut + 1]), logs[cut], *_sags(places[cut:], logs[cut:])]
