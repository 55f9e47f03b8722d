"""The cure for heavy weights: they are let in by stages, with resampling and moves in between.

Over a band at a high rate, or under selection, a slot can fade while its summed power stays high. The tilt then draws
the likeliest failures too seldom. Moves that follow the weight find them.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchfade.methods.tilt.direct import Direct
from torchfade.methods.tilt.draws import Points, resampled
from torchfade.simulation.random import Purpose, Words, path_counters, uniforms
from torchfade.support.tracking import watched

_ACCEPTANCE = 0.4
_LIGHT = 0.45  # Weights that bear this power at once need no stages.
_MOST_STAGES = 60


@dataclass(frozen=True)
class Stage:
    """The power of the weight that paths follow, and the size of their moves."""

    power: float
    step: float

    @property
    def moves(self) -> int:
        """More, the smaller they are."""
        return min(10, max(2, round(1.8 / self.step)))


def next_power(log_weights: Tensor, power: float, share: float = 0.5) -> float:
    """Return the highest power, up to 1, that leaves this effective share of the live paths."""
    live = log_weights[log_weights.isfinite()]
    if not len(live):
        return 1.0
    rises = (1 - power) * torch.logspace(-3, 0, 40, dtype=live.dtype, device=live.device)
    shares = 1 / (len(live) * (rises[:, None] * live).softmax(1).square().sum(1))
    return min(1.0, power + rises[max(0, int((shares >= share).sum()) - 1)].item())


class _Population:
    def __init__(self, direct: Direct, level: float, seed: int, purpose: Purpose, counters: Words) -> None:
        self.direct, self.level, self.stream = direct, level, (seed, purpose, counters)
        self.noise, self.turn = direct.noise(*self.stream), 0
        self.log_weights = direct.weigh(self.noise).log_down(level)

    def select(self, ancestors: Tensor) -> None:
        self.noise, self.log_weights = self.noise[..., ancestors], self.log_weights[ancestors]

    def move(self, stage: Stage) -> Tensor:
        """Make one Metropolis move. Return which paths took it."""
        seed, _, counters = self.stream
        self.turn += 1
        proposed = self.direct.noise(*self.stream, self.turn).mul_(stage.step)
        proposed.add_(self.noise, alpha=math.sqrt(1 - stage.step**2))
        log_weights = self.direct.weigh(proposed).log_down(self.level)
        odds = uniforms(seed, Purpose.CHOICE, self.turn + (int(self.stream[1]) << 32), 1, counters)[0].log()
        taken = odds < stage.power * (log_weights - self.log_weights)
        self.noise, self.log_weights = proposed.where(taken, self.noise), log_weights.where(taken, self.log_weights)
        return taken


def schedule(direct: Direct, level: float, paths: int) -> list[Stage]:
    """Return the stages, from a pilot run. Its seed is fixed, so that all shards and seeds share them."""
    population = _Population(direct, level, 0, Purpose.PILOT, path_counters(0, paths, direct.device))
    stages: list[Stage] = []
    power, step = 0.0, 0.7
    while len(stages) < _MOST_STAGES and (raised := next_power(population.log_weights, power)) < 1 - 1e-9:
        if not stages and raised > _LIGHT:
            break
        scores = (raised - power) * population.log_weights[None]
        population.select(resampled(scores, scores.new_full((1,), 0.5))[0])
        power = raised
        for _ in range(max(3, Stage(power, step).moves)):
            accepted = population.move(Stage(power, step)).float().mean().item()
            step = min(1.0, step * math.exp(1.5 * (accepted - _ACCEPTANCE)))
        stages.append(Stage(power, step))
    return stages


class Tempered:
    """Groups of `unit` paths go through fixed stages, which keeps each group unbiased."""

    def __init__(self, direct: Direct, level: float, stages: list[Stage], unit: int) -> None:
        self.direct, self.level, self.stages, self.unit = direct, level, stages, unit
        self.tilt, self.run, self.layout = direct.tilt, direct.run, f"tempered, in groups of {unit}"

    def draw(self, seed: int, purpose: Purpose, first: int, paths: int) -> Points:
        device, groups = self.direct.device, paths // self.unit
        population = _Population(self.direct, self.level, seed, purpose, path_counters(first, paths, device))
        choices = uniforms(
            seed, Purpose.RESAMPLE, 0, len(self.stages), path_counters(first // self.unit, groups, device)
        )
        power, log_scale = 0.0, torch.zeros_like(population.log_weights)
        for stage, choice in watched(zip(self.stages, choices, strict=True)):
            ancestors, mean = resampled((stage.power - power) * population.log_weights.view(groups, -1), choice)
            population.select(ancestors)
            power, log_scale = stage.power, log_scale + mean
            for _ in watched(range(stage.moves)):
                population.move(stage)
        drawn = self.direct.weigh(population.noise)
        share = (log_scale - power * population.log_weights).nan_to_num(-math.inf, -math.inf, -math.inf)
        return replace(drawn, log_weight=drawn.log_weight + share)
