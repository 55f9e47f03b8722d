"""Channels that are a diffusion on one axis, with no phase, and the Markov form that they share."""

import abc
import math
from typing import Any, Self

import torch
from torch import Tensor

from torchfade.channels.base import Channel
from torchfade.channels.forms import GaussianForm
from torchfade.channels.ou import OUChannel
from torchfade.channels.power_law import PowerLaw
from torchfade.support.numerics import scalar
from torchfade.support.units import unit_of


class AxisForm(OUChannel):
    """The length of an OU process in any number of `dimensions` from 1 up, whole or not. Small lengths fade.

    With one dimension it may have a `centre`. That far from 0 the length is a plain OU process.
    """

    radial, branches = True, 1  # type: ignore[assignment]

    def __init__(
        self, owner: "AxisChannel", level: Tensor, dimensions: Tensor, variance: Tensor, centre: float
    ) -> None:
        self.owner, self.level, self.count, self.centre, self.start = owner, level, dimensions, centre, None
        self.rate = (1 / owner.correlation_time).expand(2)
        self.mean, self.diffusion = variance.new_tensor([centre, 0.0]), (2 * self.rate * variance).sqrt()

    def law(self, time: Any = None) -> PowerLaw:
        pairs = self.count.item() / 2
        return PowerLaw(self.mean / math.sqrt(pairs), self.variance, pairs, self.count)

    def received(self, square: Tensor) -> Tensor:
        return self.owner.power_at(square, self.centre)

    def relative_power(self, envelope: Tensor, threshold: Tensor) -> Tensor:
        return self.received(envelope**2) / self.level

    def relative_envelope(self, power: Tensor, threshold: Tensor) -> Tensor:
        return self.owner.length_at(power * self.level, self.centre) / threshold

    def detach(self) -> Self:
        return super().detach()._with(owner=self.owner.detach())


class AxisChannel(Channel):
    """A threshold in dB is relative to `power`."""

    has_gain, branches = False, 1

    def __init__(self, correlation_time: Any, power: Any) -> None:
        bounds = {"above": 0, "least": 1e-50, "most": 1e50}
        self.correlation_time = scalar("correlation_time", correlation_time, **bounds)
        self.reference, self.unit = scalar("power", power, **bounds), unit_of(power)

    @abc.abstractmethod
    def on_axis(self, threshold: Tensor) -> tuple[AxisForm, Tensor]: ...

    def power_at(self, square: Tensor, centre: float) -> Tensor:
        """Return R where the length of the Markov form has this square."""
        return square

    def length_at(self, power: Tensor, centre: float) -> Tensor:
        return power.sqrt()

    def __repr__(self) -> str:
        assert self.recipe
        given = ", ".join(f"{name}={value!r}" for name, value in self.recipe[1].items() if value is not None)
        return f"{self.family}({given})"

    @property
    def axis(self) -> Self:
        return self

    @property
    def power(self) -> Tensor:
        return self.reference

    @property
    def k_factor(self) -> Tensor:
        return self.reference.new_zeros(())

    def markov_form(self) -> Self:
        return self

    def gaussian_form(self) -> GaussianForm:
        raise ValueError(
            f"A {self.family} channel has no phase, so it has no complex gains, taps or band. Use simulate for its "
            "power, or take a Doppler, Rayleigh or Rice channel."
        )

    def mean_gain(self, times: Tensor) -> Tensor:
        return self.gaussian_form().mean(times)

    def correlation(self, lags: Tensor) -> Tensor:
        return (-lags.abs() / self.correlation_time).exp()[..., None].expand(*lags.shape, 2)

    def in_units(self, amplitude: float, time: float) -> Self:
        if not 1e-9 <= time / self.correlation_time <= 1e9:
            raise ValueError("window / steps must be within 1e9 times the channel's correlation time. Check units.")
        return self._with(correlation_time=self.correlation_time / time, reference=self.reference / amplitude**2)

    def _on_one_device(self) -> None:
        devices = [each.device for each in self._tensors().values() if each.device != torch.device("cpu")]
        vars(self).update(vars(self.to(devices[0])) if devices else {})
