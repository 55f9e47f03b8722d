"""Tilted paths with their scores, which can be weighed at any threshold near the one that they were drawn for."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfade.methods.tilt.rays import Rays


@dataclass(frozen=True)
class Points:
    """Paths that count as they fell. All but `y` are [paths].

    `before` and `highest` are R before the run and its highest within it. `raised` is the factor by which the path's
    shadowing raises the threshold's power.
    """

    y: Tensor
    log_weight: Tensor
    before: Tensor
    highest: Tensor
    raised: Tensor

    def log_down(self, level: float) -> Tensor:
        """Return the log weights of a faded run."""
        return self.log_weight.where(self.highest < level * self.raised, -math.inf)

    def log_weights(self, level: float) -> tuple[Tensor, Tensor]:
        """Return the log weights of a faded run, and of one that follows a clear slot."""
        down = self.log_down(level)
        return down, down.where(self.before >= level * self.raised, -math.inf)

    def faded(self, level: float, uniform: Tensor) -> Tensor:
        """Return y, given that the run is faded."""
        return self.y

    def onsets(self, level: float, picks: Tensor, uniform: Tensor) -> tuple[Tensor, Tensor]:
        """Return y [2, modes, rank, picks] and the level of the picked paths, given that a run begins."""
        return self.y.index_select(3, picks), level * self.raised[picks]


@dataclass(frozen=True)
class Directions(Points):
    """Paths of whose first `signal` modes only the direction counts. The radius is integrated out."""

    rays: Rays
    signal: int

    def _radii(self, level: float, picks: Tensor | slice = slice(None)) -> tuple[Tensor, Tensor]:
        """Return the radii below which the slot before the run fades too, and below which the run does."""
        highest = self.highest[picks]
        return (level / torch.maximum(self.before[picks], highest)).sqrt(), (level / highest).sqrt()

    def log_down(self, level: float) -> Tensor:
        return self.log_weight + self.rays.log_below((level / self.highest).sqrt())

    def log_weights(self, level: float) -> tuple[Tensor, Tensor]:
        down, onset = self.rays.log_below_and_between(*self._radii(level))
        return self.log_weight + down, self.log_weight + onset

    def faded(self, level: float, uniform: Tensor) -> Tensor:
        y = self.y.clone()
        y[:, : self.signal] *= self.rays.draw(0 * self.highest, (level / self.highest).sqrt(), uniform)
        return y

    def onsets(self, level: float, picks: Tensor, uniform: Tensor) -> tuple[Tensor, Tensor]:
        y, levels = super().onsets(level, picks, uniform)
        y[:, : self.signal] *= self.rays[picks].draw(*self._radii(level, picks), uniform)
        return y, levels


@dataclass(frozen=True)
class Shadowed(Points):
    """Paths whose shadowing, of this `deviation` in the log, is integrated out."""

    deviation: float

    def _log_beyond(self, power: Tensor, level: float) -> Tensor:
        """Return the log of the chance of a shadow that takes `power` under the level."""
        return torch.special.log_ndtr((math.log(level) - power.log()) / self.deviation)

    def log_down(self, level: float) -> Tensor:
        return self.log_weight + self._log_beyond(self.highest, level)

    def log_weights(self, level: float) -> tuple[Tensor, Tensor]:
        run, both = (self._log_beyond(power, level) for power in (self.highest, self.before))
        return self.log_weight + run, self.log_weight + run + (-(both - run).clamp(max=0).expm1()).log()

    def onsets(self, level: float, picks: Tensor, uniform: Tensor) -> tuple[Tensor, Tensor]:
        low, high = self.highest[picks], torch.maximum(self.highest, self.before)[picks]
        beyond = self._log_beyond(low, level).exp().lerp(self._log_beyond(high, level).exp(), uniform)
        return self.y.index_select(3, picks), (level * (-self.deviation * torch.special.ndtri(beyond)).exp()).clamp(
            low, high
        )
