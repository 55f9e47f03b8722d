"""A run drawn by guided sequential Monte Carlo, which needs nothing but its score."""

import copy
import math
from typing import Self

import torch
from torch import Tensor

from torchfade.methods.options import Effort
from torchfade.methods.smc.particles import Particles
from torchfade.methods.smc.schedule import LEAST_GROUPS, MOST_STAGES, PILOT_PATHS, Cause, Pilot, schedule
from torchfade.methods.tilt.draws import Directions, Points
from torchfade.methods.tilt.proposal import Proposal
from torchfade.methods.tilt.rays import CentredRays, Rays
from torchfade.simulation.random import Purpose
from torchfade.simulation.run_score import RunScore
from torchfade.simulation.runs import Run
from torchfade.support.tracking import track, watched

_PILOT_MOVES = 4  # At the last stage, for more failures than the pilot has particles.


def level_for(run: Run, start: float, log_probability: float) -> float:
    """Return about the level at which the run's first cause has this probability. `start` lies far under it."""
    pilot = Pilot(Cause(RunScore(run, start), 0))
    for _ in track(range(MOST_STAGES), "pilot"):
        pilot.advance()
        particles = pilot.particles
        middle = (highest := particles.scores.amax((0, 1))).median()
        logs = (particles.log_mass - particles.log_soft).where(highest <= middle, -math.inf)
        if pilot.ended or not logs.logsumexp(0) - math.log(PILOT_PATHS) > log_probability:
            break
    return start * max(1.0, 1 + middle.item())


class Guided(Proposal):
    """The particles of each group of `unit` are resampled together."""

    def __init__(self, run: Run, level: float) -> None:
        self.run, self.level, self.score, self.unit = run, level, RunScore(run, level), 1
        self.schedule = schedule(self.score)
        self.evaluations = self.schedule.evaluations
        self.reached, self.several_causes = self.schedule.reached, self.schedule.several_causes
        self.steepness, self.log_probability = max(1e-3, self.schedule.slope), self.schedule.log_probability

    def at(self, level: float, effort: Effort) -> Self:
        """Return it for a level near its own, with the same stages."""
        moved = copy.copy(self)
        moved.level, moved.score = level, RunScore(self.run, level)
        moved.unit = self.schedule.group_size(effort)
        moved.layout, moved.least_paths = f"guided, in groups of {moved.unit}", LEAST_GROUPS * moved.unit
        return moved

    def pilot_failures(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return y, the normals that decide the losses, and the shares [paths] of failures by the first cause."""
        pilot, found = self.schedule.pilots[0], []
        for _ in watched(range(_PILOT_MOVES)):
            pilot.particles.move(pilot.stages[-1].kernel)
            pilot.particles.rescale()
            found.append((*self._paths(pilot.particles), pilot.log_weights))
        y, decoding_noise, logs = (torch.cat(each, -1) for each in zip(*found, strict=True))
        kept = (logs > -math.inf).nonzero()[:, 0]
        return y[..., kept], decoding_noise[..., kept], logs[kept].softmax(0)

    def _paths(self, particles: Particles) -> tuple[Tensor, Tensor]:
        fresh = particles.normals(self.score.decoding_noise)
        y = self.score.split(particles.noise)[0].double()
        return y, self.score.decided(particles.noise, particles.draw_causes(), fresh)

    def draw(self, seed: int, purpose: Purpose, first: int, paths: int) -> Points:
        run, particles = (
            self.run,
            Particles(self.score, seed, purpose, first, paths, self.unit, self.schedule.stages[0].coarseness),
        )
        particles.follow(self.schedule.stages)
        (y, decoding_noise), log_weight = self._paths(particles), particles.log_weights()
        before, highest = run.powers(y, decoding_noise if len(decoding_noise) else None)
        # Rounding must not take a particle out of the event.
        highest = highest.clamp(max=self.level * (1 - 1e-9))
        if not run.scales:
            return Points(y, log_weight, before, highest)
        # Along its own direction, a failure tells exactly how often a run begins, and how that changes with the level.
        own, line_of_sight = y[:, : run.signal].flatten(0, 2), run.line_of_sight[:, : run.signal].flatten()
        rays = (Rays if line_of_sight.any() else CentredRays)(len(own), own.square().sum(0), line_of_sight @ own)
        log_weight = log_weight - rays.log_below((self.level / highest).sqrt())
        return Directions(y, log_weight, before, highest, rays, run.signal)
