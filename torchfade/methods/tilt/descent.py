"""A pilot that finds the failures that the summed power does not tell of, and fits the tilt to them.

In a notch of the band, under selection or beside an interferer, a slot can fail while its summed power stays high.
Plain paths that follow a falling threshold find every such cause. At each rung the tilt gets a weight for each class
of modes, so it narrows some variances and widens others, and the paths' moves stay long. No estimate rests on it.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchfade.methods.sampling.population import Population, effective_share, pilot
from torchfade.methods.tilt.direct import Direct, Tilted
from torchfade.methods.tilt.draws import Points
from torchfade.methods.tilt.proposal import Proposal, Remap
from torchfade.methods.tilt.tuning import Tilt
from torchfade.support.devices import CPU

_MOST_STAGES = 400
_EFFECTIVE = 0.35  # The share of the paths that a rung leaves in effect.
_DEEPENING = 4.0  # The most that a rung makes the run rarer, in the log: a pilot does not see its rarest weights.
_SETTLING = 3  # Rungs at the last level, over which the fit is averaged.
_CLASS_STEP, _CLASSES = 6.0, 3  # Modes within this factor in power share a weight.
_WIDEST, _NARROWEST = -7.0, 60.0  # The log of a class's largest precision.


def mode_classes(tilt: Tilt) -> np.ndarray:
    """Return a class [modes] by source, by whether a mode leads its array or its senders, and by its power."""
    keys = []
    for number, source in enumerate(tilt.run.form.sources):
        power = source.powers.view(source.layout.counts).cpu().numpy()
        size = power + 100 * source.sight.view(source.layout.counts).square().cpu().numpy()
        first, second = (size.sum(others) for others in ((1, 2), (0, 2)))
        places = np.indices(power.shape)
        leads = [
            (place == 0) & (len(sizes) > 1 and not math.isclose(sizes[0], sizes[1], rel_tol=1e-3))
            for place, sizes in zip(places, (first, second), strict=False)
        ]
        # Each interferer may be the one that grows.
        key = 2 * (places[1] + 1 if number else leads[1]) + leads[0] + 100 * number
        for each in np.unique(key):
            own = power[key == each].clip(min=1e-300)
            below = (np.log(own.max() / own) / math.log(_CLASS_STEP)).clip(max=_CLASSES - 1).astype(int)
            key[key == each] = -1 - _CLASSES * each - below
        keys.append(key.ravel())
    return np.unique(np.concatenate(keys), return_inverse=True)[1]


def fit(unit: Tilt, classes: np.ndarray, mean: np.ndarray, square: np.ndarray) -> Tilt:
    """Return the likeliest tilt for paths whose y has this `mean` and mean `square`, each [2, modes, rank]."""
    bend, pull, sight = (part.numpy() for part in (unit.unit_bend, unit.unit_pull, unit.run.sight))
    along, members = bend * sight + pull, np.eye(classes.max() + 1)[classes]

    def total(values: np.ndarray) -> np.ndarray:
        return values.sum((0, 2)) @ members

    def by_mode(values: np.ndarray) -> np.ndarray:
        return values[classes][:, None]

    largest = (bend.max((0, 2))[:, None] * members).max(0).clip(min=1e-300)
    low, high, lifts = np.full_like(largest, _WIDEST), np.full_like(largest, _NARROWEST), 0 * largest
    seen, sighted = total(bend * square + 2 * pull * mean), along.any()
    for _ in range(26):
        weights = np.expm1(middle := (low + high) / 2) / largest
        variance = 1 / (1 + by_mode(weights) * bend)
        expected = bend * variance
        if sighted:
            centre = variance * (sight - by_mode(weights) * pull)
            lifts = total(along * (centre - mean)) / total(along**2 * variance).clip(min=1e-300)
            centre -= by_mode(lifts) * along * variance
            expected += centre * (bend * centre + 2 * pull)
        wide = total(expected) > seen
        low, high = np.where(wide, middle, low), np.where(wide, high, middle)
    moving = largest > 1e-200
    return replace(unit, weights=torch.from_numpy((weights * moving)[classes]), lifts=torch.from_numpy(lifts[classes]))


class Descent(Tilted):
    """The rungs are falling levels, down to `level` or to the log probability `deepest`.

    Its seed is fixed, so all shards and seeds share what it finds: the `level` reached, a `proposal` for it, and
    paths `drawn` with their `shares` in the failures.
    """

    acceptance, distance, most_moves = 0.35, 1.2, 4

    def __init__(self, first: Proposal, level: float, paths: int, device: torch.device, deepest: float) -> None:
        tuner, shaping = first.tuner, first.raised
        # Where the signal alone would fail too easily, its tilt has no shape in time.
        while tuner.at(shaping).steepness < 2 and shaping > 1e-12 * first.raised:
            shaping *= 0.8
        self.unit, self.level, self.deepest = Tilt.of(tuner, tuner.at(shaping).theta), level, deepest
        self.classes, self.seen, self.device = mode_classes(self.unit), list[list[np.ndarray]](), device
        self.form = Direct(first, device).sketch().run.form
        plain = replace(self.unit, weights=0 * self.unit.weights)
        self._adopt(replace(first, fitted=plain, needs=Remap.shifted(np.zeros(tuner.run.slots + 1))))
        self.random = torch.Generator(CPU).manual_seed(0)
        pilot(self, 0, paths, _MOST_STAGES)

    @property
    def proposal(self) -> Proposal:
        return self.direct.proposal

    def _adopt(self, proposal: Proposal) -> None:
        self.direct = Direct(proposal, self.device)
        self.direct.run = replace(self.direct.run, form=self.form)

    def log_density_at(self, population: Population, rung: float) -> Tensor:
        return self.drawn.log_down(rung)

    def _lowest(self, population: Population, drawn: Points) -> float:
        """Return the lowest rung that leaves enough paths in effect."""
        high, mass = population.rung, population.log_mass[0].item()
        high = drawn.highest.max().item() * math.exp(3 * self.direct.run.form.shadowing) if math.isnan(high) else high
        low = max(self.level, high * 1e-3)

        def spare(rung: float) -> float:
            rise = (drawn.log_down(rung) - population.log_density).nan_to_num(-math.inf)
            fall = rise.logsumexp(0).item() - math.log(len(rise))
            return min(effective_share(rise) - _EFFECTIVE, fall + _DEEPENING)

        def beyond(rung: float) -> bool:
            rise = (drawn.log_down(rung) - population.log_density).nan_to_num(-math.inf)
            return mass + rise.logsumexp(0).item() - math.log(len(rise)) < self.deepest

        if spare(low) > 0 and not beyond(low):
            return low
        for turn in range(24):
            middle = math.sqrt(low * high)
            low, high = (low, middle) if spare(middle) > 0 and not beyond(middle) else (middle, high)
            if turn > 3 and math.log(high / low) < 0.1 * math.log((population.rung or high) / high):
                break
        if beyond(low):
            self.level = low
        return low

    def next_rung(self, population: Population) -> tuple[float, bool]:
        (noise,), drawn = population.noise, self.direct.weigh(population.noise[0])
        rung = self.level if self.seen else self._lowest(population, drawn)
        logs = drawn.log_down(rung)
        shares = (logs - population.log_density).nan_to_num(-math.inf).softmax(0).nan_to_num(1 / len(logs))
        uniform = torch.rand(len(logs), generator=self.random, dtype=torch.float64, device=CPU).to(self.device)
        y, needs = drawn.faded(rung, uniform).nan_to_num(), self.direct.needed(noise)[0]
        moments = [(each @ shares).cpu().numpy() for each in (y, y * y, needs.mean(0).nan_to_num())]
        if rung == self.level:
            self.seen.append(moments)
            moments = [np.mean(each, 0) for each in zip(*self.seen, strict=True)]
        # A slope over a short step, from the same paths.
        span = 0.3 / max(1.0, self.proposal.steepness)
        nearer = (drawn.log_down(rung * math.exp(-span)) - logs).nan_to_num(-math.inf).exp() @ shares
        found = replace(
            self.proposal,
            fitted=fit(self.unit, self.classes, *moments[:2]),
            needs=Remap.shifted(moments[2]),
            steepness=max(1e-3, -math.log(max(nearer.item(), 0.02)) / span),
            log_probability=population.log_mass[0].item(),
        )
        self._adopt(found)
        self.shares = shares
        population.noise = (self.direct.noise_for(drawn.y, needs, noise, uniform),)
        self.drawn = self.direct.weigh(population.noise[0])
        if not math.isnan(population.rung):
            population.log_density = self.drawn.log_down(population.rung)
        else:
            population.log_density = self.drawn.log_down(1e200)
        return rung, len(self.seen) == _SETTLING
