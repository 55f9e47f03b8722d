"""Subset simulation on the white noise behind a window.

A path's score is the lowest threshold at which its fade is long enough. A pilot run picks falling levels of the score,
and a step size for each. The runs that count then use that fixed schedule, which makes each of them unbiased.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchfade.methods.base import NEEDS_IQ, Cost
from torchfade.methods.estimate import Estimate
from torchfade.methods.options import Effort, Options
from torchfade.methods.sampling import Sampler, SamplingMethod, path_obstacle, unit_size
from torchfade.methods.tally import Tally
from torchfade.methods.weighted import tally_of, weighted_estimate
from torchfade.numerics import TINY
from torchfade.problem import Problem
from torchfade.simulation import colouring
from torchfade.simulation.compiler import Compiler
from torchfade.simulation.dynamics import State
from torchfade.simulation.random import Draw, Purpose, Words, draw_keys, path_counters
from torchfade.simulation.resampling import systematic
from torchfade.simulation.windows import WindowSource, path_values

_SURVIVING = 0.25
_ACCEPTANCE = 0.35
_PILOT_PATHS = 2000
_DEEPEST = 1e-100
_VARIANCE, _MOVES = 100, 40  # Of a path in a typical tail: its relative variance, and how often it is moved.


def score(power: Tensor, limit: int, kept: int) -> Tensor:
    """Return the power [paths] above which a threshold makes the count of `power` [steps, paths] pass the limit."""
    if kept:
        return power.kthvalue(limit + 1, dim=0).values
    covered = 1
    while covered <= limit:
        # The maximum over a sliding run, doubled in length each time.
        shift = min(covered, limit + 1 - covered)
        power, covered = torch.maximum(power[:-shift], power[shift:]), covered + shift
    return power.amin(0)


def passes(power: Tensor, level: float, limit: int, kept: int) -> Tensor:
    """Return score < level, without the cost of an order statistic."""
    return (power < level).sum(0, dtype=torch.int32) > limit if kept else score(power, limit, kept) < level


@dataclass
class Schedule:
    """Falling levels of the power, the last of which is the threshold², and the step size within each other one."""

    levels: list[float] = field(default_factory=list)
    step_sizes: list[float] = field(default_factory=list)
    log_probability: float = 0.0
    complete: bool = False


class _Population:
    """Paths held as their white noise."""

    def __init__(self, source: WindowSource, limit: int, counters: Words, purpose: Purpose) -> None:
        self.source, self.limit, self.counters, self.purpose = source, limit, counters, purpose
        self.white: State = source.white(counters, purpose)
        self.turn = 0

    def power(self) -> Tensor:
        return self.source.power(self.white)

    def select(self, ancestors: Tensor) -> None:
        self.white = tuple(part.index_select(2, ancestors) for part in self.white)

    def move(self, level: float, step_size: float) -> Tensor:
        """Make one move that keeps the Gaussian law below the level. Return which paths took it."""
        self.turn += 1
        noise = self.source.white(self.counters, self.purpose, self.turn)
        keep = math.sqrt(1 - step_size**2)
        proposed = tuple(new.mul_(step_size).add_(old, alpha=keep) for old, new in zip(self.white, noise, strict=True))
        taken = passes(self.source.power(proposed), level, self.limit, self.source.problem.kept)
        self.white = tuple(torch.where(taken, new, old) for old, new in zip(self.white, proposed, strict=True))
        return taken


def moves_a_level(step_size: float) -> int:
    """Return how many moves let copies of one path drift apart: more, the smaller they are."""
    return min(8, max(2, round(1 / step_size)))


def pilot(source: WindowSource, limit: int, paths: int = _PILOT_PATHS, deepest: float = _DEEPEST) -> Schedule:
    """Find the schedule, giving up below the probability `deepest`."""
    problem, schedule = source.problem, Schedule()
    source.require_memory(paths)
    population = _Population(source, limit, path_counters(0, paths, problem.device), Purpose.PILOT)
    target, step_size = problem.threshold.item() ** 2, 0.7
    while schedule.log_probability > math.log(deepest):
        scores = score(population.power(), limit, problem.kept)
        level = scores.kthvalue(int(_SURVIVING * paths) + 1).values.item()
        # A last level that keeps only a tenth is cheaper than one more level.
        if (scores < target).sum() >= paths / 10:
            level, schedule.complete = target, True
        survivors = (scores < level).nonzero()[:, 0]
        if not len(survivors):
            break
        schedule.levels.append(level)
        schedule.log_probability += math.log(len(survivors) / paths)
        if schedule.complete:
            break
        population.select(survivors[torch.arange(paths, device=problem.device) % len(survivors)])
        for _ in range(max(3, moves_a_level(step_size))):
            accepted = population.move(level, step_size).float().mean().item()
            step_size = min(1.0, step_size * math.exp(1.5 * (accepted - _ACCEPTANCE)))
        schedule.step_sizes.append(step_size)
    return schedule


def _run_paths(effort: Effort) -> int:
    return unit_size(effort, usual=1000, largest=10_000)


class SplittingSampler:
    """Estimates one limit. The independent unit is a run, whose paths go through every level."""

    least_units, tallies = 32, 1

    def __init__(self, source: WindowSource, limit: int, effort: Effort) -> None:
        self.source, self.unit = source, _run_paths(effort)
        self.layout = f"{source.layout}, in runs of {self.unit}"
        self.limits: Sequence[int] = [limit]
        # Only the noise can be compiled, so only its share of a typical schedule counts.
        self.path_seconds = 10 * source.path_seconds

    @functools.cached_property
    def schedule(self) -> Schedule:
        return pilot(self.source, self.limits[0])

    def round_units(self) -> int:
        return max(1, self.source.block_paths() // self.unit)

    def run(self, first: int, units: int) -> list[Tally]:
        problem, schedule, limit = self.source.problem, self.schedule, self.limits[0]
        if not schedule.complete:
            return [Tally(units, (0.0,) * 4, 0.0, max(TINY, math.exp(schedule.log_probability)))]
        counters = path_counters(first * self.unit, units * self.unit, problem.device)
        population = _Population(self.source, limit, counters, Purpose.STEP)
        keys = draw_keys(self.source.seed, Purpose.RESAMPLE, len(schedule.levels), problem.device)
        uniforms = Draw(keys, path_counters(first, units, problem.device)).uniform()
        offsets = self.unit * torch.arange(units, device=problem.device)[:, None]
        log_estimates = torch.zeros(units, dtype=torch.float64, device=problem.device)
        for index, level in enumerate(schedule.levels):
            alive = passes(population.power(), level, limit, problem.kept).view(units, self.unit).double()
            log_estimates += alive.mean(1).log()
            if index < len(schedule.step_sizes):
                # A run that has died stays at 0, whatever its paths go on to do.
                population.select((systematic(alive + 1e-200, uniforms[index]) + offsets).flatten())
                for _ in range(moves_a_level(schedule.step_sizes[index])):
                    population.move(level, schedule.step_sizes[index])
        return [tally_of(log_estimates, schedule.log_probability)]

    def estimates(self, tallies: Sequence[Tally]) -> list[Estimate]:
        (tally,) = tallies
        if not tally.sums[0] and tally.scale <= _DEEPEST:
            doubt = f"method=splitting gave up at {{durations}}, where the probability is below about {_DEEPEST:g}."
            return [Estimate(0.0, _DEEPEST / 2, 0.0, _DEEPEST, 0, doubt)]
        return [weighted_estimate(tally, "Raise paths.")]


class Splitting(SamplingMethod):
    name = "splitting"

    def obstacle(self, problem: Problem) -> str | None:
        return NEEDS_IQ if problem.dynamics != "iq" else path_obstacle(problem) or colouring.obstacle(problem)

    def cost(self, problem: Problem, options: Options) -> Cost:
        values, paths = path_values(problem), options.effort.expected_paths(_VARIANCE) * len(problem.limits)
        return Cost(5e-9 * _MOVES * values * paths, 50 * values * max(_PILOT_PATHS, _run_paths(options.effort)))

    def samplers(self, problem: Problem, options: Options, compiler: Compiler) -> Sequence[Sampler]:
        source = WindowSource(problem, options.seed, compiler)
        return [SplittingSampler(source, limit, options.effort) for limit in problem.limits]


METHOD = Splitting()
