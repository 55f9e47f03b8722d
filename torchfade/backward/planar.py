"""Nodes for any slot-sampled OU channel of one branch, in the plane of I and Q.

The plane takes the trapezoid rule. The fade disk is cut into chords along Q, so that the Gaussian kernel still acts on
one axis at a time.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfade.backward.fade import Fade
from torchfade.backward.nodes import Nodes
from torchfade.channels.ou import OUChannel
from torchfade.problem import Problem
from torchfade.support.numerics import ceil, gauss_legendre


@dataclass(frozen=True)
class _Axis:
    """One component. Where the value is even in it, the axis is `folded` and only its positive half is kept."""

    decay: Tensor
    mean: Tensor
    variance: Tensor
    stationary_variance: Tensor
    start: Tensor | None
    folded: bool

    @property
    def step(self) -> float:
        return self.variance.sqrt().item()

    def _density(self, nodes: Tensor, centres: Tensor, variance: Tensor) -> Tensor:
        images = (nodes, -nodes) if self.folded else (nodes,)
        terms = [(-((image - centres[:, None]) ** 2) / (2 * variance)).exp() for image in images]
        return sum(terms[1:], terms[0]) / (2 * math.pi * variance).sqrt()

    def kernel(self, sources: Tensor, nodes: Tensor) -> Tensor:
        """Return the density [sources, nodes] of one step."""
        return self._density(nodes, self.mean + self.decay * (sources - self.mean), self.variance)

    def stationary(self, nodes: Tensor) -> Tensor:
        return self._density(nodes, self.mean[None], self.stationary_variance)[0]

    def opening(self, nodes: Tensor) -> Tensor:
        """Return the density [nodes] of the first slot that is random."""
        return self.stationary(nodes) if self.start is None else self.kernel(self.start[None], nodes)[0]

    def plane(self, threshold: float, steps: int, fineness: float) -> tuple[range, float]:
        """Return indices and a spacing: the nodes lie at (index + 1/2) spacing, wherever a path may go."""
        deviations, spacing = 4 + 3 * fineness, self.step / (1.35 * fineness)
        spread = self.stationary_variance.sqrt().item()
        travel = min(spread, self.step * math.sqrt(steps))
        mean = self.mean.item()
        anchors = [(mean, spread)]
        if self.start is not None:
            anchors = [
                (self.start.item(), travel),
                (mean + (self.start.item() - mean) * self.decay.item() ** steps, travel),
            ]
        edge = self.disk_extent(threshold)
        anchors += [(-edge, travel * 0.7), (edge, travel * 0.7)]
        low = min(centre - deviations * width for centre, width in anchors)
        high = max(centre + deviations * width for centre, width in anchors)
        if self.folded:
            return range(ceil(max(high, -low) / spacing)), spacing
        return range(-ceil(-low / spacing), ceil(high / spacing)), spacing

    def disk_extent(self, threshold: float) -> float:
        """Return how far along this axis the disk matters."""
        origin = 0.0 if self.start is None else abs(self.start.item())
        return min(threshold, max(abs(self.mean.item()), origin) + 8.5 * self.stationary_variance.sqrt().item())


def _axes(channel: OUChannel) -> list[_Axis]:
    mean, start = channel.mean, channel.start
    if channel.isotropic and mean.all() and not channel.requires_grad:
        # Turn the line of sight onto I, so that Q folds.
        turn = torch.stack([mean, mean.flip(0) * mean.new_tensor([-1, 1])]) / mean.norm()
        mean, start = mean.norm() * mean.new_tensor([1, 0]), None if start is None else turn @ start
    decay, _, variance = channel.transition(1.0)
    axes = []
    for i in range(2):
        # From the stationary law, the gradient in a mean of 0 is 0.
        folded = bool(mean[i] == 0) and (start is None or not mean.requires_grad)
        centre = mean[i].detach() if folded else mean[i]
        axes.append(
            _Axis(decay[i], centre, variance[i], channel.variance[i], None if start is None else start[i], folded)
        )
    # Chords run along the axis with the finer step, as they can stop where it does.
    return sorted(axes, key=lambda axis: -round(axis.step, 12))


class PlanarRule:
    """Nodes on the plane and on the fade disk. `fineness` scales their density and their reach. See `RadialRule`."""

    def __init__(self, problem: Problem[OUChannel], fineness: float) -> None:
        self.problem = problem
        self.fade = Fade(problem, math.inf if problem.curve is None else problem.channel.law().reach(7))
        threshold, steps = self.fade.radius.item(), problem.steps
        self.across, self.along = self.axes = _axes(problem.channel)
        self.planes = [axis.plane(threshold, steps, fineness) for axis in self.axes]
        # A strong line of sight makes the integrand steep, beyond the width of a step.
        steepness = [abs(a.mean.item()) / a.stationary_variance.item() * threshold for a in self.axes]
        base = 4 + 1.5 * math.sqrt(sum(steepness))
        # A loss curve's fall has to be resolved too.
        base += 3 * threshold / self.fade.width
        extent = self.along.disk_extent(threshold)
        rim = threshold * math.hypot(1 / self.across.step, 1 / self.along.step if extent > 0.3 * threshold else 0)
        self.chords = ceil(fineness * (base + 2.7 * rim) / 2) * (1 if self.across.folded else 2)
        self.per_chord = ceil(fineness * (base + 3.2 * extent / self.along.step) / (1.7 if self.along.folded else 1))
        disk, (rows, columns) = self.chords * self.per_chord, (len(indices) for indices, _ in self.planes)
        self.size, self.faded = rows * columns + disk, disk
        self.step_work = 2 * (
            rows * columns * (rows + columns + 2 * self.chords + 100) + disk * (2 * columns + disk + 100)
        )
        self.bytes = 8 * (3 * disk**2 + 4 * disk * columns + 3 * (rows**2 + columns**2))

    def nodes(self) -> Nodes:
        return _PlanarNodes(self)

    def disk(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return the chords' places [chords], and the places and weights of their nodes, [chords, per chord]."""
        device, threshold = self.problem.device, self.fade.radius
        arc = math.pi / (2 if self.across.folded else 1) / self.chords
        angles = (torch.arange(self.chords, dtype=torch.float64, device=device) + 0.5) * arc
        heights = threshold * angles.sin()
        widths = heights * arc
        extent = self.along.disk_extent(threshold.item())
        if extent < threshold.item():
            heights = heights.clamp(max=extent)
        unit, weights = gauss_legendre(self.per_chord, device, panel=400)
        if not self.along.folded:
            unit, weights = 2 * unit - 1, 2 * weights
        across, along = threshold * angles.cos(), heights[:, None] * unit
        return across, along, (widths * heights)[:, None] * weights * self.fade.chance(across[:, None].hypot(along))


