"""Tilted paths with their scores, which can be weighed at any threshold near the one that they were drawn for."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfade.methods.tilt.rays import Rays


@dataclass(frozen=True)
class Points:
    """Paths that count as they fell. All but `y` are [paths].

    `before` and `highest` are R before the run and its highest within it.
    """

    y: Tensor
    log_weight: Tensor
    before: Tensor
    highest: Tensor

    def log_down(self, level: float) -> Tensor:
        """Return the log weights of a faded run."""
        return self.log_weight.where(self.highest < level, -math.inf)

    def log_weights(self, level: float) -> tuple[Tensor, Tensor]:
        """Return the log weights of a faded run, and of one that follows a clear slot."""
        down = self.log_down(level)
        return down, down.where(self.before >= level, -math.inf)

    def onsets(self, level: float, picks: Tensor, uniform: Tensor) -> Tensor:
        """Return y [2, modes, rank, picks] of the picked paths, given that a run begins."""
        return self.y.index_select(3, picks)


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

    def onsets(self, level: float, picks: Tensor, uniform: Tensor) -> Tensor:
        y = super().onsets(level, picks, uniform)
        y[:, : self.signal] *= self.rays[picks].draw(*self._radii(level, picks), uniform)
        return y
