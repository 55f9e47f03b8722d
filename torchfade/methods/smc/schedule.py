"""The pilot that fixes the stages. The particles that count follow its schedule, so each group of them is unbiased."""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np
import scipy
import torch
from torch import Tensor

from torchfade.methods.estimate import Estimate
from torchfade.methods.options import Effort
from torchfade.methods.sampling.population import effective_share
from torchfade.methods.sampling.sampler import unit_size
from torchfade.methods.smc.particles import Kernel, Particles, SoftIndicator, Stage
from torchfade.score import Score
from torchfade.simulation.random import Purpose
from torchfade.support.numerics import doubles
from torchfade.support.tracking import track

DEEPEST = 1e-100
MOST_STAGES, PILOT_PATHS, LEAST_GROUPS = 2000, 48, 16
_STAGE_SHARE, _FINAL_SHARE = 0.85, 0.25  # Effective sample sizes: after a stage, and of the last weights.
_BLIND_SHARE = 0.7  # That after a stage of splitting.
_EDGE = 0.2  # The width of a shifted indicator, over the spread of the higher scores.
_TIED, _NARROWEST = 1e-14, 1e-40  # Widths at which the last stage need not be good, and at which a pilot gives up.
_SAME_SHARE = 0.9  # And of the change to a finer score, under which that is made.
_PATH, _MOST_STEPS = 1.2, 4  # A move's length in deviations of the particles, and its most gradients.
_EDGE_STEPS = 3  # Behind an edge the particles have an exponential tail, which takes longer to cross.
_ACCEPTANCE, _BLIND_ACCEPTANCE = 0.75, 0.35  # Of moves with a gradient, and without.
_MEMORY = 0.75  # The weight of earlier stages in the deviations.
_NEGLIGIBLE = 7.0  # Nats a condition, by which a cause that needs no stages is less likely than another.


class Cause(Score):
    """A score whose conditions all have one cause."""

    def __init__(self, score: Score, index: int) -> None:
        self.whole, self.index, self.log_chances = score, index, score.log_chances.new_zeros(1, 1)
        self.size, self.dtype, self.scaling, self.bounded = score.size, score.dtype, score.scaling, score.bounded
        self.coarser = score.coarser and Cause(score.coarser, index)

    def __call__(self, noise: Tensor) -> Tensor:
        return self.whole(noise)[:, self.index, None]

    def log_event(self, log_held: Tensor) -> Tensor:
        return self.whole.log_event(log_held)


