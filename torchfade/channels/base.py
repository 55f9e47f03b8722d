"""What all channels have in common."""

import abc
import copy
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchfade.channels.forms import GaussianForm
from torchfade.channels.gains import Layout
from torchfade.channels.loss_curve import LossCurve
from torchfade.channels.power_law import PowerLaw
from torchfade.channels.stationarity import LONG_RUN, mean_drifts
from torchfade.support import checks
from torchfade.support.numerics import finite, scalar
from torchfade.support.units import ABSOLUTE_DB, absolute_level

DEFAULT_THRESHOLD_DB = -10.0


class Channel(abc.ABC):
    """A Gaussian complex gain I + jQ on each of `branches` independent branches. R is the sum of their powers.

    Times are in seconds, or in any unit used throughout. A `time` of None means the stationary law.
    """

    branches: int
    start: Tensor | None = None
    unit: str | None = None  # "dBm" if the power is known to be in mW, and "dBW" if in W.
    shadowing_db = 0.0
    has_gain = True  # Whether it has one complex gain to draw.
    recipe: tuple[Callable[..., Any], dict[str, Any]] | None = None  # What made it, and from which arguments.
    origin: Any = None  # The `Origin` of a fitted channel.

    def __setattr__(self, name: str, value: Any) -> None:
        # A user's subclass is free to keep what it likes under these names.
        if is_built_in(type(self)) and name in self._argument_names():
            raise AttributeError(
                f"{name} cannot be set once a channel or link is made. Use changed({name}=...) for a new one."
            )
        super().__setattr__(name, value)

    def _argument_names(self) -> set[str]:
        """Return what `changed` takes. It is empty until the channel is made."""
        return set(self.recipe[1]) if self.recipe else set()

    @abc.abstractmethod
    def law(self, time: Any = None) -> PowerLaw:
        """Return the law of the gain at `time`."""

    @abc.abstractmethod
    def mean_gain(self, times: Tensor) -> Tensor:
        """Return the mean of (I, Q), [..., 2]."""

    @abc.abstractmethod
    def correlation(self, lags: Tensor) -> Tensor:
        """Return the stationary autocorrelation of (I, Q) about their means, [..., 2]."""

    @abc.abstractmethod
    def in_units(self, amplitude: float, time: float) -> Self:
        """Return the same channel with gains in units of `amplitude` and times in units of `time`."""

    def markov_form(self) -> "Channel | None":
        """Return the channel as one with an exact step and a projection onto R, if it has them."""
        return None

    def on_axis(self, threshold: Tensor) -> "tuple[Channel, Tensor]":
        """Return a Markov form and a threshold, in the envelope in which its paths are stepped."""
        return self, threshold

    @property
    def axis(self) -> "Channel | None":
        """The fading, if it is a diffusion on one axis. It then has no Gaussian form."""
        return None

    def markov_losses(self) -> "tuple[Channel | None, LossCurve | None]":
        """Return the Markov form under a loss rule, if the power alone sets the chance of a loss, and that rule."""
        return self.markov_form(), None

    def gaussian_form(self) -> GaussianForm:
        """Return the channel as independent Gaussian modes and a receiver."""
        ones = torch.ones(self.branches, dtype=torch.float64, device=self.device)
        modes = (ones, ones, Layout((self.branches, 1, 1)))
        return GaussianForm(self.mean_gain, self.correlation, self.law().variance, *modes, self.start is not None)

    def drifts(self, slots: int = LONG_RUN) -> bool:
        """Return whether the mean gain changes the law of R within so many slots, once the channel is in their units.

        A line of sight that only turns does not. A method that assumes a stationary channel must ask, and must also
        heed `start`, which is how the built-in channels leave their stationary law.
        """
        if is_built_in(type(self).mean_gain):
            return False
        return mean_drifts(self.mean_gain, self.correlation, self.law().variance, slots)

    def taps(self) -> tuple[list[float], GaussianForm]:
        """Return the delays in seconds, and modes that are taps in place of parts of a band."""
        return [0.0], self.gaussian_form()

    def subband_phases(self, delays: Sequence[float]) -> np.ndarray:
        """Return the map [subbands, taps] from taps at these delays to the gains over the band."""
        return np.ones((1, len(delays)), dtype=complex)

    def links(self) -> "list[tuple[Channel, float]]":
        """Return the independent links that carry each packet, each with a factor on its R. The best one counts."""
        return [(self, 1.0)]

    def changed(self, **arguments: Any) -> "Channel":
        """Return the channel made anew with some other arguments."""
        make, given = self.recipe or (type(self), {})
        if unknown := arguments.keys() - given.keys():
            name = min(unknown)
            raise ValueError(
                f"{name} is no argument of this channel.{checks.suggestion(name, given)} A link's need a Link."
            )
        channel = make(**{**given, **arguments})
        if self.origin:
            channel.unit, known = self.unit, {name: each for name, each in arguments.items() if name != "branches"}
            channel.origin = self.origin.changed({**self.origin.arguments, **known})
        return channel

    def around(self, channel: "Channel") -> "Channel":
        """Return another channel with whatever this one adds to its fading, such as a receiver."""
        return channel

    def measured_only(self) -> "Channel | None":
        """Return the channel with no loss beyond the last point of its measured error curve, if it has one."""
        return None

    def at_one_place(self) -> "Channel":
        """Return the channel without its shadowing, or itself if it has none."""
        return self._with(shadowing_db=0.0) if self.shadowing_db else self

    def fewer_copies(self) -> "list[tuple[float, Channel]]":
        """Return, for each copy of a packet after the first, its delay and the channel that stops before it."""
        return []

    @property
    def loss_floor(self) -> float:
        """The chance of losing a packet that no SNR cures."""
        return 0.0

    def check_slot(self, slot: float) -> None:  # noqa: B027
        """Refuse slots of this many seconds if they do not go with the channel."""

    def doubts(self, level: float) -> list[str]:
        """Return warnings for a threshold of this power, once the channel is in units of one slot and a power of 1."""
        return []

    def describe(self) -> str:
        """Return what a receiver adds to the channel, in a few words."""
        return ""

    @property
    def family(self) -> str:
        """The name of the stationary law."""
        return "rice" if self.law().mean.any() else "rayleigh"

    @property
    def constant(self) -> bool:
        """Whether the power never changes."""
        return False

    @property
    def markov_taps(self) -> bool:
        """Whether the next gain of each tap depends on its present one alone."""
        return self.markov_form() is not None

    @property
    def has_law(self) -> bool:
        """Whether `law` describes R."""
        return True

    @property
    def shape_requires_grad(self) -> bool:
        """Whether a parameter other than the power may require grad."""
        return self.requires_grad

    @property
    def needed_snr(self) -> float | None:
        """The linear SNR that the threshold stands for, where the channel knows its rate."""
        return None

    @property
    def notes(self) -> tuple[str, ...]:
        """Lines that say what any answer about this channel is of."""
        return self.origin.notes if self.origin else ()

    @property
    def cautions(self) -> tuple[str, ...]:
        """Warnings that hold for any answer about this channel."""
        return self.origin.cautions if self.origin else ()

    @property
    def has_spectrum(self) -> bool:
        """Whether the scatter has a named Doppler spectrum, and so a crossing rate in continuous time."""
        return False

    def crossing_rate(self, threshold: Any = None, *, threshold_db: Any = None) -> Tensor:
        """Return Rice's level-crossing rate: fades a second in continuous time."""
        raise ValueError("This channel has no crossing rate in continuous time. Use fade_statistics.")

    def power_autocovariance(self, lag: Any, time: Any = None) -> Tensor:
        """Return Cov(R(time), R(time + lag)), in the broadcast shape of the two."""
        lags, law = finite("lag", lag, self.device), self.law(time)
        return law.power_covariance(self.mean_gain(lags), self.correlation(lags) * law.variance)

    @property
    def power(self) -> Tensor:
        """The stationary mean power of one branch."""
        return self.law().power_mean / self.branches

    @property
    def k_factor(self) -> Tensor:
        """The power of the line of sight over that of the scatter, linear."""
        law = self.law()
        return (law.mean**2).sum() / law.variance.sum()

    @property
    def device(self) -> torch.device:
        return next(iter(self._tensors().values())).device

    @property
    def requires_grad(self) -> bool:
        return any(tensor.requires_grad for tensor in self._tensors().values())

    def power_mean(self, time: Any = None) -> Tensor:
        """Return E[R(time)], in the shape of `time`."""
        return self.law(time).power_mean

    def power_variance(self, time: Any = None) -> Tensor:
        """Return Var R(time), in the shape of `time`."""
        return self.power_autocovariance(0.0, time)

    def power_density(self, power: Any, time: float | None = None) -> Tensor:
        """Return the density of R at one time, in the shape of `power` and in its inverse unit."""
        law = self._law_at_one(time)
        if (law.variance == 0).any():
            raise ValueError("time=0 has no density, as the channel starts at a point. Give a later time.")
        return law.density(finite("power", power, self.device))

    def outage_probability(self, threshold: Any = None, *, threshold_db: Any = None, time: Any = None) -> Tensor:
        """Return the probability of being faded at one time, as a 0-d tensor."""
        return self._law_at_one(time).below(self.envelope_level(threshold, threshold_db))

    def envelope_level(self, threshold: Any = None, threshold_db: Any = None) -> Tensor:
        """Return the envelope level given directly, or in dB of one branch's power (-10 dB if neither is)."""
        if threshold is not None and threshold_db is not None:
            raise ValueError("threshold and threshold_db are both set. Give only one of them.")
        if absolute := absolute_level(threshold_db if threshold is None else threshold):
            if self.unit is None:
                raise ValueError(
                    f"A threshold in {absolute[1]} needs the channel's mean power in that unit. Give it, as in "
                    f"power=-60{absolute[1]}, fit with trace.unit=dbm, or give the threshold in dB of the mean."
                )
            own = absolute[0] + ABSOLUTE_DB[absolute[1]] - ABSOLUTE_DB[self.unit]
            threshold, threshold_db = 10 ** (max(-3000, min(own, 3000)) / 20), None
        if threshold is None:
            given = DEFAULT_THRESHOLD_DB if threshold_db is None else threshold_db
            decibels = scalar("threshold_db", given, least=-200, most=100).to(self.device)
            return self.power.sqrt() * 10 ** (decibels / 20)
        level = scalar("threshold", threshold, above=0).to(self.device)
        if not 1e-10 <= level / self.power.sqrt() <= 1e5:
            raise ValueError("threshold must lie within -200 and +100 dB of the channel's power. Check their units.")
        return level

    def level_slips(self, threshold_db: Any) -> tuple[str, ...]:
        """Return a warning if a `threshold_db` is likely meant as a level in dBm."""
        if threshold_db is None or absolute_level(threshold_db):
            return ()
        given, mean = checks.real("threshold_db", threshold_db), 10 * self.power.log10().item()
        if not (mean < -15 and given < min(-45, mean + 5) and mean - given < 70):
            return ()
        remedy = f"write {given:g}{self.unit}" if self.unit else f"set threshold_db={given - mean:.3g}"
        return (
            f"threshold_db={given:g} is relative to the mean power, so it is a margin of {-given:g} dB. If it is meant "
            f"as a level, beside a mean of {mean:.3g}, {remedy}.",
        )

    def to(self, device: torch.device) -> Self:
        return self._with(**{name: tensor.to(device) for name, tensor in self._tensors().items()})

    def detach(self) -> Self:
        return self._with(**{name: tensor.detach() for name, tensor in self._tensors().items()})

    def stationary(self) -> Self:
        """Return this channel started from its stationary law, or refuse if it has none."""
        settled = self._with(start=None)
        if settled.drifts():
            raise ValueError(
                "Long-run figures need a stationary channel, and this one's mean_gain changes with time by more than "
                "an even turn. Ask fade_ccdf about a window, or hold mean_gain constant."
            )
        return settled

    def _law_at_one(self, time: Any) -> PowerLaw:
        return self.law(None if time is None else scalar("time", time, least=0))

    def _tensors(self) -> dict[str, Tensor]:
        return {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}

    def _with(self, **changes: Any) -> Self:
        changed = copy.copy(self)
        vars(changed).update(changes)
        return changed


def check_channel(channel: Any) -> Channel:
    if not isinstance(channel, Channel):
        raise ValueError(f"channel must be a channel such as rayleigh() or OUChannel(...), not {channel!r}.")
    return channel


def is_built_in(definition: Any) -> bool:
    """Return whether a class or a function is the package's own."""
    return getattr(definition, "__module__", "").startswith("torchfade.")


def refuse_gradients(**arguments: Any) -> None:
    """Refuse tensors that require grad, also within lists, for arguments that are kept as plain numbers."""

    def attached(value: Any) -> bool:
        if isinstance(value, list | tuple):
            return any(map(attached, value))
        return isinstance(value, Tensor) and value.requires_grad

    for name, value in arguments.items():
        if attached(value):
            raise ValueError(f"{name} takes no gradient. Detach it, and compare the answers at two values of it.")


def arguments_in(names: dict[str, Any]) -> dict[str, Any]:
    """Return a function's arguments, from its `locals()` before it has made any."""
    return {name: value for name, value in names.items() if name not in ("self", "__class__")}
