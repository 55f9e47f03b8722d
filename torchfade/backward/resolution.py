"""Choosing the cells of the backward equation, and placing the channel's start on them."""

import math

import torch
from torch import Tensor

from torchfade.channels.ou import OUChannel
from torchfade.problem import Problem
from torchfade.simulation.grid import EnvelopeGrid, grid_position
from torchfade.support.numerics import TINY, gauss_legendre


def spread_over(channel: OUChannel, time: float) -> float:
    """Return the standard deviation that an average component gains in `time`."""
    return channel.transition(time)[2].mean().sqrt().item()


def envelope_grid(problem: Problem[OUChannel], finest: float, growth: float) -> EnvelopeGrid:
    """Return a grid over every envelope that matters, with cells of at most `finest` at the threshold."""
    channel, threshold = problem.channel, problem.threshold.item()
    law = channel.law()
    spread = law.variance.mean().sqrt().item()
    origin = channel.law(0.0).offset.item()
    reach = max(law.reach(6), max(origin, threshold) + 4 * spread)
    # A narrow law far from the threshold still needs several cells across it.
    distance = max(abs(law.offset.item() - threshold), abs(origin - threshold), spread)
    growth *= min(1.0, max(0.25, 3 * spread / distance))
    return EnvelopeGrid.covering(threshold, reach, finest, growth, problem.device)


def stationary_masses(channel: OUChannel, grid: EnvelopeGrid) -> Tensor:
    """Return the stationary probability [cells] of each cell."""
    unit, weights = gauss_legendre(4, grid.device)
    widths = grid.edges.diff()
    masses = channel.law().envelope_density(grid.edges[:-1, None] + widths[:, None] * unit) @ weights * widths
    if channel.law().has_pole:
        masses[0] = channel.law().below(grid.edges[1])
    return masses / masses.sum()


def at_start(values: Tensor, channel: OUChannel, grid: EnvelopeGrid, cells: slice = slice(None)) -> Tensor:
    """Return values [..., cells] averaged over the start. For a point, they must be smooth within `cells`."""
    if channel.start is None:
        return values @ stationary_masses(channel, grid)
    first, end, _ = cells.indices(grid.cells)
    place = grid_position(channel.law(0.0).offset, grid.numbers).item()
    lowest = max(first, min(round(place) - 1, end - 3))
    nodes = range(lowest, min(lowest + 3, end))
    logs = values.clamp(min=TINY).log()
    terms = [logs[..., i] * math.prod((place - j) / (i - j) for j in nodes if j != i) for i in nodes]
    return torch.stack(terms).sum(0).exp().clamp(max=1)


def start_side(problem: Problem[OUChannel], grid: EnvelopeGrid) -> slice:
    """Return the cells on the same side of the threshold as a point start."""
    return slice(grid.inside) if problem.starts_faded else slice(grid.inside, None)
