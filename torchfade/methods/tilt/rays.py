"""Integrals of a Gaussian along rays from the point at which the gain is 0."""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchfade.support.elementary import less, select
from torchfade.support.numerics import gauss_legendre

_DROP = 15.0  # The integrand is followed until its log has fallen by this much.
_NODES = 24
_CELLS = 96


@dataclass(frozen=True)
class Rays:
    """The densities r^(dimensions - 1) exp(-`square` r² / 2 + `linear` r), one for each entry of the tensors."""

    dimensions: int
    square: Tensor
    linear: Tensor

    def __getitem__(self, picks: Tensor | int) -> Self:
        return replace(self, square=self.square[picks], linear=self.linear[picks])

    def log_total(self) -> Tensor:
        return self.log_below(torch.full_like(self.square, math.inf))

    def log_below(self, radius: Tensor) -> Tensor:
        return self.log_mass(torch.zeros_like(radius), radius)

    def log_below_and_between(self, inner: Tensor, outer: Tensor) -> tuple[Tensor, Tensor]:
        """Return the logs of the integrals from 0 and from `inner`, both up to `outer`."""
        within, between = self.log_mass(torch.stack([torch.zeros_like(inner), inner]), torch.stack([inner, outer]))
        return torch.logaddexp(within, between), between

    def _span(self, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the highest point within the bounds, and the part of them that holds the mass."""
        power, square, linear = self.dimensions - 1, self.square, self.linear
        peak = ((linear + (linear**2 + 4 * power * square).sqrt()) / (2 * square)).clamp(low, high)
        slope, curvature = power / peak - square * peak + linear, square + power / peak**2

        def reach(fall: Tensor, bend: Tensor) -> Tensor:
            return 2 * _DROP / (fall + (fall**2 + 2 * _DROP * bend).sqrt())

        # The log is concave, more so to the left. To the right, either of its two curved terms bounds it.
        by_power = peak * (math.sqrt(2 * _DROP / power) + 2 * _DROP / power)
        right = torch.minimum(reach((-slope).clamp(min=0), square), by_power)
        return peak, torch.maximum(low, peak - reach(slope.clamp(min=0), curvature)), torch.minimum(high, peak + right)

    def _log_density(self, radius: Tensor) -> Tensor:
        exponent = (radius * (-0.5 * self.square)).add_(self.linear)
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
        # Taken about the peak, the log density has no large terms to cancel, so float32 will do.
        bend = self.square * peak**2
        parts = torch.stack([start / peak - 1, (end - start) / peak, self.linear * peak - bend, bend / -2])
        first, width, slope, half_bend = parts.float()[..., None]
        middles = torch.linspace(0.5 / _CELLS, 1 - 0.5 / _CELLS, _CELLS, dtype=torch.float32, device=low.device)
        offsets = torch.addcmul(first, width, middles)
        logs = torch.addcmul(slope, half_bend, offsets).mul_(offsets).add_(offsets.log1p(), alpha=self.dimensions - 1)
        reached = torch.nn.functional.pad(logs.exp_().cumsum(1), (1, 0))
        wanted = uniform.float()[:, None] * reached[:, -1:]
        cell = torch.searchsorted(reached, wanted).clamp_(1, _CELLS)
        before, after = reached.gather(1, cell - 1), reached.gather(1, cell)
        place = cell - (after - wanted) / (after - before)
        return start + place[:, 0].nan_to_num(0.0) / _CELLS * (end - start)


class CentredRays(Rays):
    """Rays whose `linear` is 0, in an even number of dimensions. Their integrals are incomplete gamma functions."""

    def log_total(self) -> Tensor:
        half = self.dimensions / 2
        return (self.square / 2).log_().mul_(-half).add_(math.lgamma(half) - math.log(2))

    def _log_share(self, radius: Tensor) -> Tensor:
        return log_gamma_share(self.dimensions // 2, radius.square().mul_(self.square).mul_(0.5))

    def log_below(self, radius: Tensor) -> Tensor:
        return self._log_share(radius).add_(self.log_total())

    def log_below_and_between(self, inner: Tensor, outer: Tensor) -> tuple[Tensor, Tensor]:
        within, share = self._log_share(torch.stack([inner, outer]))
        below = share + self.log_total()
        return below, within.sub_(share).clamp_(max=0).expm1_().neg_().log_().add_(below)


def log_gamma_share(order: int, x: Tensor) -> Tensor:
    """Return the log of the regularised lower gamma function, with relative accuracy in both tails.

    torch's own underflows in many dimensions, and is not vectorised.
    """
    terms, ones = math.ceil(8 * order**0.5 + 12), torch.ones_like(x)
    x = x.clamp(1e-300, 1e300)
    front = x.log().mul_(order).sub_(x).sub_(math.lgamma(order + 1))
    # On its own side of the mode, each series has falling terms.
    near, inverse = x.clamp(max=order + 1), x.clamp(min=order + 1).reciprocal_()
    lower, upper = ones.clone(), ones.clone()
    for term in range(terms, 0, -1):
        torch.addcmul(ones, lower, near, value=1 / (order + term), out=lower)
        if term < order:
            torch.addcmul(ones, upper, inverse, value=order - term, out=upper)
    beyond = upper.mul_(inverse).mul_(front.exp()).mul_(-order).log1p_()
    return select(less(x, order + 1), lower.log_().add_(front), beyond)
