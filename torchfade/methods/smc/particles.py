"""Particles under a soft indicator of the event: they are reweighted, resampled, and moved by its gradient."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchfade.methods.sampling.population import grouped, in_groups
from torchfade.score import Score
from torchfade.simulation.random import Purpose, normal_pairs, path_counters, uniforms
from torchfade.simulation.resampling import systematic
from torchfade.support.tracking import track, watched

_SHORTEST = 0.3  # Each move's length is drawn down to this share, so that particles in narrow places move too.
_RADIAL_TRIALS, _DRAWN_AT_ONCE = 8, 1024


class SoftIndicator(NamedTuple):
    """Under each cause a condition holds with the chance sigmoid((shift - score) / width). `widths` is [causes].

    One that is `hard` holds if the score is below the width. Its stages are then the levels of splitting.
    """

    widths: Tensor
    log_chances: Tensor
    hard: bool = False
    shift: float = 0.0
    cut: float = math.inf  # The score above which no condition holds.

    def log_terms(self, scores: Tensor) -> Tensor:
        """Return the log chance of each cause and its condition together, [conditions, causes, paths]."""
        scaled = (scores.double() - self.shift) / self.widths[:, None]
        held = (scaled <= 1).double().log() if self.hard else torch.nn.functional.logsigmoid(-scaled)
        return (held if self.cut == math.inf else held.where(scores < self.cut, -math.inf)) + self.log_chances[
            ..., None
        ]


class Kernel(NamedTuple):
    """A Hamiltonian move in so many `steps`. In each, the noise turns about 0 by `angles` [size, choices].

    Each particle takes one of the choices at random. A score with no gradient has one step, and `repeats` the move.
    """

    angles: Tensor
    steps: int = 1
    repeats: int = 1


class Stage(NamedTuple):
    """`coarseness` is how many times the score is coarsened at this stage."""

    indicator: SoftIndicator
    kernel: Kernel
    coarseness: int = 0


def _summed(log_terms: Tensor) -> Tensor:
    return log_terms[:, 0] if log_terms.shape[1] == 1 else log_terms.logsumexp(1)


class Particles:
    """Independent groups of `unit` particles. `log_mass` [paths] is each group's estimate of the soft event.

    `scores` are by the `working` score of the present stage, which may be coarser than `score`.
    """

    def __init__(
        self, score: Score, seed: int, purpose: Purpose, first: int, paths: int, unit: int, coarseness: int = 0
    ) -> None:
        self.score, self.unit, self.seed, self.purpose, self.turn = score, unit, seed, purpose, 0
        self.counters, self.working = path_counters(first, paths, score.device), score.coarsened(coarseness)
        self._normals = self._uniforms = torch.empty(0, device=score.device)
        self.noise = self.normals(score.size).to(score.dtype)
        self.scores = self.working(self.noise)
        self.log_soft = self.log_mass = torch.zeros(paths, dtype=torch.float64, device=score.device)
        self.gradient: Tensor | None = None  # Of the log of the soft indicator, along the last move.

    def normals(self, count: int) -> Tensor:
        """Return fresh standard normals [count, paths]. A draw of few numbers costs as much as one of many."""
        if len(self._normals) < max(count, 1):
            self.turn, rows = self.turn + 1, max(1, count * max(1, min(16, _DRAWN_AT_ONCE // max(count, 1))))
            self._normals = torch.cat(
                normal_pairs(self.seed, self.purpose, self.turn << 32, -(-rows // 2), self.counters)
            )
        fresh, self._normals = self._normals[:count], self._normals[count:]
        return fresh

    def uniforms(self, count: int) -> Tensor:
        """Return fresh uniforms [count, paths] on (0, 1]."""
        if len(self._uniforms) < count:
            self.turn += 1
            self._uniforms = uniforms(self.seed, self.purpose, self.turn << 32, max(count, 70), self.counters)
        fresh, self._uniforms = self._uniforms[:count], self._uniforms[count:]
        return fresh

    def use(self, score: Score) -> None:
        """Work with this score from now on. The next weights make up for the change."""
        if score is not self.working:
            self.working, self.scores = score, score(self.noise)

    def log_soft_at(self, indicator: SoftIndicator, scores: Tensor) -> Tensor:
        return self.score.log_event(_summed(indicator.log_terms(scores)))

    def log_weights(self, below: float = 0.0) -> Tensor:
        """Return the log of each particle's estimate of the event, in which a condition holds `below` a score."""
        held = _summed(self.score.log_chances[..., None].where(self.scores < below, -math.inf))
        return (self.score.log_event(held) + self.log_mass - self.log_soft).nan_to_num(-math.inf, -math.inf, -math.inf)

    def resample(self, indicator: SoftIndicator) -> None:
        """Go over to the next soft indicator."""
        log_soft, self.indicator = self.log_soft_at(indicator, self.scores), indicator
        weights, mean = grouped(log_soft - self.log_soft, self.unit)
        uniform = self.uniforms(1)[0, :: self.unit]
        ancestors = in_groups(systematic(weights, uniform))
        self.noise, self.scores = self.noise.index_select(1, ancestors), self.scores.index_select(2, ancestors)
        self.log_soft, self.log_mass = log_soft[ancestors], self.log_mass + mean

    def move(self, kernel: Kernel) -> Tensor:
        """Make one Hamiltonian move, and return which particles took it.

        The plain Gaussian law is followed exactly, by rotations, so dimensions that the score ignores cost nothing.
        """
        choice, length, odds = self.uniforms(3)
        angles, choices = kernel.angles, kernel.angles.shape[1]
        angles = angles if choices == 1 else angles[:, (choice * choices).long().clamp(max=choices - 1)]
        angles = angles * (_SHORTEST + (1 - _SHORTEST) * length.sqrt())
        cosine, sine = (angles / 2).cos(), (angles / 2).sin()
        noise, speed, energy = self.noise, self.normals(self.score.size).to(self.noise.dtype), 0.0
        for _ in range(kernel.steps):
            noise, speed = (cosine * noise).addcmul_(sine, speed), (cosine * speed).addcmul_(sine, noise, value=-1)
            if self.score.differentiable:
                self.gradient = self.working.gradient(noise, functools.partial(self.log_soft_at, self.indicator))
                kick = angles * self.gradient
                energy = energy + (kick * speed.add(kick, alpha=0.5)).sum(0)
                speed += kick
            noise, speed = (cosine * noise).addcmul_(sine, speed), (cosine * speed).addcmul_(sine, noise, value=-1)
        scores = self.working(noise)
        log_soft = self.log_soft_at(self.indicator, scores)
        taken = odds.log() <= log_soft - self.log_soft - energy
        self.noise, self.scores = noise.where(taken, self.noise), scores.where(taken, self.scores)
        self.log_soft = log_soft.where(taken, self.log_soft)
        return taken

    def rescale(self) -> None:
        """Draw each particle's radius anew, where the score tells how it scales. That costs no new score.

        It crosses long, narrow valleys in one move. The radius is one of a randomly placed grid that holds the old one.
        """
        if self.score.scaling is None:
            return
        (mask, origin), (place, choice, reach) = self.score.scaling, self.uniforms(3).double()
        offset, dimensions = (self.noise - origin) * mask, mask.sum()
        spacing = (0.2 + reach) / (2 * dimensions).sqrt()
        places = torch.arange(_RADIAL_TRIALS, device=mask.device)[:, None]
        logs = (places - (place * _RADIAL_TRIALS).ceil() + 1) * spacing
        factors, square, linear = logs.exp(), offset.square().sum(0), (offset * origin).sum(0)
        scores = (self.scores[:, :, None] + 1) * factors.square() - 1
        log_soft = self.log_soft_at(self.indicator, scores.flatten(2)).view_as(logs)
        shares = (log_soft + dimensions * logs - factors * (factors * square / 2 + linear)).softmax(0).nan_to_num()
        picked = (shares.cumsum(0)[:-1] < choice).sum(0, keepdim=True)
        factor, self.log_soft = factors.gather(0, picked)[0], log_soft.gather(0, picked)[0]
        self.noise = self.noise.addcmul(offset, (factor - 1).to(offset.dtype))
        self.scores = ((self.scores + 1) * factor.square() - 1).to(self.scores.dtype)

    def follow(self, stages: Sequence[Stage]) -> None:
        """Go through the stages. The particles then have their own `scores`, and are not to be moved again."""
        for stage in track(stages, "stages"):
            self.use(self.score.coarsened(stage.coarseness))
            self.resample(stage.indicator)
            self.rescale()
            for _ in watched(range(stage.kernel.repeats)):
                self.move(stage.kernel)
        self.use(self.score)

    def draw_causes(self) -> Tensor:
        """Return a cause for each condition, [conditions, paths], given that it holds."""
        chances = self.score.log_chances[..., None].where(self.scores < 0, -math.inf).softmax(1).nan_to_num(1.0)
        return (chances.cumsum(1)[:, :-1] < self.uniforms(len(chances))[:, None]).sum(1)
