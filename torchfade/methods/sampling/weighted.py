"""Error bars for a mean of independent, weighted estimates, and the signs that they cannot be trusted."""

import math
from dataclasses import replace

import scipy  # Its parts load on first use, and exact methods need none.
import torch
from torch import Tensor

from torchfade.methods.estimate import Z_95, Estimate
from torchfade.methods.sampling.sampler import FEWEST_UNITS
from torchfade.methods.tally import Tally
from torchfade.support.numerics import TINY

# Skew makes a low mean and a small variance come together. Edgeworth's series widens a two-sided interval by about
# 1.1 skew² / units, and a sample shows only part of the skew of weights.
_SKEW_WIDENING, _MOST_WIDENING = 2.5, 0.5


def tally_of(log_estimates: Tensor, log_scale: float) -> Tally:
    """Return the tally of one estimate a unit, given as logs. `log_scale`, a rough answer, keeps sums in range."""
    return tallies_of(log_estimates[None], log_estimates.new_full((1,), log_scale))[0]


def tallies_of(log_estimates: Tensor, log_scales: Tensor) -> list[Tally]:
    """Like `tally_of`, for [quantities, units] and [quantities]."""
    # Rounded, so that machines whose last digits differ agree on it.
    exponents = log_scales.double().clamp(min=math.log(TINY)).round()
    values = (log_estimates.double() - exponents[:, None]).exp()
    rows = torch.stack([*((values**power).sum(1) for power in range(1, 5)), values.amax(1), exponents], 1).tolist()
    return [Tally(values.shape[1], tuple(sums), peak, math.exp(exponent)) for *sums, peak, exponent in rows]


def run_logs(down: Tensor, onset: Tensor) -> Tensor:
    """Return the log estimates [3, units] of a run's limits, from those of its first two."""
    return torch.stack([down, onset, torch.logaddexp(down, onset) - math.log(2)])


def weighted_estimate(tally: Tally, remedy: str, harmless: float = 0.0) -> Estimate:
    """Return the mean of the units' estimates. Its error is widened for their number and for their skew.

    A unit that holds under the share `harmless` of the sum casts no doubt: it has widened the interval already.
    """
    count, paths, method = tally.units, tally.paths, tally.method
    mean, second, third, fourth = (total / count for total in tally.sums)
    doubt: str | None = None
    if (mean or 1.0) * tally.scale <= 10 * TINY:
        return Estimate.symmetric(0.0, 0.0, paths)
    if mean == 0:
        # With no weight to go by, only the bound of plain sampling on each unit remains.
        bound = min(1.0, 3 / count)
        doubt = f"method={method} found no fade longer than {{durations}}, so its 0 is no estimate. {remedy}"
        return Estimate(0.0, bound / 2, 0.0, bound, paths, doubt, heavy=True)
    variance = max(0.0, second - mean * mean)
    skew = (third - 3 * mean * second + 2 * mean**3) / variance**1.5 if variance > 1e-8 * second > 1e-200 else 0.0
    widening = float(scipy.special.stdtrit(max(2, count - 1), 0.975)) / Z_95
    widening *= 1 + min(_MOST_WIDENING, _SKEW_WIDENING * skew**2 / count)
    plain = math.sqrt(variance / (count - 1)) if count > 1 else mean
    # A run is as likely as not to have missed a unit as large as its largest, and is then low and looks exact.
    unseen = max(0.0, tally.peak - mean) / count
    # An outcome rarer than one path in all of them leaves no trace in the variance.
    error = max(math.hypot(widening * plain, unseen), mean * max(1.5 / paths, 1e-6))
    # The relative variance of the variance: above 0.1, a few units make up the error bar. That does harm only
    # if they stand far above the rest.
    spread = fourth - 4 * mean * third + 6 * mean * mean * second - 3 * mean**4
    unsteady = tally.peak > max(2, harmless * count) * mean and spread > (0.1 * count + 3) * variance * variance
    if count < FEWEST_UNITS:
        doubt = f"The error bar of method={method} at {{durations}} rests on too few paths to be trusted. Raise paths."
    elif unsteady or plain > 0.25 * mean or tally.peak > mean * (max(0.02, harmless) * count + 10):
        doubt = (
            f"A few large weights dominate method={method} at {{durations}}, so the value may be too low and its error "
            f"bar cannot be trusted. {remedy}"
        )
    estimate = Estimate.symmetric(mean * tally.scale, error * tally.scale, paths, doubt)
    return replace(estimate, heavy=bool(doubt) and count >= FEWEST_UNITS)
