"""The law of a recording's power, by the likelihood of the samples as if independent.

The bootstrap then gives the true spread. Rice and Hoyt lie on either side of Rayleigh along one `shape`, the variance
of the power over its squared mean, less 1.
"""

import math

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import i0e

from torchfade.traces.fades.bootstrap import Blocks

_BINS = 600
_MAX_K, _MIN_Q = 1e4, 0.02
_SHAPES = (-4.6, 3.5)  # Those limits as arctanh(shape), which spreads a search evenly over log K and log q.


def k_factor_of(shape: np.ndarray) -> np.ndarray:
    root = np.sqrt(abs(np.clip(shape, -((_MAX_K / (1 + _MAX_K)) ** 2), 0)))
    return root / (1 - root)


def q_of(shape: np.ndarray) -> np.ndarray:
    root = np.sqrt(np.clip(shape, 0, ((1 - _MIN_Q**2) / (1 + _MIN_Q**2)) ** 2))
    return np.sqrt((1 - root) / (1 + root))


def log_density(power: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """Return the log density of a power whose mean is 1."""
    if (shape <= 0).all():
        k = k_factor_of(shape)
        root = np.sqrt((1 + k) * power)
        return np.log1p(k) - (root - np.sqrt(k)) ** 2 + np.log(i0e(2 * np.sqrt(k) * root))
    q = q_of(shape)
    return np.log((1 + q * q) / (2 * q) * i0e((1 - q**4) / (4 * q * q) * power)) - (1 + q * q) / 2 * power


def lowest(costs: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Return where each row of costs is least along an even grid, refined by a parabola."""
    best = costs.argmin(1).clip(1, len(grid) - 2)
    left, middle, right = (costs[np.arange(len(costs)), best + side] for side in (-1, 0, 1))
    offset = (left - right) / (2 * np.maximum(left - 2 * middle + right, 1e-300))
    return grid[best] + offset.clip(-1, 1) * (grid[1] - grid[0])


def binned(power: np.ndarray, blocks: Blocks) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean powers of bins that are even in dB, and their counts [1 + replicates, bins]."""
    top = math.log(np.nanmax(power))
    bottom = max(math.log(np.nanmin(power) + 1e-300), -14.0)
    sums = np.zeros((2, blocks.count, _BINS))
    for block, part in enumerate(np.split(power, blocks.edges[:-1])[1:]):
        part = part[part == part]
        bins = ((np.log(part + 1e-300) - bottom) * (_BINS / (top - bottom))).clip(0, _BINS - 1).astype(int)
        sums[:, block] = np.bincount(bins, None, _BINS), np.bincount(bins, part, _BINS)
    used = sums[0].sum(0) > 0
    return sums[1].sum(0)[used] / sums[0].sum(0)[used], blocks.draws @ sums[0][:, used]


def fit_shape(power: np.ndarray, blocks: Blocks, means: np.ndarray) -> np.ndarray:
    """Return the shape [1 + replicates]. `power` has a mean of 1, and `means` is that of each replicate."""
    centres, counts = binned(power, blocks)

    def cost(stretched: float, rows: slice = slice(None)) -> np.ndarray:
        return -(counts[rows] * log_density(centres / means[rows, None], np.tanh(stretched))).sum(1)

    best = minimize_scalar(lambda each: cost(each, slice(1))[0], bounds=_SHAPES, method="bounded").x
    # The likelihood bends sharply at Rayleigh, so the grid must be as fine as the estimate's error.
    spacing = min(0.1, 2 / math.sqrt(blocks.independent_samples))
    grid = [best - spacing, best, best + spacing]
    costs = list(map(cost, grid))
    # Widen the search until every replicate has its least inside.
    while grid[0] > _SHAPES[0] and (np.argmin(costs, 0) == 0).any():
        grid.insert(0, grid[0] - spacing)
        costs.insert(0, cost(grid[0]))
    while grid[-1] < _SHAPES[1] and (np.argmin(costs, 0) == len(grid) - 1).any():
        grid.append(grid[-1] + spacing)
        costs.append(cost(grid[-1]))
    return np.tanh(np.append(best, lowest(np.column_stack(costs)[1:], np.array(grid))))
