"""Single fades: a slot tilted into a fade after a clear one, and followed until the fade ends."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import torch

from torchfade.methods.base import Outcome
from torchfade.methods.estimate import Z_95, Estimate
from torchfade.methods.options import Options
from torchfade.methods.sampling.loop import Sampler, sample, workers_that_fit
from torchfade.methods.tally import Tally
from torchfade.methods.tilt.direct import Direct
from torchfade.methods.tilt.geometry import Run, stretch_factor
from torchfade.methods.tilt.plan import aim
from torchfade.problem import Problem
from torchfade.simulation.compiler import Compiler
from torchfade.simulation.random import Purpose, path_counters, uniforms
from torchfade.support.numerics import add_at


class LengthSampler(Sampler):
    """Sums the weights, and their squares, of the fades that last longer than 0 and than each limit."""

    unit, tallies, least_units, path_seconds = 1, 2, 10_000, 0.0
    layout = "after a tilted slot"

    def __init__(self, problem: Problem, limits: Sequence[int], seed: int) -> None:
        self.limits, self.seed, self.level, self.slots = limits, seed, problem.threshold.item() ** 2, max(limits) + 2
        stretch = stretch_factor(problem.channel.gaussian_form(), self.slots, problem.device)
        self.direct = Direct(
            aim(Run.of(problem, stretch, 1, opens=True), self.level, problem.device)[0], problem.device
        )

    def round_units(self) -> int:
        return max(16, 2**20 // (self.slots * self.direct.run.receiver.width + 100))

    def run(self, first: int, units: int) -> list[Tally]:
        direct, counters = self.direct, path_counters(first, units, self.direct.device)
        drawn = direct.draw(self.seed, Purpose.STEP, first, units)
        weights = drawn.log_weights(self.level)[1].exp()
        radius = uniforms(self.seed, Purpose.CHOICE, 0, 1, counters)[0].double()
        y = drawn.onsets(self.level, torch.arange(units, device=direct.device), radius).nan_to_num()
        further = direct.run.others_faded(y, self.level * drawn.raised, self.seed, counters).cumprod(0).sum(0)
        sums = add_at(weights.new_zeros(self.slots, 2), further, torch.stack([weights, weights**2], 1)).T
        return [Tally(units, tuple(row)) for row in sums.flip(1).cumsum(1).flip(1)[:, [0, *self.limits]].tolist()]

    def estimates(self, tallies: Sequence[Tally]) -> list[Estimate]:
        (total, *weights), (all_squares, *squares) = (tally.sums for tally in tallies)
        if not total:
            return [Estimate.unknown()] * len(self.limits)
        one_fade, found = all_squares / total**2, []
        for limit, weight, square in zip(self.limits, weights, squares, strict=True):
            share = weight / total
            variance = (square * (1 - share) ** 2 + (all_squares - square) * share**2) / total**2
            # One more fade either way bounds what an empty tail can hide. Every fade lasts at least one slot.
            error = math.sqrt(max(0.0, variance) + (1.5 * one_fade) ** 2) if limit else 0.0
            doubt = "Under 10 fades lasted longer than {shortest}. Raise paths." if share < 10 * one_fade else None
            lower, upper = np.clip([share - Z_95 * error, share + Z_95 * error], 0, 1).tolist()
            found.append(Estimate(share, error, lower, upper, tallies[0].paths, doubt))
        return found


def length_ccdf(problem: Problem, asked: Mapping[float, int], options: Options) -> Outcome:
    """Return P(one fade lasts more slots than the limit), for the limit of each duration in `asked`."""
    stationary = replace(problem, channel=problem.channel.stationary(), starts_faded=None)
    sampler = LengthSampler(stationary, sorted(set(asked.values())), options.seed)
    return sample(
        "onsets", [sampler], options, Compiler(False, problem.device), asked, workers_that_fit(problem.device)
    )
