"""A link: a fading channel with a band, arrays of antennas, interferers, a receiver and a modem."""

import math
import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchfade.channels.base import Channel, arguments_in, refuse_gradients
from torchfade.channels.forms import GaussianForm, Source
from torchfade.channels.gains import Layout
from torchfade.channels.loss_curve import LossCurve
from torchfade.channels.power_law import PowerLaw
from torchfade.channels.stationarity import LONG_RUN
from torchfade.channels.steady import Steady
from torchfade.links.array import Array
from torchfade.links.band import Band, subband_frequencies
from torchfade.links.error_curve import ErrorCurve
from torchfade.links.fading import check_single, circular, with_profiles_sight
from torchfade.links.losses import LossRule
from torchfade.links.modem import RATE, Modem
from torchfade.links.modes import Modes
from torchfade.links.profiles import delay_profile
from torchfade.links.radio import Radio
from torchfade.links.receivers import Receiver
from torchfade.links.reception import LinkReception
from torchfade.links.steady import received
from torchfade.support import checks
from torchfade.support.numerics import doubles
from torchfade.support.warning import warn

Correlation = complex | Sequence[complex] | Sequence[Sequence[complex]] | Tensor


def _of_channel(name: str) -> Any:
    return property(lambda link: getattr(link.channel, name), doc="That of the link's channel.")


