"""The keys of each channel, and of a link over it. Nothing here imports torch."""

import dataclasses
from dataclasses import dataclass
from typing import Any

from omegaconf import MISSING

from torchfade.methods import registry


def key(default: Any, text: str) -> Any:
    return dataclasses.field(default=default, metadata={"help": text})


@dataclass
class ChannelConfig:
    kind: str = MISSING
    branches: int = "${branches}"  # type: ignore[assignment]

    def described(self) -> dict[str, Any]:
        """Return the keys for a title, in which None hides one."""
        return dataclasses.asdict(self)

    def ccdf_method(self) -> str:
        """Return the command's method for a CCDF: the paper's, where it serves."""
        return "is"


@dataclass
class RayleighConfig(ChannelConfig):
    kind: str = "rayleigh"
    power: Any = key(1.0, "mean power of one branch; linear, or as -60dBm")
    correlation_time: float = key(0.02, "seconds for the gain to decorrelate to 1/e")
    start: Any = key(None, "[I,Q] at time 0; null for the stationary law")


@dataclass
class RiceConfig(RayleighConfig):
    kind: str = "rice"
    k_factor: float = key(4.0, "line-of-sight power over scattered power, linear")


@dataclass
class HoytConfig(RayleighConfig):
    kind: str = "hoyt"
    q: float = key(0.5, "standard deviation of Q over that of I")


@dataclass
class OUConfig(ChannelConfig):
    kind: str = "ou"
    rate: Any = key(50.0, "1/s; this and the next two are a number or [I,Q]")
    mean: Any = key(0.0, "the line of sight")
    diffusion: Any = key(50**0.5, "amplitude per root second")
    start: Any = key(None, "[I,Q] at time 0; null for the stationary law")


@dataclass
class DopplerConfig(ChannelConfig):
    kind: str = "doppler"
    max_doppler: float | None = key(None, "Hz; 50 unless it, or the next two, are given")
    speed: float | None = key(None, "m/s")
    carrier_frequency: float | None = key(None, "Hz")
    k_factor: float = key(0.0, "line-of-sight power over scattered power, linear")
    los_doppler: float = key(0.0, "Doppler shift of the line of sight, Hz")
    power: Any = key(1.0, "mean power of one branch; linear, or as -60dBm")
    spectrum: str = key("clarke", "clarke, flat or gaussian")
    autocorrelation: Any = key(None, "your own, in place of a spectrum: [1,0.9,...]")
    lag_step: float | None = key(None, "seconds between the values of autocorrelation")

    def described(self) -> dict[str, Any]:
        shown = {**super().described(), "los_doppler": self.los_doppler or None}
        if self.autocorrelation is not None:
            return {**shown, "autocorrelation": "own", "spectrum": None}
        return {**shown, "max_doppler": 50.0} if self.speed is None and self.max_doppler is None else shown

    def ccdf_method(self) -> str:
        return registry.AUTO


@dataclass
class NakagamiConfig(ChannelConfig):
    kind: str = "nakagami"
    m: float = key(1.5, "the shape of the power's gamma law, from 0.5; 1 is Rayleigh")
    correlation_time: float = key(0.02, "seconds, as for rayleigh")
    power: Any = key(1.0, "mean power of one branch; linear, or as -60dBm")


@dataclass
class LognormalConfig(ChannelConfig):
    kind: str = "lognormal"
    deviation_db: float = key(4.0, "of the level")
    correlation_time: float = key(2.0, "seconds for the level to decorrelate to 1/e")
    power: Any = key(1.0, "the median; linear, or as -60dBm")


@dataclass
class RainConfig(ChannelConfig):
    kind: str = "rain"
    attenuation_db: Any = key(None, "the site's attenuations: [24,9.5,2.6]")
    percents: Any = key(None, "the percentages of the time that exceed them: [0.01,0.1,1]")
    rain_probability: float | None = key(None, "the fraction of the time with rain")
    latitude: float | None = key(None, "degrees north; this and the next three replace those, with the extra rain")
    longitude: float | None = key(None, "degrees east")
    frequency: float | None = key(None, "Hz")
    elevation: float | None = key(None, "degrees")
    correlation_time: float = key(5000.0, "seconds")
    power: Any = key(1.0, "under a clear sky; linear, or as -60dBm")

    def described(self) -> dict[str, Any]:
        return {**super().described(), "power": None if self.power == 1 else self.power}

    def ccdf_method(self) -> str:
        return registry.AUTO


@dataclass
class SteadyConfig(ChannelConfig):
    kind: str = "steady"
    power: Any = key(1.0, "of one branch, which does not fade; linear, or as -60dBm")

    def ccdf_method(self) -> str:
        return registry.AUTO


CHANNELS: dict[str, type] = {
    "rayleigh": RayleighConfig,
    "rice": RiceConfig,
    "hoyt": HoytConfig,
    "ou": OUConfig,
    "doppler": DopplerConfig,
    "nakagami": NakagamiConfig,
    "lognormal": LognormalConfig,
    "rain": RainConfig,
    "steady": SteadyConfig,
}


@dataclass
class LinkConfig:
    profile: str | None = key(
        None, "TDL-A to -E, TDLA10, TDLA30, TDLB100, TDLC60, TDLC300, TDLD10, TDLD30, EPA, EVA, ETU"
    )
    delay_spread: float | None = key(None, "seconds; scales TDL-A to TDL-E")
    delays: Any = key(None, "your own taps, in place of a profile: [0,50e-9] seconds")
    powers_db: Any = key(None, "their powers: [0,-3]")
    bandwidth: float | None = key(None, "Hz; without it the channel is flat")
    subbands: int | None = key(None, "parts of the band; null for enough")
    spectral_efficiency: float = key(1.0, "bit/s/Hz that a slot must carry")
    antenna_correlation: Any = key(0.0, "of the outermost antennas, by 3GPP's rule; or a matrix")
    combining: str = key("mrc", "mrc, mmse or selection")
    shadowing_db: float = key(0.0, "deviation of lognormal shadowing")
    modulation: str | None = key(None, "qpsk, 16qam, 64qam or 256qam; null for Shannon's bound")
    mcs: int | None = key(None, "a 5G MCS, in place of modulation and spectral_efficiency")
    mcs_table: int = key(1, "its table: 1, 2 or 3")
    packet_bits: int | None = key(None, "a packet's size, for the best code of that length")
    error_curve: Any = key(None, "or the modem's block error rate: a CSV file, or [[dB,rate],...]")
    transmissions: int = key(1, "copies of each packet")
    transmission_interval: float | None = key(None, "seconds between them")
    harq: str = key("chase", "how they are joined: chase, incremental or none")
    transmit_antennas: int = key(1, "which share the power")
    transmit_correlation: Any = key(0.0, "as antenna_correlation")
    transmit_scheme: str = key("diversity", "diversity, beamforming or multiplexing")
    feedback_delay: float = key(0.0, "the age of the beam, in seconds")
    interferers_db: Any = key(None, "each interferer's power over the noise: [10,3]")
