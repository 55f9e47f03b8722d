"""A channel that does not fade. Only the noise then decides which packets are lost."""

from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchfade.channels.base import arguments_in
from torchfade.channels.forms import GaussianForm
from torchfade.channels.lognormal import NormalChannel
from torchfade.channels.ou import Number
from torchfade.channels.power_law import PowerLaw
from torchfade.support import checks
from torchfade.support.numerics import doubles, finite, polyline

_WHITE = 0.02  # A correlation time in slots that leaves them independent to the last digit.


class Steady(NormalChannel):
    """R is `level` times `power`.

    Under a loss rule, each packet draws a standard normal, and R is the threshold at which it is just lost. `table`
    then holds rising normals and R's levels at them in dB of `power`, each [points].
    """

    family = "steady"

    def __init__(self, power: Number, branches: int) -> None:
        super().__init__(_WHITE, power, 1)
        self.branches = checks.whole("branches", branches, 1, checks.MAX_BRANCHES)
        self.level = float(self.branches)
        self.table: tuple[np.ndarray, np.ndarray] | None = None
        self._on_one_device()

    @property
    def constant(self) -> bool:
        return self.table is None

    def level_db(self, normal: Tensor) -> Tensor:
        if self.table is None:
            return torch.full_like(normal, 10 * np.log10(self.level))
        normals, levels = (doubles(each, normal.device) for each in self.table)
        return polyline(normal.double(), normals, levels).clamp(levels[0], levels[-1]).to(normal.dtype)

    def normal_at(self, level_db: Tensor) -> Tensor:
        if self.table is None:
            return torch.full_like(level_db, torch.inf).where(level_db > self.level_db(level_db), -torch.inf)
        normals, levels = (doubles(each, level_db.device) for each in self.table)
        return polyline(level_db.double(), levels, normals).to(level_db.dtype)

    def law(self, time: Any = None) -> Any:
        if self.table is not None:
            return super().law(time)
        shape = () if time is None else finite("time", time, self.device).shape
        mean = (self.power * self.level).sqrt() * doubles([1.0, 0.0], self.device).expand(*shape, 2)
        return PowerLaw(mean, torch.zeros_like(mean), 1)

    def power_density(self, power: Any, time: float | None = None) -> Tensor:
        raise ValueError("A steady channel's power has no density, as it never changes. Use power_mean.")

    def gaussian_form(self) -> GaussianForm:
        raise ValueError(
            "A steady channel has no scatter, so it has no complex gains, taps or band to draw. Use simulate for its "
            "power, or take a Doppler channel with a large k_factor."
        )

    def in_units(self, amplitude: float, time: float) -> Self:
        return self._with(reference=self.reference / amplitude**2)


def steady(power: Number = 1.0, branches: int = 1) -> Steady:
    """Return a channel with no fading: the same gain, of this `power`, at every antenna and at all times.

    Under a `Link` with a loss rule, packets are lost independently of each other, as on a channel of white noise.
    """
    recipe = steady, arguments_in(locals())
    return Steady(power, branches)._with(recipe=recipe)
