"""Modified Bessel functions in forms that stay finite."""

import math

import scipy
import torch
from torch import Tensor

from torchfade.support.numerics import doubles

_MOST_RECURRENCES = 70  # Past this order, the series that goes with them overflows.


def bessel_ratio(x: Tensor) -> Tensor:
    """Return I1(x) / I0(x), the mean cosine of a von Mises phase with concentration x."""
    # I0 itself overflows from 714 on, which a strong line of sight reaches.
    return torch.special.i1e(x) / torch.special.i0e(x)


def log_scaled_bessel(order: float, z: Tensor) -> Tensor:
    """Return log(exp(-z) I(order, z) / z**order) for z >= 0, and an order above -1."""
    if order == 0:
        return torch.special.i0e(z).log()
    if order == -0.5:
        return torch.exp(-2 * z).log1p() - 0.5 * math.log(2 * math.pi)
    if order % 0.5 or order > _MOST_RECURRENCES:
        switch = 1 + abs(order) / 2
        return torch.where(
            z < switch, _series(order, z.clamp(max=switch), switch), _by_scipy(order, z.clamp(min=switch))
        )
    # The upward recurrence magnifies errors by exp(order**2 / z), so the series serves small z.
    switch = 1 + order**2 / 8
    return torch.where(z < switch, _series(order, z.clamp(max=switch), switch), _recurrence(order, z.clamp(min=switch)))


def _series(order: float, z: Tensor, largest: float) -> Tensor:
    quarter = z * z / 4
    total = torch.ones_like(z)
    for k in range(int(largest / 2 + 5 * math.sqrt(largest)) + 8, 0, -1):
        total = 1 + total * quarter / (k * (k + order))
    return total.log() - z - order * math.log(2) - math.lgamma(order + 1)


def _recurrence(order: float, z: Tensor) -> Tensor:
    if order == int(order):
        reached, lower, upper = 1.0, torch.special.i0e(z), torch.special.i1e(z)
    else:
        damped, norm = torch.exp(-2 * z), (2 * math.pi * z).rsqrt()
        reached, lower, upper = 0.5, (1 + damped) * norm, (1 - damped) * norm
    while reached < order:
        lower, upper = upper, lower - 2 * reached / z * upper
        reached += 1
    return upper.log() - order * z.log()


def _by_scipy(order: float, z: Tensor) -> Tensor:
    def scaled(order: float) -> Tensor:
        return doubles(scipy.special.ive(order, z.detach().clamp(max=1e9).cpu().numpy()), z.device)

    fixed, value = z.detach(), scaled(order)
    logs = value.log() - order * fixed.log() - (fixed / 1e9).clamp(min=1).log() / 2
    return logs + (z - fixed) * (scaled(order + 1) / value - 1) if z.requires_grad else logs
