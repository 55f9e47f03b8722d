"""The cure for weights that no Gaussian makes light: they are put on by stages, with resampling and moves between."""

import math
from dataclasses import replace

from torch import Tensor

from torchfade.methods.sampling.population import Population, climb, effective_share, pilot
from torchfade.methods.tilt.direct import Direct, Tilted
from torchfade.methods.tilt.draws import Points
from torchfade.simulation.dynamics import State
from torchfade.simulation.random import Purpose

_MOST_STAGES = 150
_EFFECTIVE = 0.85  # The share of the paths that a stage leaves in effect.


class Tempered(Tilted):
    """The rungs are powers of the weight, rising to 1. `logs` holds the log weights of its pilot's failures."""

    acceptance, distance, most_moves = 0.35, 4.5, 25
    reaches_up = False

    def __init__(self, direct: Direct, level: float, pilot_paths: int) -> None:
        self.exact, self.direct, self.level, self.device, self.unit = direct, direct.sketch(), level, direct.device, 1
        self.run, self.proposal = direct.run, direct.proposal
        self.stages = pilot(self, 0, pilot_paths, _MOST_STAGES)

    @property
    def layout(self) -> str:
        return f"tempered from a fitted tilt, in groups of {self.unit}"

    @property
    def cost(self) -> float:
        """About the draws that do as much as one path with a relative variance of 1."""
        return len(self.stages) * sum(stage.moves + 1 for stage in self.stages)

    def log_density(self, noise: State, rung: float) -> Tensor:
        return rung * super().log_density(noise, self.level)

    def log_density_at(self, population: Population, rung: float) -> Tensor:
        fresh = math.isnan(population.rung)
        return self.log_density(population.noise, rung) if fresh else population.log_density * (rung / population.rung)

    def next_rung(self, population: Population) -> tuple[float, bool]:
        logs, done = self.log_density_at(population, 1.0), 0.0 if math.isnan(population.rung) else population.rung
        step, live = 1 - done, logs.isfinite().double().mean().item()
        while step > 1e-6 and effective_share(step * logs) < _EFFECTIVE * live:
            step *= 0.85
        self.logs, self.shares = logs, ((1 - done) * logs).nan_to_num(-math.inf).softmax(0)
        return done + step, step == 1 - done

    def draw(self, seed: int, purpose: Purpose, first: int, paths: int) -> Points:
        population = Population(self, seed, purpose, first, paths, self.unit)
        list(climb(population, self.stages))
        drawn = self.exact.weigh(population.noise[0])
        share = (population.log_mass - population.log_density).nan_to_num(-math.inf, -math.inf, -math.inf)
        return replace(drawn, log_weight=drawn.log_weight + share)
