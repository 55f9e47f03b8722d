"""Subset simulation on the white noise behind a window.

A pilot run picks falling levels of a score, and a step size for each. The runs that count then use that fixed schedule,
which makes each of them unbiased.
"""

import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchfade.methods.base import NEEDS_IQ, Cost
from torchfade.methods.estimate import Estimate
from torchfade.methods.options import Effort, Options
from torchfade.methods.rarity import run_depths
from torchfade.methods.sampling.loop import Sampler, SamplingMethod, path_obstacle, unit_size
from torchfade.methods.sampling.weighted import run_logs, tally_of, weighted_estimate
from torchfade.methods.scores import ByCount, ByThreshold, Scorer
from torchfade.methods.slopes import Slopes
from torchfade.methods.tally import Tally
from torchfade.problem import Problem
from torchfade.simulation import colouring
from torchfade.simulation.compiler import Compiler
from torchfade.simulation.dynamics import State
from torchfade.simulation.random import Purpose, Words, path_counters, uniforms
from torchfade.simulation.resampling import systematic
from torchfade.simulation.windows import WindowSource, path_values, window_seconds
from torchfade.support.numerics import TINY
from torchfade.support.tracking import track, watched

_SURVIVING = 0.25
_ACCEPTANCE = 0.35
_PILOT_PATHS = 2000
_DEEPEST = 1e-100
_VARIANCE, _MOVES = 100, 40  # Of a path in a typical tail: its relative variance, and how often it is moved.
_TYPICAL = 1e-3  # Past this probability, both grow with the number of levels.


@dataclass
class Schedule:
    """Falling levels of the score, with their log probabilities and the step size within each but a last target."""

    levels: list[float] = field(default_factory=list)
    step_sizes: list[float] = field(default_factory=list)
    log_probabilities: list[float] = field(default_factory=list)
    complete: bool = False

    @property
    def log_probability(self) -> float:
        return self.log_probabilities[-1] if self.levels else 0.0

    @property
    def steepness(self) -> float:
        """About d log P / d log level, at the end."""
        levels = self.levels[-3:-1]
        return -math.log(_SURVIVING) / math.log(levels[0] / levels[1]) if len(levels) == 2 else 1.0


class _Population:
    """Paths held as their white noise."""

    def __init__(self, scorer: Scorer, counters: Words, purpose: Purpose) -> None:
        self.scorer, self.counters, self.purpose = scorer, counters, purpose
        self.white: State = scorer.source.white(counters, purpose)
        self.turn = 0

    def select(self, ancestors: Tensor) -> None:
        self.white = tuple(part.flatten(0, 1).index_select(1, ancestors).view_as(part) for part in self.white)

    def move(self, level: float, step_size: float) -> Tensor:
        """Make one move that keeps the Gaussian law below the level. Return which paths took it, as 0 or 1."""
        self.turn += 1
        noise = self.scorer.source.white(self.counters, self.purpose, self.turn)
        keep = math.sqrt(1 - step_size**2)
        proposed = tuple(new.mul_(step_size).add_(old, alpha=keep) for old, new in zip(self.white, noise, strict=True))
        taken = self.scorer.passing(proposed, level).to(proposed[0].dtype)
        self.white = tuple(old.lerp_(new, taken) for old, new in zip(self.white, proposed, strict=True))
        return taken


def moves_a_level(step_size: float) -> int:
    """Return how many moves let copies of one path drift apart: more, the smaller they are."""
    return min(8, max(2, round(1 / step_size)))


def pilot(scorer: Scorer, paths: int = _PILOT_PATHS, deepest: float = _DEEPEST) -> Schedule:
    """Find the schedule to the last target, giving up below the probability `deepest`."""
    problem, schedule = scorer.source.problem, Schedule()
    scorer.source.require_memory(paths)
    population = _Population(scorer, path_counters(0, paths, problem.device), Purpose.PILOT)
    target, step_size = scorer.targets[-1], 0.7
    for _ in track(range(math.ceil(math.log(deepest) / math.log(1.2 * _SURVIVING))), "pilot"):
        if schedule.log_probability <= math.log(deepest):
            break
        scores = scorer.scores(population.white)
        level = scores.kthvalue(int(_SURVIVING * paths) + 1).values.item()
        # A last level that keeps only a tenth is cheaper than one more level.
        if (scores < target).sum() >= paths / 10:
            level, schedule.complete = target, True
        survivors = (scores < level).nonzero()[:, 0]
        if not len(survivors):
            break
        schedule.log_probabilities.append(schedule.log_probability + math.log(len(survivors) / paths))
        schedule.levels.append(level)
        if schedule.complete:
            break
        population.select(survivors[torch.arange(paths, device=problem.device) % len(survivors)])
        for _ in watched(range(max(3, moves_a_level(step_size)))):
            accepted = population.move(level, step_size).mean().item()
            step_size = min(1.0, step_size * math.exp(1.5 * (accepted - _ACCEPTANCE)))
        schedule.step_sizes.append(step_size)
    return schedule


def _run_paths(effort: Effort) -> int:
    return unit_size(effort, usual=1000, largest=10_000)


