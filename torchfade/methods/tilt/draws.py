"""Tilted paths, which can be weighed at any threshold near the one that they were drawn for."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfade.methods.tilt.rays import Rays
from torchfade.methods.tilt.tuning import Tilt
from torchfade.simulation.resampling import systematic


@dataclass(frozen=True)
class Points:
    """Paths that count as they fell. All but `y` are [paths].

    `before` and `highest` are R before the run and its highest within it, and `raised` is the factor by which the
    path's shadowing raises the threshold's power.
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

    def onsets(self, level: float, picks: Tensor, uniform: Tensor) -> Tensor:
        """Return y [2, modes, rank, picks] of the picked paths, given that their run follows a clear slot."""
        return self.y.index_select(3, picks)


@dataclass(frozen=True)
class Directions(Points):
    """Paths of which only the direction counts: the radius is integrated out, so the weight is smooth."""

    rays: Rays

    def _radii(self, level: float, picks: Tensor | slice = slice(None)) -> tuple[Tensor, Tensor]:
        """Return the radii below which the slot before the run fades too, and below which the run does."""
        squared, highest = level * self.raised[picks], self.highest[picks]
        return (squared / torch.maximum(self.before[picks], highest)).sqrt(), (squared / highest).sqrt()

    def log_down(self, level: float) -> Tensor:
        return self.log_weight + self.rays.log_below((level * self.raised / self.highest).sqrt())

    def log_weights(self, level: float) -> tuple[Tensor, Tensor]:
        down, onset = self.rays.log_below_and_between(*self._radii(level))
        return self.log_weight + down, self.log_weight + onset

    def onsets(self, level: float, picks: Tensor, uniform: Tensor) -> Tensor:
        inner, outer = self._radii(level, picks)
        return self.y.index_select(3, picks) * self.rays[picks].draw(inner, outer, uniform)


def shadows(tilt: Tilt, normal: Tensor) -> tuple[Tensor, Tensor]:
    """From standard noise [paths], return each path's shadowing, in deviations, and its log weight.

    Student's law of 2 degrees bounds the weight.
    """
    if tilt.shadowing is None:
        zero = torch.zeros_like(normal, dtype=torch.float64)
        return zero, zero
    uniform, scale = torch.special.ndtr(normal.double().clamp(-7, 7)), 0.8 * tilt.shadowing.spread
    student = (2 * uniform - 1) / (2 * uniform * (1 - uniform)).sqrt()
    shadow = tilt.shadowing.mean + scale * student
    log_weight = math.log(scale / math.sqrt(2 * math.pi)) - shadow**2 / 2 + 1.5 * (2 + student**2).log()
    # So far out, a path has no weight to speak of.
    return shadow.clamp(-14, 14), log_weight


def resampled(scores: Tensor, uniforms: Tensor) -> tuple[Tensor, Tensor]:
    """From log weights [groups, size], return each path's ancestor and its group's mean log weight, each [paths]."""
    groups, size = scores.shape
    total = scores.logsumexp(1, keepdim=True)
    # A group that has died stays at 0, whatever its paths go on to do.
    weights = (scores - total).exp().nan_to_num(1.0)
    ancestors = systematic(weights, uniforms) + size * torch.arange(groups, device=scores.device)[:, None]
    return ancestors.flatten(), (total - math.log(size)).expand(-1, size).flatten()
