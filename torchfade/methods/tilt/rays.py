"""Integrals of a Gaussian along rays from the point at which the gain is 0."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfade.numerics import gauss_legendre

_DROP = 15.0  # The integrand is followed until its log has fallen by this much.
_NODES = 24
_CELLS = 96


@dataclass(frozen=True)
class Rays:
    """The densities r^(dimensions - 1) exp(-`square` r² / 2 + `linear` r), one for each entry of the tensors."""

    dimensions: int
    square: Tensor
    linear: Tensor | None

    def log_total(self) -> Tensor:
        if self.linear is not None:
            return self.log_mass(torch.zeros_like(self.square), torch.full_like(self.square, math.inf))
        half = self.dimensions / 2
        return math.lgamma(half) - math.log(2) - half * (self.square / 2).log()

    def _span(self, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the highest point within the bounds, and the part of them that holds the mass."""
        power, square, linear = self.dimensions - 1, self.square, 0.0 if self.linear is None else self.linear
        peak = ((linear + (linear**2 + 4 * power * square).sqrt()) / (2 * square)).clamp(low, high)
        slope, curvature = power / peak - square * peak + linear, square + power / peak**2

        def reach(fall: Tensor, bend: Tensor) -> Tensor:
            return 2 * _DROP / (fall + (fall**2 + 2 * _DROP * bend).sqrt())

        # The log is concave, more so to the left. To the right, either of its two curved terms bounds it.
        by_power = peak * (math.sqrt(2 * _DROP / power) + 2 * _DROP / power)
        right = torch.minimum(reach((-slope).clamp(min=0), square), by_power)
        return peak, torch.maximum(low, peak - reach(slope.clamp(min=0), curvature)), torch.minimum(high, peak + right)

    def _log_density(self, radius: Tensor) -> Tensor:
        exponent = radius * (-0.5 * self.square)
        if self.linear is not None:
            exponent += self.linear
        return exponent.mul_(radius).add_(radius.log(), alpha=self.dimensions - 1)

    def log_mass(self, low: Tensor, high: Tensor) -> Tensor:
        """Return the log of the integral between two radii, with relative accuracy however close they are."""
        peak, start, end = self._span(low, high)
        nodes, weights = gauss_legendre(_NODES, low.device)
        top = self._log_density(peak)
        radii = torch.addcmul(start, nodes.view(-1, *[1] * low.ndim), end - start)
        total = weights @ self._log_density(radii).sub_(top).exp_().flatten(1)
        return top + (total.view_as(top) * (end - start)).log()

    def draw(self, low: Tensor, high: Tensor, uniform: Tensor) -> Tensor:
        """Return a radius between the two for each ray, [rays]."""
        peak, start, end = self._span(low, high)
        middles = (torch.arange(_CELLS, dtype=low.dtype, device=low.device)[:, None] + 0.5) / _CELLS
        masses = (self._log_density(start + middles * (end - start)) - self._log_density(peak)).exp()
        reached = masses.cumsum(0)
        # The share of each cell that lies below the quantile.
        below = ((uniform * reached[-1] - reached) / masses.clamp(min=1e-300) + 1).clamp(0, 1)
        return start + below.mean(0) * (end - start)
