"""Plain Monte Carlo: every duration from one batch of paths."""

import math
from collections.abc import Sequence
from typing import Protocol

import scipy
import torch
from torch import Tensor

from torchfade.methods.base import Cost
from torchfade.methods.estimate import Z_95, Estimate
from torchfade.methods.options import Options
from torchfade.methods.sampling import Sampler, SamplingMethod
from torchfade.methods.sampling.sampler import path_obstacle
from torchfade.methods.tally import Tally
from torchfade.problem import Problem
from torchfade.simulation import colouring
from torchfade.simulation.compiler import Compiler
from torchfade.simulation.walker import Walker, path_seconds
from torchfade.simulation.windows import WindowSource, path_values, window_seconds

_FEW = 10
_RARE = 1e-9  # Its cost depends on the answer, so it is costed for a tail.


class CountSource(Protocol):
    """Anything that draws paths and counts their fades."""

    path_seconds: float
    layout: str

    def block_paths(self) -> int: ...

    def counts(self, first: int, size: int) -> Tensor: ...


class HitCounter(Sampler):
    unit = 1
    least_units = 10_000

    def __init__(self, source: CountSource, limits: Sequence[int]) -> None:
        self.source, self.limits, self.layout = source, limits, source.layout
        self.path_seconds = source.path_seconds

    def round_units(self) -> int:
        return self.source.block_paths()

    def run(self, first: int, units: int) -> list[Tally]:
        top = max(self.limits) + 1
        histogram = torch.bincount(self.source.counts(first, units).clamp(max=top), minlength=top + 1)
        at_least = histogram.flip(0).cumsum(0).flip(0).tolist()
        return [Tally(units, tuple(at_least[limit + 1] for limit in self.limits))]

    def estimates(self, tallies: Sequence[Tally]) -> list[Estimate]:
        return [binomial_estimate(int(hits), tallies[0].units) for hits in tallies[0].sums]


class RunCounter(Sampler):
    """Counts the windows whose run is faded, and those in which the slot before it is clear as well."""

    unit = 1
    least_units = 10_000

    def __init__(self, source: WindowSource) -> None:
        self.source, self.limits = source, source.problem.limits
        self.layout, self.path_seconds = source.layout, source.path_seconds

    def round_units(self) -> int:
        return self.source.block_paths()

    def run(self, first: int, units: int) -> list[Tally]:
        faded = self.source.faded(first, units)
        down = faded[1:].all(0)
        return [Tally(units, tuple(torch.stack([down, down & ~faded[0]]).sum(1).tolist()))]

    def estimates(self, tallies: Sequence[Tally]) -> list[Estimate]:
        (down, onset), paths = tallies[0].sums, tallies[0].units
        both = (down + onset) / (2 * paths)
        error = math.sqrt(max(0.0, (down + 3 * onset) / (4 * paths) - both**2) / paths)
        shared = Estimate(both, error, both - Z_95 * error, both + Z_95 * error, paths)
        return [binomial_estimate(int(down), paths), binomial_estimate(int(onset), paths), shared]


def _steps(problem: Problem) -> bool:
    """Say whether paths are stepped, which stores none of their slots."""
    return bool(problem.channel.markov_form()) and not problem.is_run


def binomial_estimate(hits: int, paths: int) -> Estimate:
    """Return hits / paths with its exact (Clopper–Pearson) interval, which is one-sided for no hits or no misses."""
    probability, misses = hits / paths, paths - hits
    tail = 0.025 if hits and misses else 0.05
    lower = float(scipy.special.betaincinv(hits, misses + 1, tail)) if hits else 0.0
    upper = float(scipy.special.betaincinv(hits + 1, misses, 1 - tail)) if misses else 1.0
    error = math.sqrt(probability * (1 - probability) / paths)
    if min(hits, misses) < _FEW:
        error = max(upper - probability, probability - lower) / Z_95
    doubt = None
    if hits == 0:
        doubt = (
            f"method=mc saw no fade longer than {{shortest}} in {paths:,} paths, so P < {upper:.2g} (95%). {{instead}}"
        )
    elif hits < _FEW:
        doubt = f"method=mc saw under {_FEW} fades longer than {{durations}}: go by the exact interval. {{instead}}"
    return Estimate(probability, error, lower, upper, paths, doubt)


class MonteCarlo(SamplingMethod):
    name = "mc"
    serves_runs = serves_links = True

    def obstacle(self, problem: Problem) -> str | None:
        return path_obstacle(problem) or (None if _steps(problem) else colouring.obstacle(problem))

    def cost(self, problem: Problem, options: Options) -> Cost:
        size = 60 * problem.moves * problem.channel.branches if _steps(problem) else 1600 * path_values(problem)
        seconds = max(path_seconds(problem), 2e-8) if _steps(problem) else window_seconds(problem)
        return Cost(seconds * options.effort.expected_paths(1 / _RARE), size)

    def least_paths(self, probability: float) -> float:
        return 100 / probability

    def samplers(self, problem: Problem, options: Options, compiler: Compiler) -> Sequence[Sampler]:
        if _steps(problem):
            return [HitCounter(Walker(problem.markov(), options.seed, compiler, options.effort.paths), problem.limits)]
        source = WindowSource(problem, options.seed, compiler)
        return [RunCounter(source) if problem.is_run else HitCounter(source, problem.limits)]


METHOD = MonteCarlo()
