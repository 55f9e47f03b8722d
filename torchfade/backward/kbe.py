"""The fade-duration CCDF of the projected SDE in continuous time, from its Kolmogorov backward equation."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchfade.backward.chain import CountChain, chain_width
from torchfade.backward.crank_nicolson import jump_rates, propagator, propagators
from torchfade.backward.recursion import carry_back
from torchfade.backward.resolution import at_start, envelope_grid, spread_over, start_side
from torchfade.channels.ou import OUChannel
from torchfade.problem import Problem
from torchfade.simulation.grid import EnvelopeGrid
from torchfade.support.numerics import TINY, ceil, doubles

_WORK = 4e11  # Floating-point operations for the finest solve: some seconds on a small CPU.
_MAX_STEPS = 2500
_AGEING = 0.2


@dataclass(frozen=True)
class Resolution:
    """The cells, the steps in time and in time faded, and how long coefficients are held: see `propagators`."""

    grid: EnvelopeGrid
    steps: int
    ageing: float = _AGEING

    def refined(self) -> "Resolution":
        return Resolution(self.grid.halved(), 4 * self.steps, self.ageing / 2)


def choose_resolution(problem: Problem[OUChannel], durations: Sequence[float]) -> Resolution | None:
    """Return the coarsest of the three resolutions to solve, if one is affordable. Durations are in slots."""
    channel, window, threshold = problem.channel, problem.steps, problem.threshold.item()
    law = channel.law()
    grid = envelope_grid(problem, min(threshold / 6, spread_over(channel, window) / 8), growth=0.14)
    # A step must be short against the time that diffusion or the line of sight takes to cross the fade's edge.
    depth = max(1.0, (law.offset.item() - threshold) / law.variance.mean().sqrt().item())
    crossing_rate = max((channel.diffusion**2).mean().item() / threshold**2, channel.rate.max().item() * depth**2)
    steps = min(_MAX_STEPS, max(100, ceil(4 * window * crossing_rate)))
    while work(problem, durations, Resolution(grid, steps)) > _WORK:
        steps = int(0.9 * steps)
    return Resolution(grid, steps) if steps >= window * crossing_rate / 8 else None


def work(problem: Problem[OUChannel], durations: Sequence[float], coarsest: Resolution) -> float:
    """Return the floating-point operations of the finest solve."""
    steps = 16 * coarsest.steps
    return 2 * (4 * coarsest.grid.cells) ** 2 * steps * chain_width(_limits(durations, problem.steps, steps), 1, steps)


def _limits(durations: Sequence[float], window: float, steps: int) -> range:
    """Return the counts around the durations, with room to interpolate."""
    lowest, highest = (int(duration / window * steps) for duration in (min(durations), max(durations)))
    return range(max(0, lowest - 4), min(steps, highest + 5))


def solve(problem: Problem[OUChannel], durations: Sequence[float], resolution: Resolution) -> Tensor:
    """Return log P(more than each duration in fade) at one resolution. Durations are in slots, below the window.

    The time in fade moves exactly, by one column a step; differences in it would go negative. The fade is tested in the
    middle of each step, so a count above j stands for a duration above j + 1/2 steps.
    """
    from scipy.interpolate import PchipInterpolator  # Slow to import.

    channel, grid, steps = problem.channel, resolution.grid, resolution.steps
    length = problem.steps / steps
    rates = functools.partial(jump_rates, channel, problem.dynamics, grid)
    limits = _limits(durations, problem.steps, steps)
    chain = CountChain(limits, 1, problem.device)
    transition = propagators(channel, rates, length, length / 2, resolution.ageing)
    values = carry_back(chain, steps, grid.inside, transition, grid.cells)
    values = values @ propagator(*rates(length / 4), length / 2).T
    fractions = [(limit + 0.5) / steps for limit in limits]
    probabilities = at_start(values, channel, grid).tolist()
    if limits[0] == 0:
        fractions, probabilities = [0.0, *fractions], [_any_fade(problem, resolution), *probabilities]
    # The CCDF has a square-root cusp at both ends of the window, which this change of variable removes.
    curve = PchipInterpolator(np.arcsin(np.sqrt(fractions)), np.log(np.maximum(probabilities, TINY)))
    return doubles(curve(np.arcsin(np.sqrt(np.array(durations) / problem.steps))), problem.device).clamp(max=0)


def _any_fade(problem: Problem[OUChannel], resolution: Resolution) -> float:
    """Return the probability of any time in fade, by making the threshold absorb: samples miss the briefest fades."""
    if problem.starts_faded:
        return 1.0
    grid, inside = resolution.grid, resolution.grid.inside
    centres, length = grid.centres, problem.steps / resolution.steps

    def rates(time: float) -> tuple[Tensor, Tensor]:
        down, up = jump_rates(problem.channel, problem.dynamics, grid, time)
        down[:inside], up[:inside] = 0, 0
        down[inside] *= (centres[inside] - centres[inside - 1]) / (centres[inside] - grid.threshold)
        return down, up

    transition = propagators(problem.channel, rates, length, 0.0, resolution.ageing)
    value = (centres < grid.threshold).double()
    for step in reversed(range(resolution.steps)):
        value = transition(step) @ value
    return at_start(value, problem.channel, grid, start_side(problem, grid)).item()


def continuous_ccdf(problem: Problem[OUChannel], durations: Sequence[float]) -> tuple[Tensor, Tensor]:
    """Return the probabilities and their errors, each [durations], by Richardson extrapolation of the log."""
    resolution = choose_resolution(problem, durations)
    assert resolution is not None
    resolutions = (resolution, resolution.refined(), resolution.refined().refined())
    logs = torch.stack([solve(problem, durations, each) for each in resolutions])
    first, second = logs.diff(dim=0)
    # A refinement divides the error in space by 4 and the error in time by 8. Any other ratio is a sign of trouble.
    ratio = (first / second).nan_to_num(4.0).clamp(4, 8)
    best = logs[2] + second / (ratio - 1)
    probability = best.clamp(max=0).exp()
    doubt = second.abs() / 12 + (first - ratio * second).abs() / 8
    relative = (doubt + 1e-4 * (0.3 + best.abs())).clamp(max=100).expm1()
    return probability, torch.maximum(probability * relative, doubles(TINY, problem.device)).clamp(max=1)
