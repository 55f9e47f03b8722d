"""How a recording's power moves, by least squares on the log of its variogram.

The log weighs short lags, on which the length of a fade depends, as much as long ones.
"""

import math
from typing import NamedTuple

import numpy as np

from torchfade.channels.spectra import SPECTRA
from torchfade.support.tracking import watched
from torchfade.traces.fades.bootstrap import Blocks, lag_sums
from torchfade.traces.model.shape import lowest

_TURNINGS = np.linspace(0, 1.2, 13)


class Motion(NamedTuple):
    """A fit, in arrays [1 + replicates].

    `speed` is the phase a sample, `turning` the line of sight's Doppler over the highest, and `misfit` the mean square.
    """

    name: str
    speed: np.ndarray
    turning: np.ndarray
    misfit: np.ndarray


def observed_variogram(series: np.ndarray, blocks: Blocks, lags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the lags that were seen, and 1 less the autocorrelation at them, [1 + replicates, lags]."""
    parts = np.split(series, blocks.edges[:-1])[1:]
    moments = blocks.draws @ np.array(
        [[np.isfinite(part).sum(), np.nansum(part), np.nansum(part**2)] for part in parts]
    )
    variances = moments[:, 2] / moments[:, 0] - (moments[:, 1] / moments[:, 0]) ** 2
    changes = np.einsum(
        "rb,lbk->krl", blocks.draws, np.array([lag_sums(series, lag, blocks.edges) for lag in watched(lags)])
    )
    variogram = changes[0] / (2 * changes[1].clip(min=1) * variances.clip(min=1e-14 * variances.max())[:, None])
    return lags[changes[1, 0] > 0], variogram[:, changes[1, 0] > 0].clip(min=1e-12)


def power_correlation(motion: str, phase: np.ndarray, k_factor: np.ndarray, turning: float = 0.0) -> np.ndarray:
    """Return the autocorrelation of the power. `phase` is lag / correlation time, or 2π max_doppler lag."""
    gain = np.exp(-phase) if motion == "ou" else SPECTRA[motion].autocorrelation(phase)
    return gain * (gain + 2 * k_factor * (np.cos(turning * phase) if turning else 1)) / (1 + 2 * k_factor)


def fit_speed(name: str, lags: np.ndarray, variogram: np.ndarray, k_factor: np.ndarray, turning: float = 0.0) -> Motion:
    """Fit the speed alone. `variogram` is [1 + replicates, lags]."""

    def misfit(log_speed: np.ndarray, rows: slice = slice(None)) -> np.ndarray:
        model = 1 - power_correlation(name, np.exp(log_speed)[..., None] * lags, k_factor[rows, None, None], turning)
        return ((np.log(variogram[rows])[:, None] - np.log(model.clip(min=1e-300))) ** 2).mean(2)

    coarse = np.arange(math.log(0.01 / lags[-1]), math.log(5.0), 0.05)
    best = np.full(len(variogram), coarse[misfit(coarse[None], slice(1)).argmin()])
    for grid in (np.linspace(-0.6, 0.6, 9), np.linspace(-0.04, 0.04, 3)):
        best = best + lowest(misfit(best[:, None] + grid), grid)
    return Motion(name, np.exp(best), np.full(len(best), turning), misfit(best[:, None])[:, 0])


def fit_turning(name: str, lags: np.ndarray, variogram: np.ndarray, k_factor: np.ndarray) -> Motion:
    """Fit the speed and the line of sight's Doppler. The power shows its size, and depends on nothing else of it."""
    rough = [fit_speed(name, lags, variogram, k_factor, turning) for turning in watched(_TURNINGS)]
    misfits, rows = np.column_stack([each.misfit for each in rough]), np.arange(len(variogram))
    turning = lowest(misfits, _TURNINGS).clip(0, _TURNINGS[-1])
    speeds = np.column_stack([np.log(each.speed) for each in rough])
    speed = np.exp([np.interp(turning[row], _TURNINGS, speeds[row]) for row in rows])
    # The parabola's own least value: the grid is coarse against a long recording's accuracy.
    near = misfits.argmin(1).clip(1, len(_TURNINGS) - 2)
    left, middle, right = (misfits[rows, near + side] for side in (-1, 0, 1))
    offset = (turning - _TURNINGS[near]) / _TURNINGS[1]
    least = middle + offset * (right - left) / 2 + offset**2 * (left - 2 * middle + right) / 2
    return Motion(name, speed, turning, least.clip(misfits.min(1) / 2, misfits.min(1)))


def beats(challenger: Motion, holder: Motion) -> bool:
    """Say whether a fit is clearly the better, in nearly every replicate."""
    return bool((challenger.misfit < holder.misfit / 2).mean() > 0.9)
