"""The cure for weights that no Gaussian makes light: their cap is lifted by stages, with resampling and moves between.

Powers of the weights would not do: where failures lie on a thin set, all of the mass jumps there at one power.
"""

import math
from dataclasses import replace

from torch import Tensor

from torchfade.methods.sampling.population import Population, climb, effective_share, pilot
from torchfade.methods.tilt.direct import Direct, Tilted
from torchfade.methods.tilt.draws import Points
from torchfade.simulation.dynamics import State
from torchfade.simulation.random import Purpose

_MOST_STAGES = 200
_EFFECTIVE = 0.75  # The share of the paths that a stage leaves in effect.
_BLIND_STEP = 1.4  # From cap to cap, in the log, where too few of the pilot's paths lie over it to show the way.
_FEW = 0.25
_REST = 0.03  # The share of the answer that may lie over the last cap.


class Capped(Tilted):
    """The rungs are caps on the log weight. They rise past `top`, the highest that another pilot has seen fail.

    `logs` holds the log weights of its own pilot's last paths, and `shares` their parts in the failures.
    """

    acceptance, distance, most_moves, swing = 0.35, 3.0, 25, 1.6
    reaches_up = False

    def __init__(self, direct: Direct, level: float, top: float, pilot_paths: int) -> None:
        self.exact, self.direct, self.level, self.device, self.unit = direct, direct.sketch(), level, direct.device, 1
        self.run, self.proposal, self.top = direct.run, direct.proposal, top
        self.stages = pilot(self, 0, pilot_paths, _MOST_STAGES)

    @property
    def layout(self) -> str:
        return f"under rising caps, in groups of {self.unit}"

    def log_density(self, noise: State, rung: float) -> Tensor:
        return super().log_density(noise, self.level).clamp(max=rung)

    def next_rung(self, population: Population) -> tuple[float, bool]:
        logs, low = self.log_density(population.noise, math.inf), population.rung
        live, rise = logs[logs.isfinite()], (logs - population.log_density).nan_to_num(-math.inf)
        self.logs, self.shares = logs, rise.softmax(0)
        if not len(live) or (low > self.top - 2 * _BLIND_STEP and rise.exp().mean() < 1 + _REST):
            return math.inf, True
        low = live.min().item() if math.isnan(low) else low
        high = max(live.quantile(1 - _FEW).item(), low + _BLIND_STEP)
        for _ in range(14):
            middle = (low + high) / 2
            share = effective_share(logs.clamp(max=middle) - population.log_density) * len(logs) / len(live)
            low, high = (middle, high) if share >= _EFFECTIVE else (low, middle)
        return high, False

    def draw(self, seed: int, purpose: Purpose, first: int, paths: int) -> Points:
        population = Population(self, seed, purpose, first, paths, self.unit)
        list(climb(population, self.stages))
        drawn = self.exact.weigh(population.noise[0])
        share = (population.log_mass - population.log_density).nan_to_num(-math.inf, -math.inf, -math.inf)
        return replace(drawn, log_weight=drawn.log_weight + share)