class Pilot:
    """Narrows the soft indicator of a score with one cause, and tunes the moves. No seed changes it."""

    def __init__(self, score: Score) -> None:
        self.coarseness = next(times for times in itertools.count() if not score.coarsened(times).coarser)
        # What a hard indicator of a coarse score leaves out is lost for good.
        self.coarseness *= score.differentiable
        self.particles = Particles(score, 0, Purpose.PILOT, 0, PILOT_PATHS, PILOT_PATHS, self.coarseness)
        self.stages, self.log_masses = list[Stage](), list[float]()
        self.widths, self.step = list[float](), 0.7
        self.spread = self.steepness = self.particles.noise.new_ones(score.size, 1)
        self.cut = math.inf
        self.ended, self.shift = False, math.inf if score.differentiable and not score.bounded else 0.0

    def _indicator(self, width: float) -> SoftIndicator:
        score = self.particles.score
        return SoftIndicator(
            doubles([width], score.device), score.log_chances, not score.differentiable, self.shift, self.cut
        )

    def _share(self, width: float) -> float:
        """Return the effective sample size that this indicator would leave."""
        particles = self.particles
        return effective_share(particles.log_soft_at(self._indicator(width), particles.scores) - particles.log_soft)

    def _lower_shift(self) -> float:
        """Move the indicator's edge towards 0, and return its width.

        An edge at 0 would favour low scores exponentially, and paths of a score that falls faster would run away.
        """
        highest = self.particles.scores.amax((0, 1)).clamp(-1e300, 1e300)
        low, middle, upper = highest.quantile(doubles([0.35, 0.5, 0.9], highest.device)).tolist()
        width = _EDGE * (upper - low) + 1e-30
        if self.widths:
            # Particles that lag behind the edge are spread by the width itself, so it must not follow them up.
            width = math.sqrt(self.widths[-1] * (min(width, 0.6 * self.widths[-1]) if middle > self.shift else width))
        high = min(self.shift, upper + 5 * width)
        low = self.shift = min(high, max(0.0, low))
        for _ in range(8 * (self._share(width) < _STAGE_SHARE)):
            self.shift = (low + high) / 2
            low, high = (low, self.shift) if self._share(width) > _STAGE_SHARE else (self.shift, high)
        # Most of the plain law may lie only a few widths above the edge, where a score levels off.
        self.cut = min(self.cut, self.shift + 6 * width)
        return width

    def _next_width(self) -> float:
        particles = self.particles
        if self.shift:
            return self._lower_shift()
        wide = self.widths[-1] if self.widths else 1e3 * particles.scores.abs().nan_to_num(0, 0).max().item() + 1e-30
        share = _STAGE_SHARE if particles.score.differentiable else _BLIND_SHARE
        narrow = wide * (1e-1 if self.widths else 1e-9)
        for _ in range(6 if self.widths else 10):
            middle = math.sqrt(wide * narrow)
            wide, narrow = (middle, narrow) if self._share(middle) > share else (wide, middle)
        if particles.score.differentiable:
            return math.sqrt(wide * narrow)
        # Scores that tie cannot be parted, so the level passes them all if any particle lies lower.
        return narrow if self._share(wide) > 0.999 and self._share(narrow) > 1 / PILOT_PATHS else wide

    def _kernel(self) -> Kernel:
        # For a Gaussian, this root is the deviation. In a curved valley it lies between its length and its width.
        guided = self.particles.score.differentiable
        deviations = (self.spread / self.steepness) ** 0.25 if guided else (self.spread / self.spread.mean()) ** 0.25
        count = max(1, min(_MOST_STEPS, round(_PATH / self.step))) if self.particles.score.bounded else _EDGE_STEPS
        angles = (self.step * deviations).clamp(max=1.8 if self.particles.score.bounded else 1.0)
        return Kernel(angles, *((count, 1) if guided else (1, max(3, count))))

    def _tune(self) -> None:
        particles = self.particles
        taken = particles.move(self._kernel()).double().mean().item()
        wanted = _ACCEPTANCE if particles.score.differentiable else _BLIND_ACCEPTANCE
        self.step = min(_PATH if particles.score.bounded else 30, self.step * math.exp(taken - wanted))
        self.spread = self.spread**_MEMORY * particles.noise.var(1, keepdim=True).clamp(min=1e-30) ** (1 - _MEMORY)
        if particles.gradient is not None:
            steepness = (particles.gradient - particles.noise).var(1, keepdim=True).nan_to_num(1e30, 1e30)
            self.steepness = self.steepness**_MEMORY * steepness.clamp(1e-30, 1e30) ** (1 - _MEMORY)

    @property
    def log_weights(self) -> Tensor:
        return self.particles.log_weights()

    @property
    def log_probability(self) -> float:
        """A rough value, or the soft indicator's mass if no particle is in the event."""
        logs = self.log_weights
        return max(logs.logsumexp(0).item() - math.log(len(logs)), self.log_masses[-1] - math.log(len(logs)))

    @property
    def slope(self) -> float:
        """About how fast the log probability falls as 1 + the scores grows in proportion."""
        if not self.particles.score.differentiable:
            first = max(0, len(self.widths) - 6)
            fall = self.log_masses[first] - self.log_masses[-1]
            return fall / max(1e-9, math.log1p(self.widths[first]) - math.log1p(self.widths[-1]))
        particles, step = self.particles, 1e-3 * min(1.0, self.widths[-1])
        raised = particles.log_soft_at(particles.indicator, (particles.scores.double() + 1) * (1 + step) - 1)
        return (particles.log_soft - raised).nan_to_num().mean().item() / step

    def _refine(self) -> None:
        """Go over to a finer score, if the particles' weights would soon tell it from the present one."""
        particles = self.particles
        finer = particles.score.coarsened(self.coarseness - 1)
        gained = particles.log_soft_at(particles.indicator, scores := finer(particles.noise)) - particles.log_soft
        if self.ended or effective_share(gained) < _SAME_SHARE or gained.mean().abs() > 0.3:
            self.coarseness, self.ended, particles.working, particles.scores = self.coarseness - 1, False, finer, scores

    def advance(self) -> None:
        """Add a stage."""
        self.widths.append(self._next_width())
        self.particles.resample(indicator := self._indicator(self.widths[-1]))
        self.particles.rescale()
        for _ in range(self._kernel().repeats):
            self._tune()
        self.stages.append(Stage(indicator, self._kernel(), self.coarseness))
        self.log_masses.append(self.particles.log_mass[0].item())
        # A score that ties at 0 leaves no narrower stage to go to.
        enough = _FINAL_SHARE * (self.widths[-1] > _TIED)
        self.ended = bool((logs := self.log_weights).max() > -math.inf) and effective_share(logs) > enough
        if self.coarseness and (self.ended or len(self.stages) % 2):
            self._refine()

    def run(self, least_log_mass: float = -math.inf) -> "Pilot":
        """Add stages until enough particles lie in the event, or until the soft event is too rare."""
        for _ in track(range(MOST_STAGES), "pilot"):
            self.advance()
            if (
                self.ended
                or self.widths[-1] < _NARROWEST
                or not self.log_masses[-1] > max(least_log_mass, math.log(DEEPEST))
            ):
                break
        return self

    @property
    def depth(self) -> float:
        return self.log_masses[0] - min(self.log_masses)

    def progress(self) -> np.ndarray:
        """Return for each stage its share in the fall of the log probability, rising to 1."""
        depths = np.maximum.accumulate(self.log_masses[0] - np.array(self.log_masses))
        depths += 0.05 * np.arange(1, len(depths) + 1)
        return depths / depths[-1]


