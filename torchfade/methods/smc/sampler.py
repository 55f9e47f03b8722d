"""Guided SMC as a sampler of any score."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchfade.methods.estimate import Estimate
from torchfade.methods.options import Options
from torchfade.methods.sampling import Sampler
from torchfade.methods.sampling.weighted import run_logs, tallies_of, weighted_estimate
from torchfade.methods.smc.particles import Particles
from torchfade.methods.smc.schedule import LEAST_GROUPS, schedule, short_of_the_event
from torchfade.methods.tally import Tally
from torchfade.score import Score
from torchfade.simulation.random import Purpose
from torchfade.simulation.window_score import WindowScore
from torchfade.simulation.windows import WindowSource
from torchfade.support.devices import block_values


class GuidedSampler(Sampler):
    """The independent unit is a group of particles. An offset is a factor on 1 + the scores, in the log."""

    least_units, path_seconds = LEAST_GROUPS, 0.0

    def __init__(self, score: Score, limits: Sequence[Any], options: Options) -> None:
        self.score, self.limits, self.tallies, self.seed = score, limits, len(limits), options.seed
        self.schedule = schedule(score)
        self.several_causes, self.path_work = (
            self.schedule.several_causes,
            self.schedule.evaluations * score.path_values,
        )
        self.unit = self.schedule.group_size(options.effort)
        self.layout, self.offsets = f"guided, in groups of {self.unit}", options.offsets(self.slopes, upward=False)

    def slopes(self) -> list[float]:
        return [max(1e-3, self.schedule.slope)] * len(self.limits)

    def round_units(self) -> int:
        return max(1, int(block_values(self.score.device) / 2 / (self.score.path_values + 100)) // self.unit)

    def particles(self, first: int, units: int) -> Particles:
        particles = Particles(
            self.score,
            self.seed,
            Purpose.STEP,
            first * self.unit,
            units * self.unit,
            self.unit,
            self.schedule.stages[0].coarseness,
        )
        particles.follow(self.schedule.stages)
        return particles

    def logs(self, particles: Particles, offset: float) -> Tensor:
        """Return the particles' log estimates, [tallies, paths]."""
        return particles.log_weights(math.expm1(offset))[None]

    def run(self, first: int, units: int) -> list[Tally]:
        particles = self.particles(first, units)
        logs = torch.cat([self.logs(particles, offset) for offset in (0.0, *self.offsets)])
        logs = logs.view(-1, units, self.unit).logsumexp(2) - math.log(self.unit)
        peaks = logs.amax(1)
        return tallies_of(logs, peaks.where(peaks.isfinite(), self.schedule.log_probability))

    def estimates(self, tallies: Sequence[Tally]) -> list[Estimate]:
        found = [weighted_estimate(tally, "Raise paths.") for tally in tallies]
        return found if self.schedule.reached else short_of_the_event(found)

    def gives_up(self, estimates: Sequence[Estimate]) -> bool:
        return not self.schedule.reached


class GuidedWindows(GuidedSampler):
    """For one limit of a whole window, or for the limits of a run."""

    score: WindowScore

    def __init__(self, source: WindowSource, limit: int, options: Options) -> None:
        problem = source.problem
        super().__init__(WindowScore(source, limit), problem.limits if problem.is_run else [limit], options)
        self.layout = f"{source.layout}, {self.layout}"

    def logs(self, particles: Particles, offset: float) -> Tensor:
        (down,), source = super().logs(particles, offset), self.score.source
        if not source.problem.is_run:
            return down[None]
        before = source.below(self.score.white(particles.noise), source.problem.level * math.exp(offset))[0]
        return run_logs(down, down.where(~before, -math.inf))


def guided_windows(source: WindowSource, options: Options) -> list[Sampler]:
    problem = source.problem
    limits = [problem.steps - 2] if problem.is_run else problem.limits
    return [GuidedWindows(source, limit, options) for limit in limits]
