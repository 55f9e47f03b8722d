"""What splitting drives down: a score that falls below a target level exactly when a path's fade is long enough."""

import abc
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchfade.methods.sampling.population import Levels, Population, Stage, pilot
from torchfade.simulation.dynamics import State
from torchfade.simulation.random import Purpose, Words
from torchfade.simulation.windows import WindowSource
from torchfade.support.elementary import less

DEEPEST = 1e-100
PILOT_PATHS = 2000
_SURVIVING = 0.25  # Of the paths, at each level.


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


class Scorer(Levels):
    """A level keeps the paths whose score is under it. `targets` holds the level of each limit, falling."""

    acceptance, distance, most_moves = 0.35, 1.0, 8

    def __init__(self, source: WindowSource, targets: list[float]) -> None:
        self.source, self.targets, self.device = source, targets, source.problem.device

    @abc.abstractmethod
    def scores(self, white: State) -> Tensor: ...

    def passing(self, white: State, level: float) -> Tensor:
        return self.scores(white) < level

    def noise(self, seed: int, purpose: Purpose, counters: Words, turn: int) -> State:
        return self.source.white(counters, purpose, turn)

    def log_density(self, noise: State, level: float) -> Tensor:
        return self.passing(noise, level).double().log()

    def next_level(self, population: Population) -> tuple[float, bool]:
        scores = self.scores(population.noise)
        # A last level that keeps only a tenth is cheaper than one more level.
        if (scores < self.targets[-1]).sum() >= len(scores) / 10:
            return self.targets[-1], True
        return scores.kthvalue(int(_SURVIVING * len(scores)) + 1).values.item(), False

    def stages(self, paths: int = PILOT_PATHS, deepest: float = DEEPEST) -> list[Stage]:
        """Find the way to the last target, giving up below the probability `deepest`."""
        self.source.require_memory(paths)
        most = math.ceil(math.log(deepest) / math.log(1.2 * _SURVIVING))
        return pilot(self, self.source.seed, paths, most, math.log(deepest))


class ByThreshold(Scorer):
    """For one limit: the lowest threshold² at which the fade is long enough."""

    def __init__(self, source: WindowSource, limit: int) -> None:
        super().__init__(source, [source.problem.level])
        self.limit = limit
        # The slot before a run does not count.
        self.counted, self.kept = slice(int(source.problem.is_run), None), source.problem.kept

    def scores(self, white: State) -> Tensor:
        return score(self.source.power(white)[self.counted], self.limit, self.kept)

    def passing(self, white: State, level: float) -> Tensor:
        return passes(self.source.below(white, level)[self.counted], self.limit, self.kept)


class ByCount(Scorer):
    """For all limits of the total at once: minus the count of faded slots, less how near the next one is to fading."""

    def __init__(self, source: WindowSource, limits: Sequence[int]) -> None:
        super().__init__(source, [1e-9 - (limit + 1) for limit in limits])
        self.level = source.problem.level

    def scores(self, white: State) -> Tensor:
        power = self.source.power(white)
        faded = less(power, self.level).to(power.dtype)
        nearest = power.add_(faded, alpha=1e30).amin(0).double()
        return -faded.sum(0).double() - (self.level / nearest).clamp(max=1 - 1e-6)
