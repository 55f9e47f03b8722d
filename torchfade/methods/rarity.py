"""The length of a problem's runs, and rough guesses at the channel's memory and at how rare the runs are."""

import math

import torch

from torchfade.problem import Problem
from torchfade.support.numerics import TINY, doubles

_FRESH = 1.6  # Coherence times after which a run has to fade anew, by a fit to Clarke's spectrum.


def run_lengths(problem: Problem) -> list[int]:
    """Return the slots of each unbroken fade that is asked about."""
    return [problem.steps - 1] if problem.is_run else [limit + 1 for limit in problem.limits]


def coherence(problem: Problem) -> float:
    """Return about the slots over which the scatter's correlation falls to a half, or the window if it does not."""
    lags = torch.logspace(0, 12, 241, dtype=torch.float64, device=problem.device).round()
    lags = lags[lags < problem.steps]
    falling = lags[problem.channel.gaussian_form().correlation(lags).amax(1) < 0.5] if len(lags) else lags
    return falling[0].item() if len(falling) else problem.steps


def run_depths(problem: Problem) -> list[float]:
    """Return about -log P of each unbroken fade, taking the summed power for a gamma variable."""
    form = problem.channel.gaussian_form()
    scatter = form.receiver.powers * form.variance.sum()
    sight = form.receiver.sight**2 * form.mean(doubles(0.0, problem.device)).square().sum()
    mean, variance = torch.stack([scatter + sight, scatter * (scatter + 2 * sight)]).sum(1)
    outage = torch.special.gammainc(mean**2 / variance, problem.threshold**2 * mean / variance).item()
    stride = _FRESH * coherence(problem)
    return [-math.log(max(outage, TINY)) * (1 + (slots - 1) / stride) for slots in run_lengths(problem)]
