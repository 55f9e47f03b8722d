"""Nakagami-m fading: the power of a Rayleigh channel with m branches, where m need not be whole."""

from typing import Any

import torch
from torch import Tensor

from torchfade.channels.axis import AxisChannel, AxisForm
from torchfade.channels.base import arguments_in
from torchfade.channels.ou import Number
from torchfade.channels.power_law import PowerLaw
from torchfade.support import checks
from torchfade.support.numerics import finite, scalar

MOST_M = 500.0  # Of all branches together. Past it the Bessel function of a step underflows.


class Nakagami(AxisChannel):
    family = "nakagami"

    def __init__(self, m: Number, correlation_time: Number, power: Number, branches: int) -> None:
        super().__init__(correlation_time, power)
        self.m, self.branches = scalar("m", m), checks.whole("branches", branches, 1, checks.MAX_BRANCHES)
        if self.m < 0.5:
            raise ValueError(f"m must be at least 0.5, the deepest Nakagami fading, not {self.m:g}. Or use lognormal.")
        if self.m * self.branches > MOST_M:
            raise ValueError(
                f"m times branches must be at most {MOST_M:g}. Such a channel is all but lognormal: use that."
            )
        self._on_one_device()

    def on_axis(self, threshold: Tensor) -> tuple[AxisForm, Tensor]:
        return AxisForm(self, threshold**2, 2 * self.m * self.branches, self.power / (2 * self.m), 0.0), threshold

    def law(self, time: Any = None) -> PowerLaw:
        return self.on_axis(self.power)[0].law()

    def power_mean(self, time: Any = None) -> Tensor:
        return self.branches * self.power * torch.ones_like(finite("time", 0 if time is None else time, self.device))

    def power_autocovariance(self, lag: Any, time: Any = None) -> Tensor:
        return self.branches * self.power**2 / self.m * self.correlation(finite("lag", lag, self.device))[..., 0] ** 2


def nakagami(m: Number = 1.5, correlation_time: Number = 0.02, power: Number = 1.0, branches: int = 1) -> AxisChannel:
    """Return a channel whose power has the gamma law of shape `m` ≥ 1/2. With m = 1 it is `rayleigh`: see that."""
    recipe = nakagami, arguments_in(locals())
    return Nakagami(m, correlation_time, power, branches)._with(recipe=recipe)
