"""The Markovian projection of an OU channel onto its power: dR = a(t, R) dt + b(t, R) dW."""

import math
from typing import Any

import torch
from torch import Tensor

from torchfade.channels.bessel import bessel_ratio
from torchfade.channels.ou import OUChannel
from torchfade.channels.power_law import PowerLaw
from torchfade.support import checks
from torchfade.support.numerics import ceil, finite, safe_sqrt

_MAX_PHASES = 8192


def check_projection(channel: OUChannel, dynamics: str) -> None:
    """Refuse a projection that is not defined for the channel."""
    if dynamics == "affine" and not channel.isotropic:
        raise ValueError(f"dynamics=affine is a Rice drift, but this channel is {channel.family}. Use projected or iq.")
    if dynamics == "projected" and channel.branches > 1 and channel.family != "rayleigh":
        raise ValueError("dynamics=projected takes several branches for Rayleigh only. Use dynamics=iq with method=is.")


def is_time_dependent(channel: OUChannel) -> bool:
    return channel.start is not None and not channel.radial


def projected_coefficients(
    channel: OUChannel, power: Any, time: float | None = None, dynamics: str = "projected"
) -> tuple[Tensor, Tensor]:
    """Return the drift a (power/s) and the squared diffusion b² (power²/s), each in the shape of `power`.

    `time` is in seconds, or None for the stationary law. `dynamics` is "projected" or "affine".
    """
    if not isinstance(channel, OUChannel):
        raise ValueError("channel has no projection onto its power. Use rayleigh, rice, hoyt or an OUChannel.")
    check_projection(channel, checks.choice("dynamics", dynamics, checks.DYNAMICS[1:]))
    powers = finite("power", power, channel.device)
    if (powers < 0).any():
        raise ValueError("power must be at least 0.")
    drift, squared = coefficients(channel, powers.reshape(-1), time, dynamics)
    return drift.reshape(powers.shape), squared.reshape(powers.shape)


def coefficients(channel: OUChannel, power: Tensor, time: float | None, dynamics: str) -> tuple[Tensor, Tensor]:
    """Return a and b² at the powers [n], unchecked. For several unequal branches they are approximate."""
    law = channel.law(time)
    constants = sde_constants(channel, law, dynamics)
    if is_linear(channel, dynamics):
        return drift_and_square(constants, power, None, None)
    envelope = safe_sqrt(power)
    pull, share = pull_and_share(channel, law, envelope)
    return drift_and_square(constants, power, pull * envelope, share)


def is_linear(channel: OUChannel, dynamics: str) -> bool:
    """Say whether a and b² are linear in R, and so need no conditional moment."""
    return dynamics == "affine" or (channel.radial and not channel.mean.any())


def sde_constants(channel: OUChannel, law: PowerLaw, dynamics: str) -> Tensor:
    """Return the five numbers that `drift_and_square` takes, all of them rates."""
    floor = law.branches * (channel.diffusion**2).sum()
    decay, spread = 2 * channel.rate, 4 * channel.diffusion**2
    mean_decay = decay.mean()
    if dynamics == "affine":
        # The regression of the line-of-sight term on R.
        aligned = channel.branches * (decay * channel.mean * law.mean).sum()
        slope = aligned / (2 * channel.branches * ((law.mean**2).sum() + law.variance.mean())).clamp(min=1e-300)
        floor, mean_decay = floor + aligned - slope * law.power_mean, mean_decay - slope
    return torch.stack([floor, mean_decay, spread.mean(), decay[0] - decay[1], spread[0] - spread[1]])


