"""Channels whose level in dB is a rising function of one standard OU process. Shadowing is the straight one."""

import abc
import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchfade.channels.axis import AxisChannel, AxisForm
from torchfade.channels.base import arguments_in
from torchfade.channels.ou import Number
from torchfade.support.numerics import finite, scalar

NEPERS = math.log(10) / 10  # Of a power, in a dB.
_RANGE = (-38.0, 9.0)  # Deviations beyond which a float cannot tell a chance from 0, and from 1.


class NormalChannel(AxisChannel):
    def __init__(self, correlation_time: Number, power: Number, branches: Any) -> None:
        super().__init__(correlation_time, power)
        if branches != 1:
            raise ValueError(f"branches must be 1, as {self.family} fading is the same at every antenna. Leave it out.")

    @abc.abstractmethod
    def level_db(self, normal: Tensor) -> Tensor:
        """Return the level, in dB of `power`."""

    @abc.abstractmethod
    def normal_at(self, level_db: Tensor) -> Tensor:
        """Return the least normal with this level, or infinity if there is none."""

    def place(self, power: Tensor) -> Tensor:
        return self.normal_at((power / self.power).clamp(min=1e-300).log() / NEPERS).clamp(*_RANGE)

    def on_axis(self, threshold: Tensor) -> tuple[AxisForm, Tensor]:
        # The origin lies so far under both the median and the threshold that no path which counts gets there.
        depth, one = max(0.0, -self.place(threshold**2).item()), self.power.new_ones(())
        centre = max(math.sqrt(depth**2 + 50), depth + 4.5)
        return AxisForm(self, threshold**2, one, one, centre), self.length_at(threshold**2, centre)

    def power_at(self, square: Tensor, centre: float) -> Tensor:
        return self.power * (NEPERS * self.level_db(square.sqrt() - centre)).exp()

    def length_at(self, power: Tensor, centre: float) -> Tensor:
        return (centre + self.place(power)).clamp(min=0)

    def law(self, time: Any = None) -> Any:
        return NormalLaw(self)

    def power_autocovariance(self, lag: Any, time: Any = None) -> Tensor:
        kept, (normals, weights) = self.correlation(finite("lag", lag, self.device))[..., 0], _normals(self.device)
        now = self.power * (NEPERS * self.level_db(normals)).exp() * weights
        later = [
            now @ (NEPERS * self.level_db(each * normals[:, None] + (1 - each**2).sqrt() * normals)).exp() @ weights
            for each in kept.flatten()
        ]
        return self.power * torch.stack(later).view_as(kept) - now.sum() ** 2


def _normals(device: torch.device) -> tuple[Tensor, Tensor]:
    normals = torch.linspace(-9, 21, 601, dtype=torch.float64, device=device)
    return normals, (-(normals**2) / 2).softmax(0)


@dataclass(frozen=True)
class NormalLaw:
    """The law of R, with what `PowerLaw` says of one."""

    channel: NormalChannel

    @property
    def power_mean(self) -> Tensor:
        normals, weights = _normals(self.channel.device)
        return self.channel.power * (NEPERS * self.channel.level_db(normals)).exp() @ weights

    @property
    def variance(self) -> Tensor:
        return self.channel.power_variance()

    def below(self, threshold: Tensor) -> Tensor:
        return torch.special.log_ndtr(self.channel.place(threshold**2)).exp()

    def density(self, power: Tensor) -> Tensor:
        """Return it without any mass at one point, such as a clear sky's."""
        normal = self.channel.place(power)
        rise = (self.channel.level_db(normal + 1e-5) - self.channel.level_db(normal - 1e-5)) / 2e-5
        density = (-(normal**2) / 2).exp() / (math.sqrt(2 * math.pi) * NEPERS * rise * power)
        return density.where((_RANGE[0] < normal) & (normal < _RANGE[1]), 0.0)


class Lognormal(NormalChannel):
    family = "lognormal"

    def __init__(self, deviation_db: Number, correlation_time: Number, power: Number, branches: int) -> None:
        super().__init__(correlation_time, power, branches)
        self.deviation_db = scalar("deviation_db", deviation_db, above=0, least=1e-3, most=30)
        self._on_one_device()

    def level_db(self, normal: Tensor) -> Tensor:
        return self.deviation_db * normal

    def normal_at(self, level_db: Tensor) -> Tensor:
        return level_db / self.deviation_db

    def power_autocovariance(self, lag: Any, time: Any = None) -> Tensor:
        variance, kept = (NEPERS * self.deviation_db) ** 2, self.correlation(finite("lag", lag, self.device))[..., 0]
        return self.power**2 * variance.exp() * (variance * kept).expm1()


def lognormal(
    deviation_db: Number = 4.0, correlation_time: Number = 2.0, power: Number = 1.0, branches: int = 1
) -> AxisChannel:
    """Return shadowing that changes in time: in dB, an OU process that decorrelates to 1/e in `correlation_time` s.

    `power` is the median, and a threshold in dB is relative to it.
    """
    recipe = lognormal, arguments_in(locals())
    return Lognormal(deviation_db, correlation_time, power, branches)._with(recipe=recipe)
