"""The law of the power at one time."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfade.channels.bessel import log_scaled_bessel
from torchfade.support.numerics import ceil, differentiable_in, gauss_legendre, graded, safe_sqrt

_MAX_NODES = 20_000
_CHUNK = 2**21


def chi_log_density(length: Tensor, offset: Tensor, variance: Tensor, dimensions: Tensor | float) -> Tensor:
    """Return the log density of the length of an isotropic Gaussian vector whose mean has the length `offset`."""
    if isinstance(dimensions, Tensor):
        return differentiable_in(dimensions, lambda each: chi_log_density(length, offset, variance, each))
    return (
        torch.xlogy(dimensions - 1, length)
        - dimensions / 2 * variance.log()
        - (length - offset) ** 2 / (2 * variance)
        + log_scaled_bessel(dimensions / 2 - 1, length * offset / variance)
    )


@dataclass(frozen=True)
class PowerLaw:
    """The law of R, the sum of I² + Q² over branches, for independent Gaussian I and Q.

    `mean` and `variance` are those of (I, Q), shape [2]. Moments also take a batch, [..., 2]. Where `branches` need
    not be whole, `count` is twice as much, with its gradient.
    """

    mean: Tensor
    variance: Tensor
    branches: float
    count: Tensor | None = None

    @property
    def dimensions(self) -> Tensor | float:
        return 2 * self.branches if self.count is None else self.count

    @property
    def has_pole(self) -> bool:
        """Whether the density, or its gradient, is no smooth function of an envelope near 0."""
        return self.count is not None and (self.count.requires_grad or bool(self.branches % 0.5))

    @property
    def power_mean(self) -> Tensor:
        return self.branches * (self.mean**2 + self.variance).sum(-1)

    @property
    def offset(self) -> Tensor:
        """The length of the mean gain over all branches."""
        return safe_sqrt(self.branches * (self.mean**2).sum(-1))

    def power_covariance(self, later_mean: Tensor, covariance: Tensor) -> Tensor:
        """Return the covariance of R with a later R, from the components' later means and covariances."""
        return self.branches * (2 * covariance**2 + 4 * self.mean * later_mean * covariance).sum(-1)

    def reach(self, deviations: float) -> float:
        """Return an envelope that is exceeded about as rarely as a Gaussian exceeds `deviations`."""
        spread = self.variance.max().sqrt().item()
        return self.offset.item() + spread * (deviations + math.sqrt(2 * self.branches - 1))

    def envelope_density(self, envelope: Tensor) -> Tensor:
        """Return the density of √R, in the shape of `envelope`."""
        first, second = self.variance.tolist()
        # A gradient may break the symmetry between I and Q, which the closed form cannot follow.
        if self.count is not None or (math.isclose(first, second, rel_tol=1e-12) and not self.variance.requires_grad):
            return chi_log_density(envelope, self.offset, self.variance[0], self.dimensions).exp()
        largest = min(envelope.max().item(), self.reach(39))
        unit, weights = gauss_legendre(self._nodes(math.pi / 2 * largest), envelope.device)
        angles = unit * math.pi / 2
        offsets = self.mean.abs() * math.sqrt(self.branches)
        parts = []
        for chunk in envelope.reshape(-1, 1).split(max(1, _CHUNK // len(angles))):
            joint = chi_log_density(chunk * angles.cos(), offsets[0], self.variance[0], self.branches)
            joint = joint + chi_log_density(chunk * angles.sin(), offsets[1], self.variance[1], self.branches)
            parts.append((chunk * joint.exp()) @ weights * (math.pi / 2))
        return torch.cat(parts).reshape(envelope.shape)

    def density(self, power: Tensor) -> Tensor:
        """Return the density of R, in the shape of `power`."""
        envelope = power.clamp(min=1e-60 * self.power_mean.item()).sqrt()
        return torch.where(power < 0, 0.0, self.envelope_density(envelope) / (2 * envelope))

    def below(self, threshold: Tensor) -> Tensor:
        """Return P(√R < threshold), with relative accuracy however small it is."""
        if (self.variance == 0).all():
            return (self.offset < threshold).double()
        # Past these bounds the density underflows.
        lowest = max(0.0, self.offset.item() - 39 * self.variance.max().sqrt().item())
        span = threshold.clamp(lowest, self.reach(9)) - lowest
        unit, weights = gauss_legendre(self._nodes(span.item()) * (1 + 2 * self.has_pole), threshold.device)
        unit, weights = graded(unit, weights) if self.has_pole else (unit, weights)
        return (span * (self.envelope_density(lowest + span * unit) @ weights)).clamp(max=1)

    def _nodes(self, length: float) -> int:
        count = 32 + ceil(self.branches) + ceil(3 * length / self.variance.min().sqrt().item())
        if count > _MAX_NODES:
            raise ValueError("channel: I or Q spreads too little against the envelope to integrate. Raise diffusion.")
        return count
