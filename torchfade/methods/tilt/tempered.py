"""The cure for heavy weights: they are let in by stages, with resampling and moves in between.

Over a band at a high rate, under selection or beside an interferer, a slot can fail while its summed power stays high.
The tilt then draws the likeliest failures too seldom. Moves that follow the weight find them.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchfade.methods.sampling.population import Ladder, Population, climb, pilot
from torchfade.methods.tilt.direct import Direct
from torchfade.methods.tilt.draws import Points
from torchfade.simulation.dynamics import State
from torchfade.simulation.random import Purpose, Words

_LIGHT = 0.45  # Weights that bear this power at once need no stages.
_MOST_STAGES = 60


def next_power(log_weights: Tensor, power: float, share: float = 0.5) -> float:
    """Return the highest power, up to 1, that leaves this effective share of the live paths."""
    live = log_weights[log_weights.isfinite()]
    if not len(live):
        return 1.0
    rises = (1 - power) * torch.logspace(-4, 0, 53, dtype=live.dtype, device=live.device)
    shares = 1 / (len(live) * (rises[:, None] * live).softmax(1).square().sum(1))
    return min(1.0, power + rises[max(0, int((shares >= share).sum()) - 1)].item())


class Tempered(Ladder):
    """The rungs are powers of a direct draw's weight. Its pilot's seed is fixed, so all shards and seeds share them."""

    acceptance, distance, most_moves = 0.4, 1.8, 10
    reaches_up = False

    def __init__(self, direct: Direct, level: float, unit: int, pilot_paths: int) -> None:
        self.direct, self.level, self.unit, self.device = direct, level, unit, direct.device
        self.proposal, self.run, self.layout = direct.proposal, direct.run, f"on a ladder, in groups of {unit}"
        self.stages = pilot(self, 0, pilot_paths, _MOST_STAGES)

    def noise(self, seed: int, purpose: Purpose, counters: Words, turn: int) -> State:
        return (self.direct.noise(seed, purpose, counters, turn),)

    def log_density(self, noise: State, rung: float) -> Tensor:
        return rung * self.direct.weigh(noise[0]).log_down(self.level)

    def log_density_at(self, population: Population, rung: float) -> Tensor:
        if math.isnan(population.rung):
            # The pilot asks twice.
            held = vars(population).setdefault("log_weights", [])
            held += [] if held else [self.log_density(population.noise, 1.0)]
            return rung * held[0]
        return population.log_density * (rung / population.rung)

    def next_rung(self, population: Population) -> tuple[float, bool]:
        first = math.isnan(population.rung)
        power = next_power(self.log_density_at(population, 1.0), 0.0 if first else population.rung)
        return (1.0, True) if power > (_LIGHT if first else 1 - 1e-9) else (power, False)

    def draw(self, seed: int, purpose: Purpose, first: int, paths: int) -> Points:
        population = Population(self, seed, purpose, first, paths, self.unit)
        list(climb(population, self.stages))
        drawn = self.direct.weigh(population.noise[0])
        share = (population.log_mass - population.log_density).nan_to_num(-math.inf, -math.inf, -math.inf)
        return replace(drawn, log_weight=drawn.log_weight + share)
