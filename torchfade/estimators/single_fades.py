"""The classical figures: outage, how often fades begin, and how long one of them lasts."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchfade import checks
from torchfade.backward.quadrature import quadrature_work, slot_ccdf
from torchfade.channels.base import Channel
from torchfade.channels.doppler import DopplerChannel
from torchfade.channels.ou import OUChannel
from torchfade.estimators.methods import check_precision, obstacle
from torchfade.events import Problem, slot_limit
from torchfade.numerics import doubles
from torchfade.simulation import proposal
from torchfade.simulation.compiler import Compiler
from torchfade.simulation.dynamics import land, power_of
from torchfade.simulation.paths import path_blocks
from torchfade.simulation.problem import check_durations, pose
from torchfade.simulation.random import Draw, Purpose, draw_keys, normal_pairs, path_counters


@dataclass(frozen=True)
class FadeStatistics:
    """The classical figures of the true channel. Times are in seconds, and rates in fades a second.

    Attributes:
        outage_probability: the stationary probability of a faded slot.
        mean_time_in_fade: the mean total over the window, from the channel's own start.
        fade_rate, mean_fade_length: of the stationary channel sampled at this slot length, on which they depend.
        rel_std_error: the relative standard error of those two. Where it is large, too few fades were seen.
        crossing_rate, continuous_fade_length: Rice's figures in continuous time, for a Doppler spectrum only.
    """

    outage_probability: float
    mean_time_in_fade: float
    fade_rate: float
    mean_fade_length: float
    rel_std_error: float
    crossing_rate: float | None = None
    continuous_fade_length: float | None = None


@dataclass(frozen=True)
class FadeLengths:
    """P(one fade lasts longer than w), counting each fade once. All are float64 [durations]."""

    durations: Tensor
    probability: Tensor
    std_error: Tensor


def _onsets(problem: Problem, longest: int, paths: int, seed: int) -> Tensor:
    """Return the sums of weights and of their squares [2, longest + 1], by the length of a fade that begins in slot 1.

    The last column holds all that are longer. Slot 1 is drawn into the fade, and the rest of the path is corrected by
    its regression on that slot, which is exact for a Gaussian gain.
    """
    channel, device = problem.channel.stationary(), problem.device
    problem = replace(problem, channel=channel, steps=longest + 2, starts_faded=None)
    regression = channel.correlation(torch.arange(-1, longest + 1, dtype=torch.float64, device=device)).T[..., None]
    centre, spreads = channel.mean_gain(doubles(1.0, device)), tuple(channel.law().variance.sqrt())
    sums, first = torch.zeros(2, longest + 2, dtype=torch.float64, device=device), 0
    for gain in path_blocks(problem, 0, paths, seed, Compiler(False, device), torch.float64):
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
    return sums[:, 1:]


def _onset_probability(problem: Problem, outage: float, seed: int) -> tuple[float, float]:
    """Return the probability that a fade begins in a given slot, and its standard error."""
    pair = replace(problem, channel=problem.channel.stationary(), steps=2, statistic="total", starts_faded=None)
    if isinstance(pair.channel, DopplerChannel) and pair.channel.constant:
        return 0.0, 0.0
    if not obstacle("quadrature", pair, [1]) and quadrature_work(pair, [1]) < 3e8:
        both, error = slot_ccdf(pair, [1])
        return max(0.0, outage - both.item()), error.item()
    paths = 2**20 // problem.channel.branches
    total, squares = (_onsets(pair, 0, paths, seed)[:, 0] / paths).tolist()
    return total, math.sqrt(max(0.0, squares - total**2) / paths) if total else math.inf


def _mean_count(problem: Problem, outage: float) -> float:
    channel = problem.channel
    if not isinstance(channel, OUChannel) or channel.start is None:
        return outage * problem.steps
    # Every slot of a short window; the outage changes smoothly enough to interpolate over a long one.
    chosen = (
        np.arange(problem.steps) if problem.steps <= 200 else np.unique(np.geomspace(1, problem.steps, 300).round()) - 1
    )
    outages = [float(bool(problem.starts_faded))] + [channel.law(n).below(problem.threshold).item() for n in chosen[1:]]
    return float(np.interp(np.arange(problem.steps), chosen, outages).sum())


def fade_statistics(
    channel: Channel,
    window: float = 0.1,
    steps: int = 100,
    *,
    threshold: float | None = None,
    threshold_db: float | None = None,
    seed: int = 0,
    device: str | torch.device = "cpu",
) -> FadeStatistics:
    """Return the outage, the mean time in fade, and the rate and mean length of fades. See `fade_ccdf`."""
    problem, slot, _ = pose(channel, window, steps, device=device, threshold=threshold, threshold_db=threshold_db)
    problem = problem.detach()
    outage = problem.channel.law().below(problem.threshold).item()
    onset, error = _onset_probability(problem, outage, checks.seed(seed))
    length, relative = (slot * outage / onset, error / onset) if onset else (math.inf, math.inf if error else 0.0)
    figures = FadeStatistics(outage, slot * _mean_count(problem, outage), onset / slot, length, relative)
    if isinstance(problem.channel, DopplerChannel) and problem.channel.has_spectrum:
        rate = problem.channel.crossing_rate(problem.threshold).item() / slot
        figures = replace(figures, crossing_rate=rate, continuous_fade_length=outage / rate if rate else math.inf)
    return figures


def fade_lengths(
    channel: Channel,
    slot: float,
    durations: Sequence[float] | Tensor,
    *,
    threshold: float | None = None,
    threshold_db: float | None = None,
    paths: int = 200_000,
    seed: int = 0,
    device: str | torch.device = "cpu",
) -> FadeLengths:
    """Return the distribution of one fade's length, for the stationary channel sampled every `slot` seconds.

    Only the start of a fade is importance-sampled, so values reach down to about 100 / `paths`.
    """
    slot = checks.real("slot", slot, above=0)
    problem, _, _ = pose(channel, slot, 1, device=device, threshold=threshold, threshold_db=threshold_db)
    check_precision(problem)
    asked = check_durations(durations)
    limits = [slot_limit(duration, slot, checks.MAX_STEPS) for duration in asked]
    if max(limits) > 100_000:
        raise ValueError("durations must be at most 100,000 slots. Lengthen slot.")
    paths = checks.whole("paths", paths, 1, checks.MAX_PATHS)
    weights, squares = _onsets(problem.detach(), max(limits), paths, checks.seed(seed)).flip(1).cumsum(1).flip(1)
    if weights[0] == 0:
        raise ValueError(f"No fade began in {paths:,} paths. Raise paths or slot, or check that the channel moves.")
    probability = weights[limits] / weights[0]
    longer, shorter = squares[limits], squares[0] - squares[limits]
    variance = (longer * (1 - probability) ** 2 + shorter * probability**2) / weights[0] ** 2
    # One more fade either way bounds what an empty tail can hide. Every fade lasts at least one slot.
    one_fade = squares[0] / weights[0] ** 2
    error = (variance + (1.5 * one_fade) ** 2).sqrt() * doubles(limits, problem.device).sign()
    if thin := [duration for duration, p in zip(asked, probability, strict=True) if p < 10 * one_fade]:
        warnings.warn(
            f"Under 10 fades lasted longer than {min(thin):g} s. Raise paths.", checks.FadeWarning, stacklevel=2
        )
    return FadeLengths(doubles(asked, problem.device), probability, error)
