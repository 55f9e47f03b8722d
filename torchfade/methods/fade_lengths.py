"""Single fades: a slot tilted into a fade after a clear one, and followed until the fade ends."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchfade.methods.base import Cost, Outcome
from torchfade.methods.estimate import Z_95, Estimate
from torchfade.methods.options import Options
from torchfade.methods.sampling import Sampler, SamplingMethod
from torchfade.methods.tally import Tally
from torchfade.methods.tilt.direct import Direct
from torchfade.methods.tilt.draws import Points
from torchfade.methods.tilt.samplers import TiltSampler
from torchfade.problem import Problem
from torchfade.released.sums import fade_length_sums
from torchfade.simulation.compiler import Compiler
from torchfade.simulation.random import Purpose, path_counters, uniforms
from torchfade.simulation.runs import Run, stretch_factor
from torchfade.simulation.windows import window_seconds
from torchfade.support.numerics import add_at

_FEW = 10


class LengthSampler(TiltSampler):
    """Tallies the onsets of all fades, then of those that outlast each limit, then of those that do not."""

    paths_a_pick = 1

    def __init__(self, problem: Problem, options: Options) -> None:
        stretch = stretch_factor(problem.channel.gaussian_form(), max(problem.limits) + 2)
        super().__init__(problem, Run.of(problem, stretch, 1, after=max(problem.limits)), options)
        self.tallies, self.least_units = 1 + 2 * len(self.limits), max(self.least_units, 10_000 // self.unit)

    def logs(self, drawn: Points, level: float, first: int) -> Tensor:
        log_weights, device = self.means(drawn, level)[1], self.problem.device
        counters = path_counters(first * self.unit, log_weights.numel(), device)
        radius = uniforms(self.seed, Purpose.CHOICE, 2**50, 1, counters)[0].double()
        y = drawn.onsets(level, torch.arange(len(radius), device=device), radius)
        further = self.proposal.run.surroundings_faded(y.nan_to_num(), level, self.seed, counters).cumprod(0).sum(0)
        passed = torch.searchsorted(torch.tensor(self.limits, device=device), further, right=True)
        peak = log_weights.amax().nan_to_num(neginf=0.0)
        places = passed * len(log_weights) + torch.arange(len(radius), device=device) // self.unit
        sums = add_at(
            peak.new_zeros((len(self.limits) + 1) * len(log_weights)), places, (log_weights - peak).exp().flatten()
        )
        sums = sums.view(-1, len(log_weights)) / self.unit
        return torch.cat([sums.flip(0).cumsum(0).flip(0), sums.cumsum(0)[:-1]]).log() + peak

    def estimates(self, tallies: Sequence[Tally]) -> list[Estimate]:
        whole, count = tallies[0], len(self.limits)
        if not whole.sums[0]:
            return [Estimate.unknown()] * count

        def moments(tally: Tally) -> tuple[float, float]:
            """Return the sum and the sum of squares, in units of all onsets."""
            ratio = tally.scale / whole.scale / whole.sums[0] if tally.sums[0] else 0.0
            return tally.sums[0] * ratio, tally.sums[1] * ratio**2

        squares, found = moments(whole)[1], []
        one_fade = squares - 1 / whole.units + 1 / whole.paths
        for limit, longer, shorter in zip(self.limits, tallies[1 : count + 1], tallies[count + 1 :], strict=True):
            (share, of_longer), of_shorter = moments(longer), moments(shorter)[1]
            variance = (1 - share) * of_longer + share * of_shorter - share * (1 - share) * squares
            # One more fade either way bounds what an empty tail can hide. Every fade lasts at least one slot.
            error = math.sqrt(max(0.0, variance) + (1.5 * one_fade) ** 2) if limit else 0.0
            doubt = (
                f"Under {_FEW} fades lasted longer than {{shortest}}. Raise paths." if share < _FEW * one_fade else None
            )
            found.append(
                Estimate(
                    min(share, 1.0),
                    error,
                    max(0.0, share - Z_95 * error),
                    min(1.0, share + Z_95 * error),
                    whole.paths,
                    doubt,
                )
            )
        return found


class FadeLengthsMethod(SamplingMethod):
    """For each limit, the share of a stationary channel's fades that last more slots."""

    name = "onsets"

    def obstacle(self, problem: Problem) -> str | None:
        return None

    def cost(self, problem: Problem, options: Options) -> Cost:
        return Cost(window_seconds(problem) * options.effort.paths)

    def samplers(self, problem: Problem, options: Options, compiler: Compiler) -> Sequence[Sampler]:
        return [LengthSampler(problem, options)]

    def solve(self, problem: Problem, options: Options) -> Outcome:
        resume = [Tally(**each) for each in fade_length_sums(options.batch.resume, Direct.unit)] or options.batch.resume
        return super().solve(problem, replace(options, compile=False, batch=replace(options.batch, resume=resume)))
