"""Quadrature for one run of faded slots of a stationary OU channel. It needs nodes inside the fade only."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfade.backward.fade import Fade
from torchfade.channels.ou import OUChannel
from torchfade.channels.power_law import chi_log_density
from torchfade.problem import Problem
from torchfade.support.numerics import TINY, ceil, gauss_legendre

_MOST_NODES = 4000


@dataclass(frozen=True)
class _Axis:
    """A signed component of the gain with this `mean`, or, if that is None, the length of `dimensions` of them.

    One of those may lie about a `centre`.
    """

    decay: Tensor
    step_variance: Tensor
    variance: Tensor
    mean: Tensor | None
    dimensions: Tensor | float = 1
    centre: float = 0.0

    def log_density(self, nodes: Tensor, centres: Tensor, variance: Tensor) -> Tensor:
        if self.mean is None:
            return chi_log_density(nodes, centres, variance, self.dimensions)
        return -((nodes - centres) ** 2 / variance + (2 * math.pi * variance).log()) / 2

    def log_stationary(self, nodes: Tensor) -> Tensor:
        return self.log_density(nodes, nodes.new_tensor(self.centre) if self.mean is None else self.mean, self.variance)

    def log_kernel(self, nodes: Tensor) -> Tensor:
        mean = self.centre if self.mean is None else self.mean
        return self.log_density(nodes, mean + self.decay * (nodes[:, None] - mean), self.step_variance)

    def nodes_over(self, length: float, fineness: float) -> int:
        # A strong line of sight makes the integrand steep, beyond the width of a step.
        steepness = (self.centre if self.mean is None else abs(self.mean.item())) * length / self.variance.item()
        step = self.step_variance.sqrt().item()
        dimensions = self.dimensions.item() if isinstance(self.dimensions, Tensor) else self.dimensions
        return ceil(fineness * (7 + dimensions / 3 + 1.5 * math.sqrt(steepness) + 2.2 * length / step))


def axes_of(channel: OUChannel) -> list[_Axis] | None:
    """Return one or two axes that the power and its future depend on, or None if it takes more."""
    (decay, _, step), variance, branches = channel.transition(1.0), channel.variance, channel.branches
    if channel.isotropic:
        shared = (decay.mean(), step.mean(), variance.mean())
        if channel.radial or not channel.mean.any():
            return [_Axis(*shared, None, channel.law().dimensions, channel.law().offset.item())]
        return [_Axis(*shared, None, 2 * branches - 1), _Axis(*shared, channel.law().offset)]
    if branches > 1 and channel.mean.any():
        return None
    means = [mean if mean else None for mean in channel.mean]
    return [_Axis(decay[i], step[i], variance[i], means[i], branches) for i in range(2)]


class RunRule:
    """Gauss–Legendre nodes on the fade: along the envelope, or along chords of the disk."""

    def __init__(self, problem: Problem[OUChannel], fineness: float) -> None:
        axes = axes_of(problem.channel)
        assert axes is not None
        self.problem, self.axes = problem, axes
        # No path gets near a threshold far above the law.
        self.fade = Fade(problem, problem.channel.law().reach(9))
        self.radius = self.fade.radius
        spans = [self.radius.item() * (1 if axis.mean is None else 2) for axis in axes]
        if len(axes) == 2:
            spans[0] *= math.pi / 2
        self.counts = [axis.nodes_over(span, fineness) for axis, span in zip(axes, spans, strict=True)]
        if len(axes) == 2:
            # The rim moves along the chords too.
            self.counts[0] = max(self.counts[0], axes[1].nodes_over(spans[0], 0.7 * fineness))
        # A loss curve bends along the radius, so its nodes lie on circles.
        self.polar = len(axes) == 1 or problem.curve is not None
        self.rings = self.fade.counts(self.counts[-1], fineness)
        if self.polar and len(axes) == 2:
            self.counts[0] = ceil(self.counts[0] * (1 + 0.6 * sum(axis.mean is not None for axis in axes)))
        nodes = float(sum(self.rings) * math.prod(self.counts[:-1]) if self.polar else math.prod(self.counts))
        self.survived = problem.steps - 2
        self.squares = self.survived > nodes * math.log2(self.survived + 1) / 8 or self.survived > 10_000
        powering = nodes * math.log2(self.survived + 1) if self.squares else 8 * self.survived
        density = 300 if axes[-1].dimensions in (1, 2) else 4000
        self.work = 2 * nodes**2 * (density + powering) if nodes <= _MOST_NODES else math.inf
        self.bytes = 100 * nodes**2

    def _nodes(self) -> tuple[list[Tensor], Tensor]:
        """Return the places on the first axis [chords], any on the second [nodes], and the weights [nodes]."""
        rules = [gauss_legendre(count, self.problem.device, panel=400) for count in self.counts]
        if self.polar:
            radii, weights = self.fade.nodes(self.rings, panel=400)
            radii, weights = radii[:, None], (weights * self.fade.chance(radii))[:, None]
            if len(rules) == 1:
                return [radii[:, 0]], weights[:, 0]
            signed = [axis.mean is not None for axis in self.axes]
            arc = math.pi / 2 * 2 ** sum(signed)
            angles = arc * rules[0][0] - math.pi / 2 * (signed == [False, True])
            return [(radii * part).flatten() for part in (angles.cos(), angles.sin())], (
                weights * radii * arc * rules[0][1]
            ).flatten()
        arc = math.pi / (2 if self.axes[0].mean is None else 1)
        (angles, arcs), (along, weights) = (arc * part for part in rules[0]), rules[1]
        if self.axes[1].mean is not None:
            along, weights = 2 * along - 1, 2 * weights
        heights = (self.radius * angles.sin())[:, None]
        return [self.radius * angles.cos(), (heights * along).flatten()], (
            heights**2 * arcs[:, None] * weights
        ).flatten()

    def solve(self) -> Tensor:
        """Return the probabilities [2] that the run is faded, and that the slot before it is clear as well."""
        nodes, weights = self._nodes()
        first, *others = zip(self.axes, nodes, strict=True)
        chord = torch.arange(len(weights), device=weights.device) // (len(weights) // len(nodes[0]))
        log_mass, log_kernel = first[0].log_stationary(first[1])[chord], first[0].log_kernel(first[1])[chord][:, chord]
        for axis, places in others:
            log_mass, log_kernel = log_mass + axis.log_stationary(places), log_kernel + axis.log_kernel(places)
        mass, kernel = (
            log_mass.exp() * weights,
            torch.nn.functional.threshold(log_kernel, -600, -math.inf).exp() * weights,
        )
        # The channel is reversible, so a fade begins at a node as often as one ends there.
        leaving = 1 - kernel.sum(1)
        staying, remaining = torch.ones_like(mass), self.survived
        while remaining:
            if not self.squares or remaining % 2:
                staying = kernel @ staying
            if self.squares and remaining > 1:
                # Subnormal numbers are very slow.
                kernel = torch.nn.functional.threshold(kernel @ kernel, TINY, 0.0)
            remaining = remaining // 2 if self.squares else remaining - 1
        return torch.stack([mass @ staying, (mass * leaving) @ staying])
