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
from torchfade.methods.slopes import Slopes
from torchfade.methods.tally import Tally
from torchfade.methods.weighted import run_logs, tally_of, weighted_estimate
from torchfade.numerics import TINY
from torchfade.problem import Problem
from torchfade.simulation import colouring
from torchfade.simulation.compiler import Compiler
from torchfade.simulation.dynamics import State
from torchfade.simulation.random import Purpose, Words, path_counters, uniforms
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


def passes(faded: Tensor, limit: int, kept: int) -> Tensor:
    """Return whether the count of `faded` [steps, paths] passes the limit, without the cost of an order statistic."""
    return faded.sum(0, dtype=torch.int32) > limit if kept else score((~faded).view(torch.uint8), limit, kept) == 0


@dataclass
class Schedule:
    """Falling levels of the power, the last of which is the threshold², and the step size within each other one."""

    levels: list[float] = field(default_factory=list)
    step_sizes: list[float] = field(default_factory=list)
    log_probability: float = 0.0
    complete: bool = False

    @property
    def steepness(self) -> float:
        """About d log P / d log level, at the end."""
        levels = self.levels[-3:-1]
        return -math.log(_SURVIVING) / math.log(levels[0] / levels[1]) if len(levels) == 2 else 1.0


class _Population:
    """Paths held as their white noise."""

    def __init__(self, source: WindowSource, limit: int, counters: Words, purpose: Purpose) -> None:
        self.source, self.limit, self.counters, self.purpose = source, limit, counters, purpose
        self.white: State = source.white(counters, purpose)
        self.turn = 0
        # The slot before a run does not count.
        self.counted, self.kept = slice(int(source.problem.is_run), None), source.problem.kept

    def scores(self) -> Tensor:
        return score(self.source.power(self.white)[self.counted], self.limit, self.kept)

    def passing(self, level: float, white: State | None = None) -> Tensor:
        return passes(self.source.below(white or self.white, level)[self.counted], self.limit, self.kept)

    def select(self, ancestors: Tensor) -> None:
        self.white = tuple(part.index_select(2, ancestors) for part in self.white)

    def move(self, level: float, step_size: float) -> Tensor:
        """Make one move that keeps the Gaussian law below the level. Return which paths took it."""
        self.turn += 1
        noise = self.source.white(self.counters, self.purpose, self.turn)
        keep = math.sqrt(1 - step_size**2)
        proposed = tuple(new.mul_(step_size).add_(old, alpha=keep) for old, new in zip(self.white, noise, strict=True))
        taken = self.passing(level, proposed)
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
        scores = population.scores()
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


class SplittingSampler(Sampler):
    """Estimates one limit, or those of a run. The independent unit is a run, whose paths go through every level."""

    least_units = 32

    def __init__(self, source: WindowSource, limit: int, options: Options) -> None:
        self.source, self.limit, self.unit = source, limit, _run_paths(options.effort)
        self.layout, self.wants_slopes = f"{source.layout}, in runs of {self.unit}", options.slopes
        self.limits = source.problem.limits if source.problem.is_run else [limit]
        self.tallies = len(self.limits)
        # Only the noise can be compiled, so only its share of a typical schedule counts.
        self.path_seconds = 10 * source.path_seconds

    @functools.cached_property
    def schedule(self) -> Schedule:
        return pilot(self.source, self.limit)

    @functools.cached_property
    def nearby(self) -> Slopes:
        return Slopes(self.schedule.steepness)

    def round_units(self) -> int:
        return max(1, self.source.block_paths() // self.unit)

    def _shares(self, population: _Population, level: float) -> Tensor:
        """Return the log of the share of each run's paths that meet each limit at this level, [limits, units]."""
        hits = [population.passing(level)]
        if self.source.problem.is_run:
            hits.append(hits[0] & ~self.source.below(population.white, level)[0])
        logs = torch.stack(hits).view(len(hits), -1, self.unit).double().mean(2).log()
        return run_logs(*logs) if self.source.problem.is_run else logs

    def run(self, first: int, units: int) -> list[Tally]:
        device, schedule = self.source.problem.device, self.schedule
        if not schedule.complete:
            return [Tally(units, (0.0,) * 4, 0.0, max(TINY, math.exp(schedule.log_probability)))] * self.tallies
        counters = path_counters(first * self.unit, units * self.unit, device)
        population = _Population(self.source, self.limit, counters, Purpose.STEP)
        choices = uniforms(
            self.source.seed, Purpose.RESAMPLE, 0, len(schedule.levels), path_counters(first, units, device)
        )
        offsets = self.unit * torch.arange(units, device=device)[:, None]
        reached = torch.zeros(units, dtype=torch.float64, device=device)
        for level, step_size, choice in zip(schedule.levels, schedule.step_sizes, choices, strict=False):
            alive = population.passing(level).view(units, self.unit).double()
            reached += alive.mean(1).log()
            # A run that has died stays at 0, whatever its paths go on to do.
            population.select((systematic(alive + 1e-200, choice) + offsets).flatten())
            for _ in range(moves_a_level(step_size)):
                population.move(level, step_size)
        levels = self.nearby.levels(schedule.levels[-1]) if self.wants_slopes else schedule.levels[-1:]
        logs = [reached + self._shares(population, level) for level in levels]
        if self.wants_slopes:
            self.nearby.add(logs)
        return [tally_of(each, schedule.log_probability) for each in logs[0]]

    def estimates(self, tallies: Sequence[Tally]) -> list[Estimate]:
        if not tallies[0].sums[0] and tallies[0].scale <= _DEEPEST:
            doubt = f"method=splitting gave up at {{durations}}, where the probability is below about {_DEEPEST:g}."
            return [Estimate(0.0, _DEEPEST / 2, 0.0, _DEEPEST, 0, doubt)] * self.tallies
        return [weighted_estimate(tally, "Raise paths.") for tally in tallies]

    def slopes(self) -> list[float]:
        return self.nearby.values() if "nearby" in vars(self) else []


class Splitting(SamplingMethod):
    name = "splitting"
    serves_runs = True

    def obstacle(self, problem: Problem) -> str | None:
        return NEEDS_IQ if problem.dynamics != "iq" else path_obstacle(problem) or colouring.obstacle(problem)

    def cost(self, problem: Problem, options: Options) -> Cost:
        values, paths = path_values(problem), options.effort.expected_paths(_VARIANCE) * len(problem.durations)
        return Cost(5e-9 * _MOVES * values * paths, 50 * values * max(_PILOT_PATHS, _run_paths(options.effort)))

    def differentiates(self, problem: Problem) -> bool:
        # Where there is a Markov form, gradients are left to the quadrature.
        return not (problem.channel.markov_form() or problem.channel.shape_requires_grad)

    def samplers(self, problem: Problem, options: Options, compiler: Compiler) -> Sequence[Sampler]:
        source = WindowSource(problem, options.seed, compiler)
        limits = [problem.steps - 2] if problem.is_run else problem.limits
        return [SplittingSampler(source, limit, options) for limit in limits]


METHOD = Splitting()
