"""The bits that a symbol carries at an SNR, and the gain with which several parts of a band carry enough."""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from torchfade.support.numerics import doubles, polyline

MODULATIONS = {"qpsk": 2, "16qam": 4, "64qam": 6, "256qam": 8}
_LOWEST, _SPACING, _POINTS = -16.0, 1 / 64, 1665  # The table of a modulation, in the log of the SNR.
_SATURATED = 1e-5  # Bits short of all: float32 tells no nearer values apart.
_LEAST_VARIANCE = 1e-20  # In nats². The table resolves no less, and no packet is lost there.
_SAMPLED_PARTS = 32
# A step of Newton's, in the log of the gain. The error that it leaves is under its square.
_CONVERGED = {torch.float32: 0.01, torch.float64: 1e-4}


class Information:
    """Shannon's log₂(1 + SNR). Its tensors are in nats."""

    bits = math.inf
    steps = 5  # Of Newton's method.
    highest_snr = 1e20

    def carried(self, snr: Tensor) -> Tensor:
        return snr.log1p()

    def snr_for(self, information: Tensor) -> Tensor:
        return information.expm1()

    def derivative(self, snr: Tensor) -> Tensor:
        return (1 + snr).reciprocal()

    def dispersion(self, snr: Tensor) -> Tensor:
        """Return the variance of a symbol's information, in nats²."""
        return -(-2 * snr.log1p()).expm1()

    def _step(self, snrs: Tensor, target: Tensor) -> Tensor:
        """Return Newton's step in the log of a common gain, for SNRs [candidates, parts, moments]."""
        return (target - snrs.log1p().mean(1)) / (snrs / (1 + snrs)).mean(1).clamp(min=1e-30)

    def gain_for(self, powers: Tensor, target: Tensor) -> Tensor:
        """Return the gain [candidates, moments] at which [candidates, parts, moments] carry `target` on average."""
        gain = self._solve(powers.detach(), target.detach().flatten().expand(powers.shape[2]))
        if not (powers.requires_grad or target.requires_grad):
            return gain
        # The gradient follows from the equation, at a small share of the cost of one through Newton's steps.
        carried = (self.derivative(powers.detach() * gain[:, None]) * powers).mean(1) * gain
        short = target - carried
        return gain * (1 + (short - short.detach()) / carried.detach().clamp(min=1e-12))

    def _solve(self, powers: Tensor, target: Tensor) -> Tensor:
        gain, steps = self.snr_for(target) / powers.mean(1).clamp(min=1e-30), self.steps
        if (stride := powers.shape[1] // _SAMPLED_PARTS) > 3 and powers.dtype == torch.float32:
            # A sample of the parts comes within a few percent, at a small share of the cost.
            few = powers[:, :: stride | 1].contiguous()
            gain, steps = (
                self._solve(few * (powers.mean(1, keepdim=True) / few.mean(1, keepdim=True)), target),
                steps - 3,
            )
        return self._refined(powers, target, gain, steps, spare=max(1, steps - 2))

    def _refined(self, powers: Tensor, target: Tensor, gain: Tensor, steps: int, spare: int) -> Tensor:
        """Make Newton's steps. The last `spare` of them are made only for the moments that have not converged."""
        for left in reversed(range(steps)):
            gain = gain * (step := self._step(powers * gain[:, None], target)).exp()
            if 0 < left <= spare:
                moving = (step.abs().amax(0) > _CONVERGED[step.dtype]).nonzero()[:, 0]
                if len(moving):
                    gain[:, moving] = self._refined(powers[..., moving], target[moving], gain[:, moving], left, left)
                break
        return gain


@functools.cache
def _table(bits: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the variance of an equiprobable square QAM symbol's nats, at each point of the table."""
    size = 2 ** (bits // 2)
    noise = np.linspace(-7, 7, 141)
    weights = np.exp(-(noise**2)) / np.exp(-(noise**2)).sum()
    # I and Q each carry one amplitude. Only the distances between amplitudes count, in steps of `gaps`.
    gaps = np.sqrt(6 * np.exp(_LOWEST + _SPACING * np.arange(_POINTS)) / (size**2 - 1))[:, None]
    odds = np.stack([np.exp(noise**2 - (noise + step * gaps) ** 2) for step in range(1 - size, size)])
    doubts = np.stack([np.log(odds[first : first + size].sum(0)) for first in range(size // 2)])
    doubt = (doubts @ weights).mean(0)
    return 2 * (math.log(size) - doubt), 2 * ((doubts - doubt[:, None]) ** 2 @ weights).mean(0)


class Modulated(Information):
    """The mutual information of square QAM with `bits` a symbol."""

    steps = 6

    def __init__(self, bits: int) -> None:
        self.bits, (self.table, self.variances) = bits, _table(bits)
        self.rising = int((self.table < (bits - _SATURATED) * math.log(2)).sum())
        self.highest_snr = math.exp(_LOWEST + _SPACING * (self.rising - 1))

    def _read(self, snr: Tensor) -> tuple[Tensor, Tensor]:
        """Return the information, and its rise to the next point of the table."""
        place = snr.clamp(min=1e-30).log_().sub_(_LOWEST).div_(_SPACING).clamp_(0, _POINTS - 1.001)
        cell, table = place.int().flatten(), doubles(self.table, snr.device)
        low, rise = (each.to(snr.dtype).index_select(0, cell).view(place.shape) for each in (table, table.diff()))
        return low.addcmul_(rise, place.frac_()), rise

    def carried(self, snr: Tensor) -> Tensor:
        carried = self._read(snr.detach())[0]
        return carried + self.derivative(snr.detach()) * (snr - snr.detach()) if snr.requires_grad else carried

    def derivative(self, snr: Tensor) -> Tensor:
        return self._read(snr)[1] / (_SPACING * snr.clamp(min=math.exp(_LOWEST)))

    def snr_for(self, information: Tensor) -> Tensor:
        known = (self.table[: self.rising], _LOWEST + _SPACING * np.arange(self.rising))
        logs = polyline(information.double(), *(doubles(each, information.device) for each in known))
        return logs.exp().to(information.dtype)

    def dispersion(self, snr: Tensor) -> Tensor:
        # It falls exponentially with the SNR, so its log is interpolated.
        known = (_LOWEST + _SPACING * np.arange(_POINTS), np.log(self.variances.clip(min=_LEAST_VARIANCE)))
        logs = polyline(snr.double().log(), *(doubles(each, snr.device) for each in known))
        return logs.exp().to(snr.dtype)

    def _step(self, snrs: Tensor, target: Tensor) -> Tensor:
        # The log of what is carried over what is not is nearly straight, where the information itself bends over.
        (carried, rise), most = (each.mean(1) for each in self._read(snrs)), self.bits * math.log(2)
        short = (most - carried).clamp(min=1e-6)
        slope = (rise / _SPACING * most / (carried * short)).clamp(min=0.2)
        return ((target / (most - target) * short / carried).log() / slope).clamp(-4, 4)
