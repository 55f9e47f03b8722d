"""The cure for heavy weights: the threshold comes down by stages, with resampling and moves in between.

In a notch of the band, under selection or beside an interferer, a slot can fail while its summed power stays high. A
tilt then draws the likeliest failures too seldom. Paths that follow the falling threshold find them, and the tilt
follows the paths, so that only what it cannot explain is left to the weights.
"""

import math
from dataclasses import replace

from torch import Tensor

from torchfade.methods.sampling.population import Ladder, Population, climb, pilot
from torchfade.methods.tilt.direct import Direct
from torchfade.methods.tilt.draws import Points
from torchfade.methods.tilt.proposal import Proposal
from torchfade.simulation.dynamics import State
from torchfade.simulation.random import Purpose, Words

_MOST_STAGES = 120
# For the next rung, in turn: the share of the last step, and whether the tilt follows.
_TRIES = ((1, True), (0.5, True), (0.25, True), (1, False), (0.5, False), (0.25, False), (0.1, False))
_MOST_KEPT = 4  # Rungs that the tilt could hardly follow, after which it stays as it is.
_DEEPENING = 1.8  # The most that a stage makes the run rarer, in the log: a pilot does not see its rarest weights.
_SHARP = 0.1  # A deviation of shadowing, in the log, that hardly blurs the threshold.
_EFFECTIVE = 0.3  # The share of the paths that a stage leaves in effect.


def effective_share(log_weights: Tensor) -> float:
    return 1 / (len(log_weights) * log_weights.nan_to_num(-math.inf).softmax(0).square().sum().nan_to_num(1.0).item())


class Tempered(Ladder):
    """The rungs are falling levels, down to `level` or to the log probability `deepest`.

    Its pilot's seed is fixed, so all shards and seeds share them. `spread` is about the relative variance that a
    path of `direct`, the last rung's draw, would have without them.
    """

    acceptance, distance, most_moves = 0.35, 2.3, 10
    reaches_up = False

    def __init__(self, first: Direct, level: float, unit: int, pilot_paths: int, deepest: float = -math.inf) -> None:
        self.level, self.unit, self.device, self.direct = level, unit, first.device, first
        self.run, self.layout = first.run, f"on a ladder, in groups of {unit}"
        self.directs, self.step, self.spread, self.kept = dict[float, Direct](), 0.0, math.inf, 0
        # Where a path either counts or does not, a tilt that moved would let in paths that no earlier rung had held.
        self.hard = 0 < first.run.form.shadowing < _SHARP or not (first.run.scales or first.run.form.shadowing)
        self.stages = pilot(self, 0, pilot_paths, _MOST_STAGES, deepest)

    @property
    def proposal(self) -> Proposal:
        return self.direct.proposal

    @property
    def cost(self) -> float:
        """About the draws that do as much as one path with a relative variance of 1."""
        return len(self.stages) * sum(stage.moves + 1 for stage in self.stages)

    def noise(self, seed: int, purpose: Purpose, counters: Words, turn: int) -> State:
        return (self.direct.noise(seed, purpose, counters, turn),)

    def log_density(self, noise: State, rung: float) -> Tensor:
        return self.directs[rung].weigh(noise[0]).log_down(rung)

    def _next(self, population: Population) -> tuple[float, Direct]:
        tuner, noise = self.proposal.tuner, population.noise[0]
        if math.isnan(population.rung):
            plain = self.direct.following(None).weigh(noise)
            rung = max(self.level, plain.highest.quantile(0.5).item())
            self.step = max(1e-3, 2 * plain.highest.log().std().item())
            return rung, self.direct.following(
                None if self.hard else Proposal.towards(tuner, rung, self.direct.ratio(plain)), tilted=False
            )
        if self.hard:
            drawn = self.direct.weigh(noise)
            return max(self.level, drawn.highest.quantile(_EFFECTIVE).item()), self.direct
        before = self.proposal.ratio
        ratio = self.direct.ratio(self.direct.weigh(noise)) / before
        step = self.step if self.kept >= _MOST_KEPT else min(self.step, _DEEPENING / max(1.0, self.proposal.steepness))
        # Where failures are a thin set, as with a stale beam, any change of the tilt moves the paths off it.
        for share, follows in _TRIES[3 * (self.kept >= _MOST_KEPT) :]:
            rung = max(self.level, population.rung * math.exp(-share * step))
            direct = (
                self.direct.following(Proposal.towards(tuner, rung, before * ratio**share)) if follows else self.direct
            )
            if (left := effective_share(direct.weigh(noise).log_down(rung) - population.log_density)) >= _EFFECTIVE:
                break
        growth = math.sqrt(math.log(1.3 * _EFFECTIVE) / math.log(min(left, 0.99)))
        self.step, self.kept = share * step * min(2.5, max(0.8, growth)), self.kept + (share < 0.5 or not follows)
        return rung, direct

    def next_rung(self, population: Population) -> tuple[float, bool]:
        rung, self.direct = self._next(population)
        self.directs[rung] = self.direct
        if rung == self.level:
            # Among failures, a draw's mean weight is its second moment over the probability.
            density = self.log_density(population.noise, rung)
            rise = (density - population.log_density).nan_to_num(-math.inf)
            mass = population.log_mass[0] + rise.logsumexp(0) - math.log(len(rise))
            self.spread = ((rise.log_softmax(0) + density).logsumexp(0) - mass).exp().item()
        return rung, rung == self.level

    def draw(self, seed: int, purpose: Purpose, first: int, paths: int) -> Points:
        population = Population(self, seed, purpose, first, paths, self.unit)
        list(climb(population, self.stages))
        drawn = self.direct.weigh(population.noise[0])
        share = (population.log_mass - population.log_density).nan_to_num(-math.inf, -math.inf, -math.inf)
        return replace(drawn, log_weight=drawn.log_weight + share)
