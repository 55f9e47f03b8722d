"""Channels on which a receiver is likely to fail, with their weights.

Decoding costs far more than a channel does. So each frame has a group of particles from guided SMC, of which one is
resampled by its weight times its importance: the root of its chance of failing, which gives the least variance.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy
import torch

from torchfade.methods.smc.particles import Particles
from torchfade.methods.smc.schedule import schedule
from torchfade.simulation.random import Purpose
from torchfade.sionna.frames import FrameChannel
from torchfade.sionna.projection import Projection
from torchfade.sionna.scores import MeanPower, WeakerLayer
from torchfade.sionna.waterfall import SNRS, Waterfall, effective_db

_PILOT_PATHS = 400
_GROUP = 40  # The particles for a frame: so many, and one for each stage, as each adds to the variance.
_SHADOWED = 3  # A factor on that, as a shadow and a fade trade off along a ridge where moves are slow.
_MOST_GROUPS, _MOST_GAINS = 128, 2**18  # At once.
_MOST_STEPS = 2  # Of a move. Longer ones cost more than they save where groups are this small.
_GOOD_ENOUGH = 0.7  # Of the best effective sample size. An earlier stage is wider, and so safer.


class Drawn(NamedTuple):
    """`log_weights` are against the channel's own law."""

    taps: np.ndarray
    log_weights: np.ndarray


class Proposal:
    """The stages towards one SNR's waterfall. They serve as long as that moves little."""

    def __init__(self, channel: FrameChannel, projection: Projection, waterfall: Waterfall, ebno_db: float) -> None:
        self.waterfall, self.ebno_db, level = waterfall, ebno_db, 10 ** ((waterfall.middle - ebno_db) / 10)
        shared = (channel, projection, level)
        self.score = MeanPower(*shared) if projection.layers == 1 else WeakerLayer(*shared, SNRS[waterfall.way])
        self.reached = (found := schedule(self.score)).reached
        self.stages = [
            each._replace(kernel=each.kernel._replace(steps=min(each.kernel.steps, _MOST_STEPS)))
            for each in found.stages
        ]
        pilot = Particles(self.score, 1, Purpose.PILOT, 0, _PILOT_PATHS, _PILOT_PATHS)
        states = [self._state(pilot)]
        for stage in self.stages:
            pilot.follow([stage])
            states.append(self._state(pilot))
        self.pilot_log_weights, self.pilot_decibels = map(np.array, zip(*states, strict=True))

    def _state(self, particles: Particles) -> tuple[np.ndarray, np.ndarray]:
        """Return the particles' log weights, and their effective SNRs in dB."""
        blocks = particles.noise.split(max(1, _MOST_GAINS // self.score.mean.numel()), 1)
        powers = torch.cat([self.score.powers(each) for each in blocks], 1).numpy().T
        unit = self.score.level / SNRS[self.waterfall.way]
        return (particles.log_mass - particles.log_soft).numpy(), self.ebno_db + effective_db(powers, unit)

    def serves(self, waterfall: Waterfall) -> bool:
        return waterfall.way == self.waterfall.way and abs(waterfall.middle - self.waterfall.middle) < 1

    def last_stage(self, waterfall: Waterfall) -> tuple[int, float]:
        """Return after how many stages the pilot fits the importance, and the log of the mean importance."""
        logs = self.pilot_log_weights + waterfall.log_importance(self.pilot_decibels)
        sizes = 1 / (scipy.special.softmax(logs, 1) ** 2).sum(1)
        count = int((sizes >= _GOOD_ENOUGH * sizes.max()).argmax())
        return count, scipy.special.logsumexp(logs[count]) - math.log(_PILOT_PATHS)

    def draw(self, random: np.random.Generator, waterfall: Waterfall, frames: int) -> Drawn:
        stages = self.stages[: self.last_stage(waterfall)[0]]
        size = (_GROUP + len(stages)) * (_SHADOWED if self.score.channel.shadowing else 1)
        noises, log_weights = [], []
        for groups in map(len, np.array_split(np.arange(frames), math.ceil(frames / _MOST_GROUPS))):
            particles = Particles(self.score, 0, Purpose.STEP, size * int(random.integers(2**48)), size * groups, size)
            particles.follow(stages)
            logs, decibels = self._state(particles)
            log_importance = waterfall.log_importance(decibels)
            logs = (logs + log_importance).reshape(groups, size)
            picks = (logs + random.gumbel(size=logs.shape)).argmax(1) + size * np.arange(groups)
            noises.append(particles.noise[:, picks])
            log_weights.append(scipy.special.logsumexp(logs, 1) - math.log(size) - log_importance[picks])
        return Drawn(self.score.taps(random, torch.cat(noises, 1)), np.concatenate(log_weights))