class _PlanarNodes(Nodes):
    """The plane's nodes, row by row, and then the disk's."""

    def __init__(self, rule: PlanarRule) -> None:
        across, along = rule.across, rule.along
        (x, dx), (y, dy) = (
            ((torch.arange(index.start, index.stop, dtype=torch.float64, device=rule.problem.device) + 0.5) * gap, gap)
            for index, gap in rule.planes
        )
        chord_x, disk_y, area = rule.disk()
        shape, flat_y = disk_y.shape, disk_y.flatten()
        self.plane_shape, self.disk_shape = (len(x), len(y)), shape
        self.size, self.disk = len(x) * len(y) + len(flat_y), slice(len(x) * len(y), None)
        # Named by where a step comes from, then where it leads.
        self.plane_plane = across.kernel(x, x) * dx, along.kernel(y, y).T * dy
        self.disk_plane = across.kernel(chord_x, x) * dx, (along.kernel(flat_y, y) * dy).view(*shape, -1)
        self.plane_disk = across.kernel(x, chord_x), along.kernel(y, flat_y).view(-1, *shape) * area
        within = along.kernel(flat_y, flat_y).view(*shape, *shape) * area
        self.kernel = (within * across.kernel(chord_x, chord_x)[:, None, :, None]).view(len(flat_y), -1)

        def masses(density: Callable[[_Axis, Tensor], Tensor]) -> tuple[Tensor, Tensor]:
            plane = torch.outer(density(across, x) * dx, density(along, y) * dy).flatten()
            disk = density(across, chord_x)[:, None] * density(along, flat_y).view(shape) * area
            return torch.cat([plane, torch.zeros_like(flat_y)]), disk.flatten()

        self.stationary, self.opening = masses(_Axis.stationary), masses(_Axis.opening)

    def smooth(self, values: Tensor) -> Tensor:
        plane = values[:, : self.disk.start].unflatten(1, self.plane_shape).contiguous()
        on_disk = torch.einsum("sik,ijk->sij", self.disk_plane[0] @ plane, self.disk_plane[1])
        return torch.cat([(self.plane_plane[0] @ (plane @ self.plane_plane[1])).flatten(1), on_disk.flatten(1)], 1)

    def lift(self, gains: Tensor) -> Tensor:
        chords = torch.einsum("sij,kij->sik", gains.unflatten(1, self.disk_shape), self.plane_disk[1])
        return torch.cat([(self.plane_disk[0] @ chords).flatten(1), gains @ self.kernel.T], 1)