class Link(Channel):
    """A Doppler channel, or a stationary Rayleigh or Rice one, as a real receiver sees it. It serves as a channel.

    Nakagami, lognormal and rain fading take the keys of the modem only. A steady channel adds repeats and antennas.

    The channel gives the motion, the power and the number of receive antennas. R is the effective power: that of a
    flat channel with one antenna on which the packet would do just as well.

    Args:
        profile: TDL-A to TDL-E, scaled by `delay_spread` (s); or one with fixed delays, such as TDLC300 or EVA.
        delays, powers_db: your own taps, in seconds and in dB, in place of a profile.
        bandwidth: Hz. Without it, or with one tap, the channel is flat.
        subbands: into how many parts the band is cut. By default, so many that they stand for the whole band.
        spectral_efficiency: the rate of one transmission, in bit/s/Hz.
        antenna_correlation: of the gains at the two outermost antennas, by 3GPP's rule; or a Hermitian matrix.
        combining: "mrc", "mmse", "selection" of the best antenna in each slot, or a `Receiver`.
        shadowing_db: the deviation of a lognormal factor on the signal, which is constant over a window.
        modulation: "qpsk", "16qam", "64qam" or "256qam". Or `mcs` and `mcs_table` (1 to 3) of 3GPP TS 38.214.
        packet_bits: a packet's size, for the best code of that length.
        error_curve: the modem's block error rate on a steady channel: pairs of (dB, rate), or a file of them.
        loss: a `LossRule` in place of those two. With none of the three, a slot is lost if it cannot carry the rate.
        transmissions, transmission_interval, harq: a packet's copies, the seconds between them, and how they are
            joined: "chase", "incremental" or "none".
        transmit_antennas, transmit_correlation, transmit_scheme: "diversity", "beamforming" or "multiplexing".
        feedback_delay: the age of the beam, in seconds.
        interferers_db: each interferer's mean power over the noise, at one receive antenna.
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
        spectral_efficiency: float = RATE,
        antenna_correlation: Correlation = 0.0,
        combining: str | Receiver = "mrc",
        shadowing_db: float = 0.0,
        modulation: str | None = None,
        mcs: int | None = None,
        mcs_table: int = 1,
        packet_bits: int | None = None,
        error_curve: Sequence[Sequence[float]] | str | os.PathLike | None = None,
        loss: LossRule | None = None,
        transmissions: int = 1,
        transmission_interval: float | None = None,
        harq: str = "chase",
        transmit_antennas: int = 1,
        transmit_correlation: Correlation = 0.0,
        transmit_scheme: str = "diversity",
        feedback_delay: float = 0.0,
        interferers_db: Sequence[float] | float | None = None,
    ) -> None:
        arguments = arguments_in(locals())
        check_single(channel)
        refuse_gradients(**arguments)
        self.profile = delay_profile(profile, delay_spread, delays, powers_db)
        if (bare := channel.axis) and len(self.profile.delays) > 1:
            channel.gaussian_form()
        self.channel = channel if bare else with_profiles_sight(circular(channel), self.profile)
        self.branches, self.time_unit = self.channel.branches, 1.0
        self.shadowing_db = checks.real("shadowing_db", shadowing_db, least=0, most=30)
        self.array = Array(self.branches, antenna_correlation, "antenna_correlation", "branches")
        rules, repeats = (packet_bits, error_curve, loss), (transmissions, transmission_interval, harq)
        self.modem = Modem(spectral_efficiency, modulation, mcs, mcs_table, *rules, *repeats)
        sending = (transmit_antennas, transmit_correlation, transmit_scheme, feedback_delay)
        self.radio = Radio(*sending, interferers_db, combining, self.modem)
        if transmit_scheme == "multiplexing":
            self.modem = self.modem.changed(streams=min(self.branches, self.radio.senders.antennas))
        fades = (self.radio.diversity(self.array), self.modem.snr, self.modem.information)
        self.band = Band(self.profile, bandwidth, subbands, self.channel.k_factor.item(), *fades)
        self.bandwidth, self.subbands, self.wideband = self.band.bandwidth, self.band.subbands, self.band.wide
        self.spectral_efficiency, self.combining = self.modem.rate, combining
        self.antenna_correlation = self.array.correlation
        if isinstance(channel, Steady):
            self._check_steady()
            self.channel = self._with_modem(self.modem).channel
        elif bare and not self._flat:
            raise ValueError(
                f"A {self.family} channel has no phase, so its link is flat: it takes a rate or a modem, and "
                "no correlation, selection, shadowing, repeats, transmit antennas or interferers. For those, use a "
                "Doppler, Rayleigh or Rice channel."
            )
        self.arguments = arguments
        warn(*self.band.cautions)

    def _check_steady(self) -> None:
        if (
            len(self.radio.interferers)
            or self.shadowing_db
            or not self.array.independent
            or not self.radio.senders.independent
        ):
            raise ValueError(
                "Nothing fades on a steady channel, so its link takes no interferers, shadowing or correlation. For "
                "those, use a Doppler channel with a large k_factor."
            )

    def _with_modem(self, modem: Modem) -> Self:
        """A steady channel takes all of the link into its own R, so it changes with the modem."""
        channel = self.channel
        if isinstance(channel, Steady):
            channel = received(channel, self._reception(modem), self.radio.senders.antennas)
        return self._with(modem=modem, channel=channel)

    def _argument_names(self) -> set[str]:
        return {*self.arguments, *self.channel._argument_names()} if "arguments" in vars(self) else set()

    power, family, k_factor = map(_of_channel, ("power", "family", "k_factor"))
    markov_taps, shape_requires_grad = map(_of_channel, ("markov_taps", "shape_requires_grad"))
    origin, unit, axis, has_gain = map(_of_channel, ("origin", "unit", "axis", "has_gain"))

    def __repr__(self) -> str:
        return f"Link({self.channel!r}, {self.describe() or 'flat'})"

    def describe(self) -> str:
        profile, parts = self.profile, []
        if len(profile.delays) > 1:
            parts.append(f"{profile.name} of {1e9 * profile.spread(profile.k_factor):.3g} ns")
        if self.wideband:
            parts.append(f"{self.bandwidth / 1e6:g} MHz in {self.subbands} subbands at {self.modem.rate:.4g} bit/s/Hz")
        if not self.array.independent:
            parts.append(f"antennas correlated by {self.antenna_correlation[0, -1]:.6g}")
        parts += [*self.radio.describe(), *self.modem.describe()]
        return ", ".join(parts + [f"{self.shadowing_db:g} dB of shadowing"] * bool(self.shadowing_db))

    def around(self, channel: Channel) -> "Link":
        return Link(**{**self.arguments, "channel": channel})

    def changed(self, **arguments: Any) -> "Link":
        own = {name: arguments.pop(name) for name in list(arguments) if name in self.arguments}
        channel = self.arguments["channel"]
        return Link(**{**self.arguments, "channel": channel.changed(**arguments) if arguments else channel, **own})

    def measured_only(self) -> Self | None:
        rule = self.modem.rule
        return (
            self._with_modem(self.modem.changed(curve=rule.measured_part())) if isinstance(rule, ErrorCurve) else None
        )

    def fewer_copies(self) -> list[tuple[float, Channel]]:
        step = self.modem.interval / self.time_unit
        return [
            (sent * step, self._with_modem(self.modem.changed(copies=sent))) for sent in range(1, self.modem.copies)
        ]

    @property
    def loss_floor(self) -> float:
        return self.modem.curve.floor**self.modem.decoding_noise if self.modem.curve else 0.0

    @property
    def constant(self) -> bool:
        return self.channel.constant and self.modem.curve is None

    def _reception(self, modem: Modem) -> LinkReception:
        radio, flat = self.radio, not self.wideband
        alone, receiver = not len(radio.interferers), radio.receiver_for(self.branches)
        return LinkReception(receiver, modem, radio.senders.antennas, radio.beam_delay, alone, flat, self.time_unit)

    def _modes(self, *all_modes: Modes) -> dict[str, Any]:
        """Return the fields of a source whose modes are those of an array, of senders and of a band."""
        shapes, powers, lines_of_sight = zip(*all_modes, strict=True)
        matrices = [
            None if each is None else torch.as_tensor(each.astype(complex), device=self.device) for each in shapes
        ]
        power, line_of_sight = (
            doubles(np.einsum("i,j,k->ijk", *parts).ravel(), self.device) for parts in (powers, lines_of_sight)
        )
        layout = Layout((len(powers[0]), len(powers[1]), len(powers[2])), *matrices)
        return {
            "powers": power,
            "line_of_sight": line_of_sight * (self.family == "rice" or self.drifts()),
            "layout": layout,
        }

    def gaussian_form(self) -> GaussianForm:
        return self._form(self.band.modes)

    def _form(self, band: Modes) -> GaussianForm:
        form = self.channel.gaussian_form()
        interferers: tuple[Source, ...] = ()
        arrays = [self.array.modes, self.radio.senders.modes]
        if len(powers := self.radio.interferers):
            if self.family == "rice":
                arrays = [self.array.aimed_modes, self.radio.senders.aimed_modes]
            modes = self._modes(arrays[0], Modes(None, powers, 0 * powers), band)
            # Their powers are given over the noise, whatever the signal's unit.
            unit_power = torch.full_like(form.variance.detach(), 0.5)
            interferers = (Source(form.mean, form.correlation, unit_power, **modes, lines=form.lines),)
        modes = self._modes(*arrays, band)
        reception = self._reception(self.modem)
        return replace(form, **modes, reception=reception, interferers=interferers, shadowing_db=self.shadowing_db)

    def taps(self) -> tuple[list[float], GaussianForm]:
        delays, powers = self.profile.delays, self.profile.powers
        if self.family == "rice" and delays.min() > 0:
            delays, powers = np.append(0.0, delays), np.append(0.0, powers)
        taps = Modes(None, powers, np.eye(len(delays))[delays.argmin()])
        return delays.tolist(), self._form(taps)

    def subband_phases(self, delays: Sequence[float]) -> np.ndarray:
        frequencies = subband_frequencies(self.bandwidth, self.subbands) if self.wideband else np.zeros(1)
        return np.exp(-2j * math.pi * np.outer(frequencies, delays))

    @property
    def _flat(self) -> bool:
        """Whether the link is just its channel and a loss rule."""
        return self.array.independent and not self.shadowing_db and self._reception(self.modem.changed(curve=None)).sums

    @property
    def has_law(self) -> bool:
        return isinstance(self.channel, Steady) or (self._flat and self.modem.curve is None)

    def markov_form(self) -> Channel | None:
        return self.channel.markov_form() if self.has_law else None

    def markov_losses(self) -> tuple[Channel | None, LossCurve | None]:
        if self.has_law:
            return self.markov_form(), None
        return self.channel.markov_form() if self._flat else None, self.modem.curve

    def law(self, time: Any = None) -> PowerLaw:
        return self._as_channel().law(time)

    def power_autocovariance(self, lag: Any, time: Any = None) -> Tensor:
        return self._as_channel().power_autocovariance(lag, time)

    def crossing_rate(self, threshold: Any = None, *, threshold_db: Any = None) -> Tensor:
        return self._as_channel().crossing_rate(threshold, threshold_db=threshold_db)

    def _as_channel(self) -> Channel:
        if not self.has_law:
            raise ValueError(
                "This link's power has no closed-form law. Use fade_statistics for its outage, or simulate."
            )
        return self.channel

    def mean_gain(self, times: Tensor) -> Tensor:
        return self.channel.mean_gain(times)

    def correlation(self, lags: Tensor) -> Tensor:
        return self.channel.correlation(lags)

    def in_units(self, amplitude: float, time: float) -> Self:
        return self._with(channel=self.channel.in_units(amplitude, time), time_unit=self.time_unit * time)

    def check_slot(self, slot: float) -> None:
        modem = self.modem
        if (last := (modem.copies - 1) * modem.interval) > slot * (1 - 1e-9):
            raise ValueError(
                f"transmissions={modem.copies} overrun the slot of {slot:g} s: the last would start at {last:g} s. "
                "Shorten transmission_interval, or lengthen slot."
            )

    def to(self, device: torch.device) -> Self:
        return self._with(channel=self.channel.to(device))

    def detach(self) -> Self:
        return self._with(channel=self.channel.detach())

    def drifts(self, slots: int = LONG_RUN) -> bool:
        return self.channel.drifts(slots)

    def _tensors(self) -> dict[str, Tensor]:
        return self.channel._tensors()

    @property
    def needed_snr(self) -> float:
        return self.modem.snr

    @property
    def has_spectrum(self) -> bool:
        return self.has_law and self.channel.has_spectrum

    @property
    def notes(self) -> tuple[str, ...]:
        parts = (self.channel, self.band, self.radio, self.modem)
        return tuple(note for part in parts for note in part.notes)

    @property
    def cautions(self) -> tuple[str, ...]:
        return (*self.channel.cautions, *self.band.cautions)

    def doubts(self, level: float) -> list[str]:
        lines = [line for part in (self.channel, self.array, self.radio.senders) for line in part.doubts(level)]
        return lines + self.modem.overflow(self.bandwidth, self.time_unit)
