"""Subset simulation on the white noise behind a window: it follows falling levels of a score."""

import functools
import math
import threading
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchfade.methods.base import NEEDS_IQ, Cost
from torchfade.methods.estimate import Estimate
from torchfade.methods.options import Effort, Options
from torchfade.methods.rarity import run_depths
from torchfade.methods.sampling import Sampler, SamplingMethod
from torchfade.methods.sampling.population import Population, Stage, descend
from torchfade.methods.sampling.sampler import path_obstacle, unit_size
from torchfade.methods.sampling.weighted import run_logs, tallies_of, weighted_estimate
from torchfade.methods.scores import DEEPEST, PILOT_PATHS, ByCount, ByThreshold, Scorer
from torchfade.methods.smc.sampler import guided_windows
from torchfade.methods.tally import Tally
from torchfade.problem import Problem
from torchfade.simulation import colouring
from torchfade.simulation.compiler import Compiler
from torchfade.simulation.random import Purpose
from torchfade.simulation.windows import WindowSource, path_values, window_seconds
from torchfade.support.numerics import TINY

_VARIANCE, _MOVES = 100, 40  # Of a path in a typical tail: its relative variance, and how often it is moved.
_TYPICAL = 1e-3  # Past this probability, both grow with the number of levels.


def _run_paths(effort: Effort) -> int:
    return unit_size(effort, usual=1000, largest=10_000)


def _pilot_paths(effort: Effort) -> int:
    return round(PILOT_PATHS / effort.thrift**0.5)


class SplittingSampler(Sampler):
    """The independent unit is a run, whose paths go through every level. Each target is read as the run passes it."""

    least_units = 32

    def __init__(self, scorer: Scorer, limits: Sequence[Any], layout: str, options: Options) -> None:
        self.scorer, self.source, self.limits, self.tallies = scorer, scorer.source, limits, len(limits)
        self.unit, self._lock = _run_paths(options.effort), threading.Lock()
        self.layout = f"{self.source.layout}, {layout} of {self.unit}, on a ladder"
        # Only the noise can be compiled, so only its share of a typical schedule counts.
        self.path_seconds = 10 * self.source.path_seconds
        self.path_work = _MOVES * self.source.path_values
        self._pilot = functools.cache(functools.partial(scorer.stages, _pilot_paths(options.effort)))
        self.offsets = options.offsets(self.slopes, upward=False)

    @property
    def stages(self) -> list[Stage]:
        with self._lock:
            return self._pilot()

    def slopes(self) -> list[float]:
        if len(self.stages) < 3 or len(self.scorer.targets) > 1:
            return [1.0] * len(self.limits)
        upper, lower = self.stages[-3:-1]
        return [(upper.log_mass - lower.log_mass) / math.log(upper.level / lower.level)] * len(self.limits)

    def round_units(self) -> int:
        return max(1, self.source.block_paths() // self.unit // (1 if len(self.scorer.targets) == 1 else 2))

    def _logs(self, population: Population, level: float) -> Tensor:
        """Return each run's log estimate of a target, [tallies of the target, units]."""
        hits = [self.scorer.passing(population.noise, level)]
        if self.source.problem.is_run:
            hits.append(hits[0] & ~self.source.below(population.noise, level)[0])
        logs = (
            torch.stack(hits).view(len(hits), -1, self.unit).double().mean(2).log() + population.log_mass[:: self.unit]
        )
        return run_logs(*logs) if self.source.problem.is_run else logs

    def run(self, first: int, units: int) -> list[Tally]:
        population = Population(
            self.scorer, self.source.seed, Purpose.STEP, first * self.unit, units * self.unit, self.unit
        )
        targets, tallies, reached = list(self.scorer.targets), [], 0.0
        for stage in descend(population, self.stages):
            reached = stage.log_mass
            while targets and targets[0] >= stage.level:
                target = targets.pop(0)
                logs = torch.cat([self._logs(population, target * math.exp(each)) for each in (0.0, *self.offsets)])
                tallies += tallies_of(logs, torch.full_like(logs[:, 0], reached))
        unreached = Tally(units, (0.0,) * 4, 0.0, max(TINY, math.exp(reached)))
        return tallies + [unreached] * (self.tallies * (1 + len(self.offsets)) - len(tallies))

    def estimates(self, tallies: Sequence[Tally]) -> list[Estimate]:
        doubt = f"method=splitting gave up at {{durations}}, where the probability is below about {DEEPEST:g}."
        beyond = Estimate(0.0, DEEPEST / 2, 0.0, DEEPEST, 0, doubt)
        return [weighted_estimate(t, "Raise paths.") if t.sums[0] or t.scale > DEEPEST else beyond for t in tallies]


def _one_run(problem: Problem, options: Options) -> bool:
    """Say whether one run serves all limits. Sums that were begun a limit at a time go on so."""
    begun = [tally for tally in options.batch.resume if tally.units]
    wanted = problem.kept and len(problem.limits) > 2 and not options.slopes
    return bool(wanted) and all(len(tally.limits) > 1 for tally in begun)


class Splitting(SamplingMethod):
    name = "splitting"
    serves_runs = serves_links = True

    def obstacle(self, problem: Problem) -> str | None:
        return NEEDS_IQ if problem.dynamics != "iq" else path_obstacle(problem) or colouring.obstacle(problem)

    def cost(self, problem: Problem, options: Options) -> Cost:
        effort, unit, moves = options.effort, _run_paths(options.effort), 0.0
        deepenings = [max(1, min(each, -math.log(DEEPEST)) / -math.log(_TYPICAL)) for each in run_depths(problem)]
        least = min(effort.paths, SplittingSampler.least_units * unit / effort.thrift**0.5)
        for deeper in deepenings[-1:] if _one_run(problem, options) else deepenings:
            moves += _MOVES * deeper * (_pilot_paths(effort) + max(least, effort.expected_paths(_VARIANCE * deeper)))
        return Cost(moves * window_seconds(problem), 50 * path_values(problem) * max(_pilot_paths(effort), unit))

    def differentiates(self, problem: Problem) -> bool:
        # Where there is a Markov form, gradients are left to the quadrature.
        return not (problem.channel.markov_form() or problem.channel.shape_requires_grad)

    def samplers(self, problem: Problem, options: Options, compiler: Compiler) -> Sequence[Sampler]:
        source = WindowSource(problem, options.seed, compiler)
        if source.causes > 1:
            # Levels of one score lead to the likeliest cause at each level, and never find the others.
            return guided_windows(source, options)
        if problem.is_run:
            return [SplittingSampler(ByThreshold(source, problem.steps - 2), problem.limits, "in runs", options)]
        if _one_run(problem, options):
            return [SplittingSampler(ByCount(source, problem.limits), problem.limits, "by count, in runs", options)]
        return [SplittingSampler(ByThreshold(source, limit), [limit], "in runs", options) for limit in problem.limits]


METHOD = Splitting()
