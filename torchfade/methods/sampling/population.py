"""Paths that pass through ever rarer laws: at each level they are reweighted, resampled and moved.

A pilot run picks the levels and the size of the moves. The runs that count follow that schedule, so each is unbiased.
"""

import abc
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchfade.simulation.dynamics import State
from torchfade.simulation.random import Purpose, Words, path_counters, uniforms
from torchfade.simulation.resampling import systematic
from torchfade.support.tracking import track, watched

_FIRST_STEP, _STEP_GAIN = 0.7, 1.5  # A move's size at first, and how fast it follows the share that is accepted.


class Stage(NamedTuple):
    """A level, the rough log of its mass, and the size and number of the moves there. The last has none."""

    level: float
    log_mass: float
    step: float = 0.0
    moves: int = 0


class Levels(abc.ABC):
    """Laws of standard normal noise, each with a density over the plain one."""

    device: torch.device
    acceptance: float  # The share of moves to accept.
    distance: float  # How far copies of a path drift apart at a level: moves times their size.
    most_moves: int

    @abc.abstractmethod
    def noise(self, seed: int, purpose: Purpose, counters: Words, turn: int) -> State:
        """Return tensors [..., paths]. Each `turn` is a fresh draw for the same paths."""

    @abc.abstractmethod
    def log_density(self, noise: State, level: float) -> Tensor:
        """Return it at this level, [paths]."""

    @abc.abstractmethod
    def next_level(self, population: "Population") -> tuple[float, bool]:
        """Return the level that a pilot can bear next, and whether it is the last."""

    def ancestors(self, weights: Tensor, uniform: Tensor) -> Tensor:
        return systematic(weights, uniform)


class Population:
    """Independent groups of `unit` paths. `log_mass` [paths] is each group's estimate at the present `level`."""

    def __init__(self, levels: Levels, seed: int, purpose: Purpose, first: int, paths: int, unit: int) -> None:
        self.levels, self.unit, self.stream = levels, unit, (seed, purpose, path_counters(first, paths, levels.device))
        self.groups = path_counters(first // unit, paths // unit, levels.device)
        self.noise, self.turn, self.level = levels.noise(*self.stream, 0), 0, math.nan
        self.log_density = self.log_mass = torch.zeros(paths, dtype=torch.float64, device=levels.device)

    def rise(self, level: float) -> None:
        """Reweight and resample."""
        density = self.levels.log_density(self.noise, level)
        uniform = uniforms(self.stream[0], Purpose.RESAMPLE, self.turn, 1, self.groups)[0]
        weights, mean = grouped(density - self.log_density, self.unit)
        ancestors = in_groups(self.levels.ancestors(weights, uniform))
        self.noise = tuple(part.flatten(0, -2).index_select(1, ancestors).view_as(part) for part in self.noise)
        self.level, self.log_density, self.log_mass = level, density[ancestors], self.log_mass + mean

    def move(self, step: float) -> Tensor:
        """Make one Metropolis move that keeps the Gaussian law. Return which paths took it, as 0 or 1."""
        (seed, purpose, counters), self.turn, keep = self.stream, self.turn + 1, math.sqrt(1 - step**2)
        pairs = zip(self.noise, self.levels.noise(*self.stream, self.turn), strict=True)
        proposed = tuple(new.mul_(step).add_(old, alpha=keep) for old, new in pairs)
        density = self.levels.log_density(proposed, self.level)
        odds = uniforms(seed, Purpose.CHOICE, self.turn + (int(purpose) << 32), 1, counters)[0].log()
        taken = odds <= density - self.log_density
        self.log_density, taken = density.where(taken, self.log_density), taken.to(proposed[0].dtype)
        self.noise = tuple(old.lerp_(new, taken) for old, new in zip(self.noise, proposed, strict=True))
        return taken


def grouped(log_weights: Tensor, unit: int) -> tuple[Tensor, Tensor]:
    """From log weights [paths], return weights [groups, unit] and each path's group's mean log weight, [paths]."""
    # A group that has died stays at 0, whatever its paths go on to do.
    scores = log_weights.nan_to_num(-math.inf, math.inf, -math.inf).view(-1, unit)
    total = scores.logsumexp(1, keepdim=True)
    return (scores - total).exp().nan_to_num(1.0), (total - math.log(unit)).expand(-1, unit).flatten()


def effective_share(log_weights: Tensor) -> float:
    """Return the effective sample size over the number of weights. If all are 0, it is that of one."""
    shares = log_weights.nan_to_num(-math.inf, math.inf, -math.inf).softmax(0)
    return 1 / (len(shares) * shares.square().sum().nan_to_num(1.0).item())


def in_groups(ancestors: Tensor) -> Tensor:
    """From places within groups [groups, unit], return places among all paths."""
    return (ancestors + ancestors.shape[1] * torch.arange(len(ancestors), device=ancestors.device)[:, None]).flatten()


def pilot(levels: Levels, seed: int, paths: int, most_stages: int, least_log_mass: float = -math.inf) -> list[Stage]:
    """Return the stages, as far as they go within these limits."""
    population, step, stages = Population(levels, seed, Purpose.PILOT, 0, paths, paths), _FIRST_STEP, list[Stage]()

    def moves() -> int:
        return min(levels.most_moves, max(2, round(levels.distance / step)))

    for _ in track(range(most_stages), "pilot"):
        level, last = levels.next_level(population)
        population.rise(level)
        if (log_mass := population.log_mass[0].item()) == -math.inf:
            break
        if last:
            return [*stages, Stage(level, log_mass)]
        for _ in watched(range(max(3, moves()))):
            step = min(1.0, step * math.exp(_STEP_GAIN * (population.move(step).mean().item() - levels.acceptance)))
        stages.append(Stage(level, log_mass, step, moves()))
        if log_mass <= least_log_mass:
            break
    return stages


def descend(population: Population, stages: Sequence[Stage]) -> Iterator[Stage]:
    """Yield each stage just before the paths rise to it. They stay below the last."""
    for stage in track(stages, "levels"):
        yield stage
        if stage is not stages[-1]:
            population.rise(stage.level)
            for _ in watched(range(stage.moves)):
                population.move(stage.step)
