"""The channel of a moving receiver: a stationary Gaussian gain with a Doppler spectrum, plus a line of sight."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchfade.channels.base import Channel, arguments_in, refuse_gradients
from torchfade.channels.bessel import log_scaled_bessel
from torchfade.channels.forms import GaussianForm
from torchfade.channels.ou import MAX_K_FACTOR, Number
from torchfade.channels.power_law import PowerLaw
from torchfade.channels.spectra import SPECTRA, Lines
from torchfade.channels.tabulated import Tabulated
from torchfade.support import checks
from torchfade.support.devices import CPU, require_memory
from torchfade.support.numerics import doubles, finite, gauss_legendre, safe_sqrt, scalar
from torchfade.support.units import unit_of
from torchfade.support.warning import warn

SPEED_OF_LIGHT = 299_792_458.0
Correlation = Callable[[Tensor], Any]


def _frequency(key: str, value: Any, least: float = 0.0) -> float:
    return checks.real(key, value, least=least, most=1e15)


def _doppler(max_doppler: Any, speed: Any, carrier_frequency: Any) -> float:
    if speed is None and carrier_frequency is None:
        return _frequency("max_doppler", 50.0 if max_doppler is None else max_doppler)
    if max_doppler is not None:
        raise ValueError("max_doppler is set beside speed or carrier_frequency. Give it, or the other two.")
    metres_a_second = None if speed is None else _frequency("speed", speed)
    if metres_a_second is None or carrier_frequency is None:
        raise ValueError("speed (m/s) and carrier_frequency (Hz) go together. Give both, or max_doppler.")
    return metres_a_second * checks.real("carrier_frequency", carrier_frequency, above=0) / SPEED_OF_LIGHT


class DopplerChannel(Channel):
    """Scatter with a Doppler spectrum, and a line of sight that starts along I and turns at `los_doppler`.

    Args:
        max_doppler: Hz, 50 by default. Or give `speed` (m/s) and `carrier_frequency` (Hz).
        k_factor: the power of the line of sight over that of the scatter, linear.
        power: the mean power of one branch.
        spectrum: "clarke", "flat" (up to `max_doppler`), or "gaussian" (of deviation `max_doppler` / √2).
        autocorrelation: in place of a spectrum, the scatter's real autocorrelation, 1 at lag 0. It is a function of a
            float64 tensor of lags in seconds, or a list of values `lag_step` seconds apart.
        los_doppler: the Doppler shift of the line of sight, in Hz.
        branches: independent copies, joined by maximum-ratio combining.
    """

    def __init__(
        self,
        max_doppler: float | None = None,
        k_factor: Number = 0.0,
        power: Number = 1.0,
        *,
        speed: float | None = None,
        carrier_frequency: float | None = None,
        spectrum: str = "clarke",
        autocorrelation: Correlation | Sequence[float] | None = None,
        lag_step: float | None = None,
        los_doppler: float = 0.0,
        branches: int = 1,
    ) -> None:
        arguments = arguments_in(locals())
        refuse_gradients(**{name: each for name, each in arguments.items() if name not in ("power", "k_factor")})
        self.max_doppler = _doppler(max_doppler, speed, carrier_frequency)
        self._cautions: tuple[str, ...] = ()
        if carrier_frequency is not None and (carrier := checks.real("carrier_frequency", carrier_frequency)) < 1e4:
            meant = f"{carrier:g}{'GHz' if carrier < 300 else 'MHz'}"
            self._cautions = (
                f"carrier_frequency={carrier:g} is in Hz, which no radio link uses. Did you mean {meant}?",
            )
            warn(self._cautions[0])
        self.los_doppler = _frequency("los_doppler", los_doppler, least=-1e15)
        self.spectrum = checks.choice("spectrum", spectrum, SPECTRA)
        self.branches = checks.whole("branches", branches, 1, checks.MAX_BRANCHES)
        total = scalar("power", power, above=0, least=1e-50, most=1e50)
        ratio = scalar("k_factor", k_factor, least=0, most=MAX_K_FACTOR).to(total.device)
        self.line_of_sight, self.scatter = safe_sqrt(total * ratio / (1 + ratio)), total / (1 + ratio)
        self._k_requires_grad, self.unit = ratio.requires_grad, unit_of(power)
        self._own: Correlation | None = None
        self._time_unit = 1.0
        if autocorrelation is not None:
            if max_doppler is not None or speed is not None or spectrum != "clarke":
                raise ValueError("autocorrelation takes the place of max_doppler, speed and spectrum. Leave them out.")
            self._own = autocorrelation if callable(autocorrelation) else Tabulated(autocorrelation, lag_step)
            if abs((at_zero := self.correlation(doubles([0.0], CPU))[0, 0].item()) - 1) > 1e-6:
                raise ValueError(f"autocorrelation must be 1 at lag 0, not {at_zero:g}. Divide it by that value.")
        self.recipe = DopplerChannel, arguments

    def __repr__(self) -> str:
        motion = "autocorrelation=..." if self._own else f"max_doppler={self.max_doppler}, spectrum={self.spectrum!r}"
        return (
            f"DopplerChannel({motion}, k_factor={self.k_factor.item()}, power={self.power.item()}, "
            f"los_doppler={self.los_doppler}, branches={self.branches})"
        )

    @property
    def has_spectrum(self) -> bool:
        """Whether the scatter has one of the named spectra, not the user's own autocorrelation."""
        return self._own is None

    @property
    def shape_requires_grad(self) -> bool:
        return self._k_requires_grad and self.requires_grad

    @property
    def cautions(self) -> tuple[str, ...]:
        return (*super().cautions, *self._cautions)

    def doubts(self, level: float) -> list[str]:
        return (
            self._own.doubts(self._time_unit, level / self.scatter.item()) if isinstance(self._own, Tabulated) else []
        )

    @property
    def constant(self) -> bool:
        """Whether the power never changes."""
        frozen = self.has_spectrum and self.max_doppler == 0 and (self.los_doppler == 0 or self.family == "rayleigh")
        return frozen and not self.drifts()

    def law(self, time: Any = None) -> PowerLaw:
        shape = () if time is None else finite("time", time, self.device).shape
        mean = torch.stack([self.line_of_sight, torch.zeros_like(self.line_of_sight)])
        return PowerLaw(mean.expand(*shape, 2), (self.scatter / 2).expand(*shape, 2), self.branches)

    def mean_gain(self, times: Tensor) -> Tensor:
        phase = 2 * math.pi * self.los_doppler * times
        return self.line_of_sight * torch.stack([phase.cos(), phase.sin()], dim=-1)

    def correlation(self, lags: Tensor) -> Tensor:
        flat = lags.detach().abs().reshape(-1).cpu()
        if self._own is None:
            values = SPECTRA[self.spectrum].autocorrelation(2 * math.pi * self.max_doppler * flat.numpy())
        else:
            values = self._own(flat * self._time_unit)
            values = values.detach().cpu().numpy() if isinstance(values, Tensor) else np.asarray(values)
            if values.shape != flat.shape or values.dtype.kind not in "fiu" or not np.isfinite(values).all():
                raise ValueError("autocorrelation must return one finite, real value for each lag that it is given.")
        return doubles(values, lags.device).reshape(*lags.shape, 1).expand(*lags.shape, 2)

    def gaussian_form(self) -> GaussianForm:
        form = super().gaussian_form()
        return replace(form, lines=self._lines, frequency=self._frequencies) if self.has_spectrum else form

    def _frequencies(self, uniform: Tensor) -> Tensor:
        return self.max_doppler * SPECTRA[self.spectrum].frequency(uniform)

    def _lines(self, lags: float) -> Lines:
        span = 2 * math.pi * self.max_doppler * lags
        require_memory(2000 * span, self.device, "The Doppler spectrum", "Shorten the window or lower max_doppler.")
        frequencies, powers = SPECTRA[self.spectrum].lines(span)
        return frequencies * self.max_doppler, powers

    def crossing_rate(self, threshold: Any = None, *, threshold_db: Any = None) -> Tensor:
        """Return Rice's level-crossing rate: fades a second in continuous time."""
        if not self.has_spectrum:
            raise ValueError("autocorrelation gives no crossing rate in continuous time. Use fade_statistics.")
        level, law = self.envelope_level(threshold, threshold_db), self.law()
        spread = 2 * math.pi * self.max_doppler * (SPECTRA[self.spectrum].mean_square * law.variance[0]).sqrt()
        # A turning line of sight moves the envelope too, by the sine of the gain's angle to it.
        concentration = law.offset * level / law.variance[0]
        unit, weights = gauss_legendre(48 + int(4 * concentration.sqrt().item()), self.device)
        cosine, sine = (unit * math.pi / 2).cos(), (unit * math.pi / 2).sin()
        odds = (2 * self.branches - 2) * cosine.log() + concentration * cosine + weights.log()
        shares = torch.softmax(odds + log_scaled_bessel(self.branches - 1.5, concentration * cosine), dim=0)
        speed = 2 * math.pi * abs(self.los_doppler) * law.offset * sine
        ratio = speed / (math.sqrt(2) * spread.clamp(min=1e-150))
        mean_speed = spread * math.sqrt(2 / math.pi) * (-(ratio**2)).exp() + speed * ratio.erf()
        return law.envelope_density(level) * (shares @ mean_speed) / 2

    def mean_fade_length(self, threshold: Any = None, *, threshold_db: Any = None) -> Tensor:
        """Return the mean length of a fade in continuous time, in seconds."""
        level = self.envelope_level(threshold, threshold_db)
        return self.outage_probability(level) / self.crossing_rate(level)

    def in_units(self, amplitude: float, time: float) -> Self:
        return self._with(
            line_of_sight=self.line_of_sight / amplitude,
            scatter=self.scatter / amplitude**2,
            max_doppler=self.max_doppler * time,
            los_doppler=self.los_doppler * time,
            _time_unit=self._time_unit * time,
        )