def drift_and_square(
    constants: Tensor, power: Tensor, attraction: Tensor | None, share: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Return a and b², from the line of sight's `attraction` and the `share` of I. None stands for 0."""
    decay, spread = constants[1], constants[2]
    if share is not None:
        decay, spread = decay + constants[3] * share, spread + constants[4] * share
    drift = constants[0] - decay * power
    return drift if attraction is None else drift + attraction, spread * power


def pull_and_share(channel: OUChannel, law: PowerLaw, envelope: Tensor) -> tuple[Tensor, Tensor]:
    """Return E[Σ 2 rate mean X | R] / √R and E[I² | R] / R - 1/2, each [n]. Both are bounded and smooth."""
    if channel.radial:
        return 2 * channel.rate[0] * law.offset.expand_as(envelope), torch.zeros_like(envelope)
    direction, share = conditional_moments(law, envelope)
    return direction @ (2 * channel.rate * channel.mean), share - 0.5


def conditional_moments(law: PowerLaw, envelope: Tensor) -> tuple[Tensor, Tensor]:
    """Return E[(I, Q) | R] / √R as [n, 2] and E[I² | R] / R as [n], with I and Q summed over branches."""
    length = safe_sqrt((law.mean**2).sum()).clamp(min=1e-150)
    if not law.variance.all():
        # At a point start the gain is known.
        unit = law.mean / length
        share = 0.5 + (unit[0] ** 2 - unit[1] ** 2) / 2
        return (math.sqrt(law.branches) * unit).expand(len(envelope), 2), share.expand(len(envelope))
    if law.branches > 1:
        return _tilted_moments(law, envelope)
    first, second = law.variance
    # The closed forms hold on a symmetry that a gradient may break.
    if law.mean.requires_grad or law.variance.requires_grad:
        return _phase_moments(law, envelope)
    if not law.mean.any():
        share = (1 + bessel_ratio(envelope**2 / 4 * (1 / second - 1 / first))) / 2
        return envelope.new_zeros(len(envelope), 2), share
    if math.isclose(first, second, rel_tol=1e-12):
        unit, concentration = law.mean / length, (length * envelope / first).clamp(min=1e-150)
        cosine = bessel_ratio(concentration)
        double_cosine = 1 - 2 * cosine / concentration
        return cosine[:, None] * unit, (1 + double_cosine * (unit[0] ** 2 - unit[1] ** 2)) / 2
    return _phase_moments(law, envelope)


def _phase_moments(law: PowerLaw, envelope: Tensor) -> tuple[Tensor, Tensor]:
    """Average over the phase by the trapezoid rule, with enough nodes for its narrowest peak."""
    sharpness = min(envelope.max().item(), law.reach(8)) / law.variance.min().sqrt().item()
    count = min(_MAX_PHASES, 32 + 4 * ceil(2 * sharpness))
    phase = torch.arange(count, dtype=torch.float64, device=envelope.device) * (2 * math.pi / count)
    unit = torch.stack([phase.cos(), phase.sin()], dim=1)
    linear, quadratic = unit @ (law.mean / law.variance), unit**2 @ (0.5 / law.variance)
    weights = torch.softmax(envelope[:, None] * linear - envelope[:, None] ** 2 * quadratic, dim=1)
    return weights @ unit, weights @ unit[:, 0] ** 2


def _tilted_moments(law: PowerLaw, envelope: Tensor) -> tuple[Tensor, Tensor]:
    """Approximate the condition on R by an exponential tilt with that mean. It only steers, so it adds no bias."""
    envelope = envelope.clamp(min=1e-12)
    shrink = tilt_towards(law, envelope**2)
    mean = shrink * law.mean
    squares = mean**2 + shrink * law.variance
    return law.branches * mean / envelope[:, None], squares[:, 0] / squares.sum(1)


def tilt_towards(law: PowerLaw, power: Tensor) -> Tensor:
    """Return the factors [n, 2] on the means and variances of the law tilted by exp(-λR) to each mean `power`."""
    relative = law.variance / law.variance.max()
    low, high = torch.full_like(power, -70.0), torch.full_like(power, 70.0)
    for _ in range(40):
        middle = (low + high) / 2
        shrink = 1 / (1 - relative + relative * middle.exp()[:, None])
        too_strong = PowerLaw(shrink * law.mean, shrink * law.variance, law.branches).power_mean > power
        low, high = torch.where(too_strong, middle, low), torch.where(too_strong, high, middle)
    return shrink
