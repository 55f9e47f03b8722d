"""Channels whose I and Q are Ornstein–Uhlenbeck processes."""

import math
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from torchfade.channels.base import Channel, arguments_in
from torchfade.channels.power_law import PowerLaw
from torchfade.support import checks
from torchfade.support.numerics import finite, safe_sqrt, scalar
from torchfade.support.units import unit_of

Number = float | Tensor
Pair = Number | Sequence[Number]

MAX_K_FACTOR = 1e6
MIN_Q = 1e-3


def _parts(key: str, value: Any) -> list[Any]:
    """Return one number, or the two of a pair."""
    if getattr(value, "ndim", None) == 0 or isinstance(value, str) or not hasattr(value, "__len__"):
        return [value]
    if len(value) != 2:
        raise ValueError(f"{key} must be a number or an (I, Q) pair, not {len(value)} values.")
    return list(value)


def _pair(key: str, value: Any, **bounds: float) -> Tensor:
    parts = [scalar(key, part, **{"least": -1e100, "most": 1e100, **bounds}) for part in _parts(key, value)]
    return torch.stack([parts[0], parts[-1].to(parts[0].device)])


def _equal(pair: Tensor) -> bool:
    return math.isclose(*pair.tolist(), rel_tol=1e-12)


class OUChannel(Channel):
    """The channel dX = rate (mean - X) dt + diffusion dW, for X = I and X = Q.

    Each of the first four arguments is a number or an (I, Q) pair, and is kept as a float64 tensor of shape [2].
    Tensors that require grad stay attached.

    Args:
        rate: the inverse of the correlation time, in 1/s.
        mean: the line of sight, as an amplitude.
        diffusion: in amplitude per √s.
        start: the gain of every branch at time 0, or None for the stationary law.
        branches: independent copies, joined by maximum-ratio combining.
    """

    def __init__(self, rate: Pair, mean: Pair, diffusion: Pair, start: Pair | None = None, branches: int = 1) -> None:
        recipe = OUChannel, arguments_in(locals())
        self.rate = _pair("rate", rate, above=0, least=1e-100)
        self.mean = _pair("mean", mean)
        self.diffusion = _pair("diffusion", diffusion, above=0, least=1e-100)
        self.start = None if start is None else _pair("start", start)
        self.branches = checks.whole("branches", branches, 1, checks.MAX_BRANCHES)
        self._shared = len(_parts("rate", rate)) == len(_parts("diffusion", diffusion)) == 1
        accelerators = [tensor.device for tensor in self._tensors().values() if tensor.device.type != "cpu"]
        if accelerators:
            vars(self).update(vars(self.to(accelerators[0])))
        self._check_proportions()
        self.recipe = recipe

    def _check_proportions(self) -> None:
        # Paths are float32, which cannot hold scatter far smaller than the gain.
        if self.k_factor > MAX_K_FACTOR * (1 + 1e-9):
            raise ValueError(f"mean gives a K-factor above {MAX_K_FACTOR:g}. Lower mean or raise diffusion.")
        if self.q < MIN_Q * (1 - 1e-9):
            raise ValueError(f"rate and diffusion give a q below {MIN_Q:g}. Bring I and Q closer together.")
        if self.start is not None and (self.start**2).sum() > 1e6 * self.power:
            raise ValueError("start lies more than 60 dB above the channel's power. Check their units.")

    def __repr__(self) -> str:
        start = None if self.start is None else self.start.tolist()
        return (
            f"OUChannel(rate={self.rate.tolist()}, mean={self.mean.tolist()}, diffusion={self.diffusion.tolist()}, "
            f"start={start}, branches={self.branches})"
        )

    @property
    def variance(self) -> Tensor:
        """The stationary variances of I and Q, [2]."""
        return self.diffusion**2 / (2 * self.rate)

    @property
    def q(self) -> Tensor:
        """The weaker component's standard deviation over the stronger one's."""
        return (self.variance.min() / self.variance.max()).sqrt()

    @property
    def correlation_time(self) -> Tensor:
        """The lag at which the slower component's autocorrelation is 1/e."""
        return 1 / self.rate.min()

    @property
    def isotropic(self) -> bool:
        return _equal(self.rate) and _equal(self.diffusion)

    @property
    def family(self) -> str:
        if self.mean.any():
            return "rice" if self.isotropic else "beckmann"
        return "rayleigh" if self.isotropic else "hoyt"

    @property
    def radial(self) -> bool:
        """Whether the envelope alone describes the channel, its gradients included."""
        unshared = not self._shared and (self.rate.requires_grad or self.diffusion.requires_grad)
        # From the stationary law, a break in symmetry has no first-order effect.
        return self.family == "rayleigh" and (self.start is None or not (unshared or self.mean.requires_grad))

    def markov_form(self) -> Self | None:
        # The exact step knows nothing of a subclass's own mean gain.
        return None if self.start is None and self.drifts() else self

    def received(self, square: Tensor) -> Tensor:
        """Return R from the square of the envelope."""
        return square

    def relative_power(self, envelope: Tensor, threshold: Tensor) -> Tensor:
        """Return R over the threshold's power."""
        return (envelope / threshold) ** 2

    def relative_envelope(self, power: Tensor, threshold: Tensor) -> Tensor:
        """Return the envelope over the threshold, at this `relative_power`."""
        return power.sqrt()

    def transition(self, lag: float | Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return (decay, offset, variance), each [..., 2]: X moves to a Gaussian of mean decay X + offset."""
        exponent = -self.rate * (lag[..., None] if isinstance(lag, Tensor) else lag)
        return exponent.exp(), -self.mean * exponent.expm1(), -self.variance * (2 * exponent).expm1()

    def law(self, time: Any = None) -> PowerLaw:
        if time is None:
            return PowerLaw(self.mean, self.variance, self.branches)
        times = finite("time", time, self.device)
        if (times < 0).any():
            raise ValueError("time must be at least 0, where the channel starts.")
        if self.start is None:
            return PowerLaw(self.mean.expand(*times.shape, 2), self.variance.expand(*times.shape, 2), self.branches)
        decay, offset, variance = self.transition(times)
        return PowerLaw(decay * self.start + offset, variance, self.branches)

    def mean_gain(self, times: Tensor) -> Tensor:
        return self.mean.expand(*times.shape, 2) if self.start is None else self.law(times).mean

    def correlation(self, lags: Tensor) -> Tensor:
        return self.transition(lags.abs())[0]

    def power_autocovariance(self, lag: Any, time: Any = None) -> Tensor:
        lags = finite("lag", lag, self.device)
        law = self.law(None if time is None else finite("time", time, self.device) + lags.clamp(max=0))
        decay, offset, _ = self.transition(lags.abs())
        return law.power_covariance(decay * law.mean + offset, decay * law.variance)

    def in_units(self, amplitude: float, time: float) -> Self:
        if not (self.rate.min() * time >= 1e-9 and self.rate.max() * time <= 1e9):
            raise ValueError("window / steps must be within 1e9 times the channel's correlation time. Check units.")
        return self._with(
            rate=self.rate * time,
            mean=self.mean / amplitude,
            diffusion=self.diffusion * math.sqrt(time) / amplitude,
            start=None if self.start is None else self.start / amplitude,
        )


def _rate_and_power(correlation_time: Number, power: Number) -> tuple[Tensor, Tensor]:
    bounds = {"above": 0, "least": 1e-50, "most": 1e50}
    return 1 / scalar("correlation_time", correlation_time, **bounds), scalar("power", power, **bounds)


def rayleigh(
    power: Number = 1.0, correlation_time: Number = 0.02, start: Pair | None = None, branches: int = 1
) -> OUChannel:
    """Return a Rayleigh channel of mean `power` a branch, whose gain decorrelates to 1/e in `correlation_time` s."""
    recipe = rayleigh, arguments_in(locals())
    rate, total = _rate_and_power(correlation_time, power)
    return OUChannel(rate, 0.0, (rate * total).sqrt(), start, branches)._with(unit=unit_of(power), recipe=recipe)


def rice(
    k_factor: Number = 4.0,
    power: Number = 1.0,
    correlation_time: Number = 0.02,
    start: Pair | None = None,
    branches: int = 1,
) -> OUChannel:
    """Return a Rice channel. `k_factor` is linear, and the line of sight lies along I. See `rayleigh`."""
    recipe = rice, arguments_in(locals())
    rate, total = _rate_and_power(correlation_time, power)
    ratio = scalar("k_factor", k_factor, least=0, most=MAX_K_FACTOR)
    if ratio.requires_grad and ratio == 0:
        raise ValueError("k_factor has no computable gradient at exactly 0. Use a small value such as 1e-6.")
    scatter = total / (1 + ratio)
    return OUChannel(rate, (safe_sqrt(ratio * scatter), 0.0), (rate * scatter).sqrt(), start, branches)._with(
        unit=unit_of(power), recipe=recipe
    )


def hoyt(
    q: Number = 0.5, power: Number = 1.0, correlation_time: Number = 0.02, start: Pair | None = None, branches: int = 1
) -> OUChannel:
    """Return a Hoyt (Nakagami-q) channel, in which Q has `q` times the standard deviation of I. See `rayleigh`."""
    recipe = hoyt, arguments_in(locals())
    rate, total = _rate_and_power(correlation_time, power)
    ratio = scalar("q", q, least=MIN_Q, most=1)
    strong = (2 * rate * total / (1 + ratio**2)).sqrt()
    return OUChannel(rate, 0.0, (strong, ratio * strong), start, branches)._with(unit=unit_of(power), recipe=recipe)