@dataclass(frozen=True)
class Schedule:
    """The stages, and what their pilots found: rough values, and the `pilots` of the causes that matter by number.

    `reached` is False if the event lies deeper than a pilot goes.
    """

    stages: list[Stage]
    log_probability: float
    slope: float
    reached: bool
    pilots: dict[int, Pilot]

    @property
    def several_causes(self) -> bool:
        """Whether any cause but the first matters."""
        return list(self.pilots) != [0]

    @property
    def evaluations(self) -> float:
        """The work of one particle, in evaluations of the score. A gradient counts for three."""
        return sum(kernel.repeats * (1 + 3 * kernel.steps) / 2**times for _, kernel, times in self.stages)

    def group_size(self, effort: Effort) -> int:
        """Return how many particles are resampled together: several times the relative variance of one."""
        return unit_size(effort, usual=3 * len(self.stages) + 30, largest=500)


def short_of_the_event(estimates: list[Estimate]) -> list[Estimate]:
    """Return the estimates of a schedule that has not `reached` its event, with their doubt."""
    doubt = f"Guided SMC did not reach the event at {{durations}}. Its probability may be below {DEEPEST:g}."
    return [replace(each, doubt=doubt, heavy=False) for each in estimates]


def _joined(score: Score, pilots: list[Pilot], followed: list[Pilot]) -> list[Stage]:
    """Return stages along which the log probability of each cause falls in proportion.

    A cause that matters in the end is then never rare on the way, where no particle would be left to find it.
    """
    knots = np.unique(np.concatenate([[0.0], *(each.progress() for each in followed)]))
    counts = [np.interp(knots, [0.0, *each.progress()], np.arange(len(each.stages) + 1)) for each in followed]
    lengths = np.append(0.0, np.diff(counts).max(0).cumsum())
    # Particles of a common cause need no moves of their own.
    moving = [each for each in followed if each.depth >= min(1.0, max(other.depth for other in followed))]
    start, stages = torch.full_like(score.log_chances, math.log(score.common_share)), []
    start[:, 0] = 0
    for share in np.interp(np.linspace(0, lengths[-1], math.ceil(lengths[-1]) + 1)[1:], lengths, knots):
        widths = doubles([np.interp(share, each.progress(), np.log(each.widths)) for each in pilots], score.device)
        indicator = SoftIndicator(
            widths.exp(), start.lerp(score.log_chances, share).log_softmax(1), not score.differentiable
        )
        _, kernels, coarseness = zip(
            *(each.stages[each.progress().searchsorted(share - 1e-9)] for each in moving), strict=True
        )
        angles, *counts = zip(*kernels, strict=True)
        stages.append(Stage(indicator, Kernel(torch.cat(angles, 1), *map(max, counts)), min(coarseness)))
    return stages


def schedule(score: Score) -> Schedule:
    """Return the stages that a pilot finds. Each cause has a pilot of its own."""
    causes, pilots, logs = score.log_chances.shape[1], list[Pilot](), list[float]()
    # The last causes are the quickest to reach, and show how far the others need to be followed.
    for index in reversed(range(causes)):
        pilot = Pilot(Cause(score, index))
        conditions = len(pilot.particles.scores)
        chance = score.log_event(score.log_chances[:, index, None].expand(conditions, 1)).item()
        negligible = _NEGLIGIBLE * conditions
        least = max(logs, default=-math.inf) - chance - negligible - conditions * math.log(2)
        pilots.insert(0, pilot.run(least))
        logs.insert(0, pilot.log_probability + chance)
    best = int(np.argmax(logs))
    matter = {at: each for at, each in enumerate(pilots) if not logs[at] < logs[best] - negligible}
    stages = _joined(score, pilots, list(matter.values())) if causes > 1 else pilots[0].stages
    slope = scipy.special.softmax(logs) @ [each.slope for each in pilots]
    return Schedule(stages, float(scipy.special.logsumexp(logs)), float(slope), pilots[best].ended, matter)
