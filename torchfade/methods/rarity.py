"""The length of a problem's runs, and rough guesses at the channel's memory and at how rare the runs are."""

import math

import torch

from torchfade.problem import Problem
from torchfade.support.numerics import TINY, doubles

_FRESH = 1.6  # Coherence times after which a run has to fade anew, by a fit to Clarke's spectrum.
_STAYING = 0.9  # A correlation that never falls under this has no fast part to speak of.


def run_lengths(problem: Problem) -> list[int]:
    """Return the slots of each unbroken fade that is asked about."""
    return [problem.steps - 1] if problem.is_run else [limit + 1 for limit in problem.limits]


def coherence(problem: Problem) -> float:
    """Return about the slots over which the scatter's correlation makes half of its fall, or the window if it stays."""
    lags = torch.logspace(0, 12, 241, dtype=torch.float64, device=problem.device).round()
    lags = lags[lags < problem.steps]
    if not len(lags):
        return problem.steps
    kept = problem.channel.correlation(lags).amax(1)
    # A slow part of the gain holds the correlation up, while the rest has long forgotten.
    falling = lags[kept < (1 + kept.min().clamp(0, _STAYING)) / 2]
    return falling[0].item() if len(falling) else problem.steps


def _outage(problem: Problem) -> float:
    """Return about the share of faded slots, taking the summed power for a gamma variable."""
    if axis := problem.channel.axis:
        return axis.law().below(problem.threshold).item()
    form = problem.channel.gaussian_form()
    scatter = form.powers * form.variance.sum()
    line_of_sight = form.line_of_sight**2 * form.mean(doubles(0.0, problem.device)).square().sum()
    mean, variance = torch.stack([scatter + line_of_sight, scatter * (scatter + 2 * line_of_sight)]).sum(1)
    return torch.special.gammainc(mean**2 / variance, problem.threshold**2 * mean / variance).item()


def run_depths(problem: Problem) -> list[float]:
    """Return about -log P of each limit."""
    outage, stride, depths = max(TINY, _outage(problem)), _FRESH * coherence(problem), []
    for slots in run_lengths(problem):
        # The slots of a total may lie anywhere, and as many as the mean cost nothing.
        surprise = max(
            0.0,
            math.log(slots / problem.steps / outage)
            - 1
            + min(1.0, slots / problem.steps + outage * problem.steps / slots),
        )
        depths.append(
            (surprise * (slots > outage * problem.steps) if problem.kept else -math.log(outage))
            * (1 + (slots - 1) / stride)
        )
    return depths
