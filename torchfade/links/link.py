"""A channel with a receiver: multipath over a band, correlated antennas, their combining, and shadowing."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchfade.channels.base import Channel, check_channel
from torchfade.channels.doppler import DopplerChannel
from torchfade.channels.forms import GaussianForm
from torchfade.channels.ou import OUChannel
from torchfade.channels.power_law import PowerLaw
from torchfade.channels.receiver import Receiver
from torchfade.links.modes import MAX_SUBBANDS, Modes, array_modes, band_modes, correlation_matrix
from torchfade.links.profiles import Profile, delay_profile
from torchfade.support import checks
from torchfade.support.numerics import ceil, doubles

_ONE_MODE = Modes(np.ones((1, 1)), np.ones(1), np.ones(1))


class Link(Channel):
    """A Doppler channel, or a stationary Rayleigh or Rice one, as a real receiver sees it. It serves as a channel.

    The channel gives the motion, the power and the number of antennas. R is the effective power: that of a flat
    channel which would carry `spectral_efficiency` just as well.

    Args:
        profile: TDL-A to TDL-E, scaled by `delay_spread` (s); or TDLA30, TDLB100, TDLC300, EPA, EVA or ETU.
        delays, powers_db: your own taps, in seconds and in dB, in place of a profile.
        bandwidth: Hz. Without it, or with one tap, the channel is flat.
        subbands: into how many parts the band is cut. By default, enough for the bandwidth and the delay spread.
        spectral_efficiency: the rate that a slot must carry, in bit/s/Hz.
        antenna_correlation: of the gains at the two outermost antennas, by 3GPP's rule; or a matrix.
        combining: "mrc" sums the antennas' powers, and "selection" takes the best antenna in each slot.
        shadowing_db: the deviation of a lognormal factor that is constant over a window.
    """

    def __init__(
        self,
        channel: Channel,
        profile: str | None = None,
        *,
        delay_spread: float | None = None,
        delays: Sequence[float] | None = None,
        powers_db: Sequence[float] | None = None,
        bandwidth: float | None = None,
        subbands: int | None = None,
        spectral_efficiency: float = 1.0,
        antenna_correlation: float | Sequence[Sequence[float]] | Tensor = 0.0,
        combining: str = "mrc",
        shadowing_db: float = 0.0,
    ) -> None:
        self.profile = delay_profile(profile, delay_spread, delays, powers_db)
        self.channel = _with_sight(_circular(channel), self.profile)
        self.branches = self.channel.branches
        self.bandwidth = 0.0 if bandwidth is None else checks.real("bandwidth", bandwidth, least=0, most=1e12)
        self.spectral_efficiency = checks.real("spectral_efficiency", spectral_efficiency, above=0, least=1e-3, most=20)
        self.antenna_correlation = correlation_matrix(antenna_correlation, self.branches)
        self.combining = checks.choice("combining", combining, ("mrc", "selection"))
        self.shadowing_db = checks.real("shadowing_db", shadowing_db, least=0, most=30)
        # A line of sight is one more path, at delay 0.
        paths = np.append(self.profile.delays, 0.0) if self.channel.family == "rice" else self.profile.delays
        self.wideband = bool(self.bandwidth * np.ptp(paths))
        # How many coherence bandwidths the band spans, roughly. With 16 subbands to each, the tail has settled.
        span = self.bandwidth * self.profile.spread(self._k_factor()) * self.wideband
        enough = min(MAX_SUBBANDS, 8 * 2 ** ceil(math.log2(max(1.0, 1.95 * span)))) if self.wideband else 1
        self.subbands = enough if subbands is None else checks.whole("subbands", subbands, 1, MAX_SUBBANDS)
        self._cautions = []
        if self.subbands < max(6 * span, 3 * (span > 0.01)):
            remedy = f"Use {enough} or more." if self.subbands < enough else "Check their units."
            self._cautions.append(
                f"subbands={self.subbands} is too few for this bandwidth and delay spread, so the result is not that "
                f"of the whole band. {remedy}"
            )
            warnings.warn(self._cautions[0], checks.FadeWarning, stacklevel=2)
        independent = np.array_equal(self.antenna_correlation, np.eye(self.branches))
        self._array = None if independent else array_modes(self.antenna_correlation)
        self._band = band_modes(self.profile, self.bandwidth, self.subbands) if self.wideband else None

    def _k_factor(self) -> float:
        form = self.channel.detach().gaussian_form()
        return (form.mean(form.variance.new_zeros(())).square().sum() / form.variance.sum()).item()

    def __repr__(self) -> str:
        return f"Link({self.channel!r}, {self.describe() or 'flat'})"

    def describe(self) -> str:
        parts = (
            []
            if len(self.profile.delays) == 1
            else [f"{self.profile.name} of {1e9 * self.profile.spread(self.profile.k_factor):.3g} ns"]
        )
        if self.wideband:
            parts.append(
                f"{self.bandwidth / 1e6:g} MHz in {self.subbands} subbands at {self.spectral_efficiency:g} bit/s/Hz"
            )
        if self._array is not None:
            parts.append(f"antennas correlated by {self.antenna_correlation[0, -1]:g}")
        parts += ["selection"] * self._selects + [f"{self.shadowing_db:g} dB of shadowing"] * bool(self.shadowing_db)
        return ", ".join(parts)

    @property
    def _selects(self) -> bool:
        return self.combining == "selection" and self.branches > 1

    @property
    def _plain(self) -> bool:
        """Whether the link is just its channel."""
        return self._array is None and not (self.wideband or self._selects or self.shadowing_db)

    def _receiver(self, band: Modes | None) -> Receiver:
        ones, device = np.ones(self.branches), self.device
        array, across = self._array or Modes(ones, ones, ones), band or _ONE_MODE
        return Receiver(
            powers=doubles(np.outer(array.powers, across.powers).ravel(), device),
            sight=doubles(np.outer(array.sight, across.sight).ravel(), device) * (self.channel.family == "rice"),
            antennas=None if self._array is None else doubles(array.shapes.copy(), device),
            band=None if band is None else torch.as_tensor(band.shapes, dtype=torch.complex128, device=device),
            snr=self.needed_snr,
            selection=self._selects,
            shadowing_db=self.shadowing_db,
        )

    def gaussian_form(self) -> GaussianForm:
        return replace(self.channel.gaussian_form(), receiver=self._receiver(self._band))

    def taps(self) -> tuple[list[float], Receiver]:
        delays, powers = self.profile.delays, self.profile.powers
        if self.family == "rice" and delays.min() > 0:
            delays, powers = np.append(0.0, delays), np.append(0.0, powers)
        each = np.eye(len(delays))
        return delays.tolist(), replace(self._receiver(Modes(each, powers, each[delays.argmin()])), band=None)

    def markov_form(self) -> Channel | None:
        return self.channel.markov_form() if self._plain else None

    def law(self, time: Any = None) -> PowerLaw:
        return self._as_channel().law(time)

    def power_autocovariance(self, lag: Any, time: Any = None) -> Tensor:
        return self._as_channel().power_autocovariance(lag, time)

    def crossing_rate(self, threshold: Any = None, *, threshold_db: Any = None) -> Tensor:
        return self._as_channel().crossing_rate(threshold, threshold_db=threshold_db)

    def _as_channel(self) -> Channel:
        if not self._plain:
            raise ValueError(
                "This link's power has no closed-form law. Use fade_statistics for its outage, or simulate."
            )
        return self.channel

    def mean_gain(self, times: Tensor) -> Tensor:
        return self.channel.mean_gain(times)

    def correlation(self, lags: Tensor) -> Tensor:
        return self.channel.correlation(lags)

    def in_units(self, amplitude: float, time: float) -> Self:
        return self._with(channel=self.channel.in_units(amplitude, time))

    def to(self, device: torch.device) -> Self:
        return self._with(channel=self.channel.to(device))

    def detach(self) -> Self:
        return self._with(channel=self.channel.detach())

    def stationary(self) -> Self:
        return self

    def _tensors(self) -> dict[str, Tensor]:
        return self.channel._tensors()

    @property
    def needed_snr(self) -> float:
        return 2**self.spectral_efficiency - 1

    @property
    def markov_taps(self) -> bool:
        return self.channel.markov_taps

    @property
    def has_law(self) -> bool:
        return self._plain

    @property
    def power(self) -> Tensor:
        return self.channel.power

    @property
    def family(self) -> str:
        return self.channel.family

    @property
    def constant(self) -> bool:
        return self.channel.constant

    @property
    def has_spectrum(self) -> bool:
        return self._plain and self.channel.has_spectrum

    @property
    def shape_requires_grad(self) -> bool:
        return self.channel.shape_requires_grad

    @property
    def notes(self) -> tuple[str, ...]:
        notes = []
        if self.shadowing_db:
            notes.append(
                f"With {self.shadowing_db:g} dB of shadowing this is an average over places, which the worst places "
                "dominate. It is not the figure of any one place."
            )
        if len(self.profile.delays) > 1 and not self.bandwidth:
            notes.append("No bandwidth is given, so the taps add up to a flat channel.")
        return tuple(notes)

    @property
    def cautions(self) -> tuple[str, ...]:
        return (*self.channel.cautions, *self._cautions)


def _circular(channel: Any) -> Channel:
    if isinstance(check_channel(channel), Link):
        raise ValueError("channel is a Link already. Give all of a link's arguments to one Link.")
    form = channel.gaussian_form()
    lag = form.variance.new_ones(1) * (channel.correlation_time if isinstance(channel, OUChannel) else 0)
    if form.pinned:
        raise ValueError("A link needs a stationary channel. Leave start out.")
    if not all(math.isclose(*pair.tolist(), rel_tol=1e-9) for pair in (form.variance, form.correlation(lag)[0])):
        raise ValueError(
            f"A link needs I and Q to be alike, and a {channel.family.title()} channel's are not. Use a Doppler, "
            "Rayleigh or Rice channel."
        )
    return channel


def _with_sight(channel: Channel, profile: Profile) -> Channel:
    """Return the channel with the profile's own line of sight, if it has one."""
    if not profile.k_factor:
        return channel
    if channel.family == "rice":
        raise ValueError(
            f"profile={profile.name} brings its own line of sight, and the channel has one too. Set k_factor=0, or "
            "take a profile without one, such as TDL-C."
        )
    scatter = 1 / (1 + profile.k_factor)
    sight = (channel.power * (1 - scatter)).sqrt()
    if isinstance(channel, OUChannel):
        return channel._with(mean=torch.stack([sight, 0 * sight]), diffusion=channel.diffusion * math.sqrt(scatter))
    if not (isinstance(channel, DopplerChannel) and channel.has_spectrum):
        raise ValueError(f"profile={profile.name} turns its line of sight by max_doppler. Give that, and a spectrum.")
    turning = profile.los_doppler * channel.max_doppler
    return channel._with(line_of_sight=sight, scatter=channel.scatter * scatter, los_doppler=turning)