class SplittingSampler(Sampler):
    """The independent unit is a run, whose paths go through every level. Each target is read as the run passes it."""

    least_units = 32

    def __init__(self, scorer: Scorer, limits: Sequence[Any], layout: str, options: Options) -> None:
        self.scorer, self.source, self.limits, self.tallies = scorer, scorer.source, limits, len(limits)
        self.unit, self.wants_slopes = _run_paths(options.effort), options.slopes
        self.layout = f"{self.source.layout}, {layout} of {self.unit}"
        # Only the noise can be compiled, so only its share of a typical schedule counts.
        self.path_seconds = 10 * self.source.path_seconds
        self._schedule: Schedule | None = None
        self._lock, self.nearby = threading.Lock(), Slopes(1.0)

    @property
    def schedule(self) -> Schedule:
        with self._lock:
            if self._schedule is None:
                self._schedule = pilot(self.scorer)
                self.nearby = Slopes(self._schedule.steepness if self.wants_slopes else 1.0)
            return self._schedule

    def round_units(self) -> int:
        return max(1, self.source.block_paths() // self.unit // (1 if len(self.scorer.targets) == 1 else 2))

    def _shares(self, white: State, level: float) -> Tensor:
        """Return the log of the share of each run's paths below a target, [tallies of the target, units]."""
        hits = [self.scorer.passing(white, level)]
        if self.source.problem.is_run:
            hits.append(hits[0] & ~self.source.below(white, level)[0])
        logs = torch.stack(hits).view(len(hits), -1, self.unit).double().mean(2).log()
        return run_logs(*logs) if self.source.problem.is_run else logs

    def run(self, first: int, units: int) -> list[Tally]:
        device, schedule = self.source.problem.device, self.schedule
        targets = [target for target in self.scorer.targets if schedule.levels and target >= schedule.levels[-1]]
        population = _Population(self.scorer, path_counters(first * self.unit, units * self.unit, device), Purpose.STEP)
        choices = uniforms(
            self.source.seed, Purpose.RESAMPLE, 0, len(schedule.levels), path_counters(first, units, device)
        )
        offsets = self.unit * torch.arange(units, device=device)[:, None]
        reached, tallies = torch.zeros(units, dtype=torch.float64, device=device), []
        for index, level in enumerate(track(schedule.levels, "levels")):
            while targets and targets[0] >= level:
                nearby = self.nearby.levels(targets.pop(0))[: 3 if self.wants_slopes else 1]
                logs = [reached + self._shares(population.white, each) for each in nearby]
                tallies += [tally_of(each, schedule.log_probabilities[index]) for each in logs[0]]
                if self.wants_slopes:
                    self.nearby.add(logs)
            if not targets:
                break
            alive = self.scorer.passing(population.white, level).view(units, self.unit).double()
            reached += alive.mean(1).log()
            # A run that has died stays at 0, whatever its paths go on to do.
            population.select((systematic(alive + 1e-200, choices[index]) + offsets).flatten())
            for _ in watched(range(moves_a_level(schedule.step_sizes[index]))):
                population.move(level, schedule.step_sizes[index])
        unreached = Tally(units, (0.0,) * 4, 0.0, max(TINY, math.exp(schedule.log_probability)))
        return tallies + [unreached] * (self.tallies - len(tallies))

    def estimates(self, tallies: Sequence[Tally]) -> list[Estimate]:
        doubt = f"method=splitting gave up at {{durations}}, where the probability is below about {_DEEPEST:g}."
        beyond = Estimate(0.0, _DEEPEST / 2, 0.0, _DEEPEST, 0, doubt)
        return [weighted_estimate(t, "Raise paths.") if t.sums[0] or t.scale > _DEEPEST else beyond for t in tallies]

    def slopes(self) -> list[float]:
        return self.nearby.values()


def _one_run(problem: Problem, options: Options) -> bool:
    """Say whether one run serves all limits. Sums that were begun a limit at a time go on so."""
    begun = [tally for tally in options.batch.resume if tally.units]
    wanted = problem.kept and len(problem.limits) > 2 and not options.slopes
    return bool(wanted) and all(len(tally.limits) > 1 for tally in begun)


class Splitting(SamplingMethod):
    name = "splitting"
    serves_runs = True

    def obstacle(self, problem: Problem) -> str | None:
        return NEEDS_IQ if problem.dynamics != "iq" else path_obstacle(problem) or colouring.obstacle(problem)

    def cost(self, problem: Problem, options: Options) -> Cost:
        effort, unit, moves = options.effort, _run_paths(options.effort), 0.0
        if problem.kept:
            deepenings = [1.0] * (2 if _one_run(problem, options) else len(problem.limits))
        else:
            deepenings = [max(1, min(each, -math.log(_DEEPEST)) / -math.log(_TYPICAL)) for each in run_depths(problem)]
        least = min(effort.paths, SplittingSampler.least_units * unit)
        for deeper in deepenings:
            moves += _MOVES * deeper * (_PILOT_PATHS + max(least, effort.expected_paths(_VARIANCE * deeper)))
        return Cost(moves * window_seconds(problem), 50 * path_values(problem) * max(_PILOT_PATHS, unit))

    def differentiates(self, problem: Problem) -> bool:
        # Where there is a Markov form, gradients are left to the quadrature.
        return not (problem.channel.markov_form() or problem.channel.shape_requires_grad)

    def samplers(self, problem: Problem, options: Options, compiler: Compiler) -> Sequence[Sampler]:
        source = WindowSource(problem, options.seed, compiler)
        if problem.is_run:
            return [SplittingSampler(ByThreshold(source, problem.steps - 2), problem.limits, "in runs", options)]
        if _one_run(problem, options):
            return [SplittingSampler(ByCount(source, problem.limits), problem.limits, "by count, in runs", options)]
        return [SplittingSampler(ByThreshold(source, limit), [limit], "in runs", options) for limit in problem.limits]


METHOD = Splitting()
