"""Single fades: paths drawn so that a fade begins in slot 1, and followed until it ends."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import torch

from torchfade.backward.quadrature import quadrature_size, slot_ccdf
from torchfade.methods.base import Outcome
from torchfade.methods.estimate import Z_95, Estimate
from torchfade.methods.options import Effort, Options
from torchfade.methods.quadrature import METHOD as QUADRATURE
from torchfade.methods.sampling import path_obstacle, sample
from torchfade.methods.tally import Tally
from torchfade.numerics import doubles
from torchfade.problem import Problem
from torchfade.simulation import proposal
from torchfade.simulation.compiler import Compiler
from torchfade.simulation.dynamics import land, power_of
from torchfade.simulation.paths import path_blocks
from torchfade.simulation.random import Draw, Purpose, draw_keys, normal_pairs, path_counters


class LengthSampler:
    """Sums the weights, and their squares, of the fades that last longer than each limit and than 0.

    Slot 1 is drawn into the fade, and the rest of the path is corrected by its regression on that slot, which is exact
    for a Gaussian gain.
    """

    unit, tallies, least_units, path_seconds = 1, 2, 10_000, 0.0
    layout = "paths around an aimed slot"

    def __init__(self, problem: Problem, limits: Sequence[int], seed: int) -> None:
        self.problem = replace(problem, channel=problem.channel.stationary(), steps=max(limits) + 2, starts_faded=None)
        self.limits, self.seed = limits, seed

    def round_units(self) -> int:
        return max(1024, 2**22 // (self.problem.steps * self.problem.channel.branches))

    def run(self, first: int, units: int) -> list[Tally]:
        problem, seed = self.problem, self.seed
        channel, device = problem.channel, problem.device
        lags = torch.arange(-1, problem.steps - 1, dtype=torch.float64, device=device)
        regression = channel.correlation(lags).T[..., None]
        centre, spreads = channel.mean_gain(doubles(1.0, device)), tuple(channel.law().variance.sqrt())
        sums = torch.zeros(2, problem.steps, dtype=torch.float64, device=device)
        for gain in path_blocks(problem, first, units, seed, Compiler(False, device), torch.float64):
            counters = path_counters(first, gain[0].shape[2], device)
            first += gain[0].shape[2]
            means = tuple(centre[i].expand_as(gain[i][:, 1]) for i in range(2))
            noise = normal_pairs(seed, Purpose.PILOT, 0, channel.branches, counters)
            choice = Draw(draw_keys(seed, Purpose.CHOICE, 1, device)[0], counters).uniform()
            aimed = proposal.into_fade(means, spreads, problem.threshold**2)
            plain = proposal.Gaussian(tuple(torch.zeros_like(mean) for mean in means))
            drawn, log_weight = proposal.draw_either(aimed, plain, doubles(0.9, device), choice, noise)
            moved = land(means, spreads, drawn)
            state = tuple(gain[i] + regression[i] * (moved[i] - gain[i][:, 1])[:, None] for i in range(2))
            faded = power_of(state) < problem.threshold**2
            lengths = faded[1:].cumprod(0).sum(0) * ~faded[0]
            sums.index_add_(1, lengths, torch.stack([log_weight.exp(), (2 * log_weight).exp()]))
        longer = sums.flip(1).cumsum(1).flip(1)[:, [limit + 1 for limit in (0, *self.limits)]]
        return [Tally(units, tuple(row)) for row in longer.tolist()]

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
    if reason := path_obstacle(problem):
        raise ValueError(f"Sampling single fades {reason}. Raise the threshold.")
    sampler = LengthSampler(problem, sorted(set(asked.values())), options.seed)
    return sample("onsets", [sampler], options, Compiler(False, problem.device), asked)


def onset_probability(problem: Problem, outage: float, seed: int) -> tuple[float, float]:
    """Return the probability that a fade begins in a given slot, and its standard error."""
    if problem.channel.constant:
        return 0.0, 0.0
    pair = replace(problem, channel=problem.channel.stationary(), steps=2, statistic="total", starts_faded=None)
    if not QUADRATURE.obstacle(pair) and quadrature_size(pair.markov(), [1])[0] < 3e8:
        both, error = slot_ccdf(pair.markov(), [1])
        return max(0.0, outage - both.item()), error.item()
    paths = 2**20 // problem.channel.branches
    options = Options(Effort(paths), seed=seed)
    outcome = sample("onsets", [LengthSampler(pair, [0], seed)], options, Compiler(False, problem.device), {})
    total, squares = (tally.sums[0] / paths for tally in outcome.tallies)
    return total, math.sqrt(max(0.0, squares - total**2) / paths) if total else math.inf
