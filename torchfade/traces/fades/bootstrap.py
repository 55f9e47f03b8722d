"""The block bootstrap. Blocks are far longer than the correlation, so they can be drawn as if independent."""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

_REPLICATES = 300


@dataclass(frozen=True)
class Interval:
    """A value, or an array of them, with its 95% interval."""

    value: np.ndarray | float
    lower: np.ndarray | float
    upper: np.ndarray | float


def lag_sums(power: np.ndarray, lag: int, edges: np.ndarray) -> np.ndarray:
    """Return, for each block, the sum of squared changes over `lag` samples and their number: [blocks, 2]."""
    sums = np.zeros((len(edges) - 1, 2))
    for block, (start, end) in enumerate(zip(edges[:-1], np.minimum(edges[1:], len(power) - lag), strict=True)):
        if end > start:
            changes = power[start + lag : end + lag] - power[start:end]
            changes = changes[changes == changes]
            sums[block] = changes @ changes, len(changes)
    return sums


def decorrelation_lag(power: np.ndarray) -> int:
    """Return about the first lag at which the autocorrelation of the power is below 1/e."""
    head, lag = power[np.isfinite(power).argmax() :][:2_000_000], 1
    variance = np.nanvar(head)
    while lag < len(head) // 8:
        squares, count = lag_sums(head, lag, np.array([0, len(head)]))[0]
        if not count or squares / (2 * count) > (1 - 1 / np.e) * variance:
            break
        lag = max(lag + 1, round(1.3 * lag))
    return lag


class Blocks:
    """Cuts a trace into blocks of equally many measured samples. Row 0 of `draws` is the trace itself."""

    def __init__(self, power: np.ndarray, seed: int) -> None:
        present = np.flatnonzero(np.isfinite(power))
        self.memory = decorrelation_lag(power)
        self.count = int(np.clip(len(present) // (50 * self.memory), 8, 50))
        self.edges = np.append(present[np.arange(self.count) * len(present) // self.count], len(power))
        self.independent_samples = len(present) / (2 * self.memory - 1)
        resampled = np.random.default_rng(seed).multinomial(self.count, [1 / self.count] * self.count, _REPLICATES)
        self.draws = np.vstack([np.ones(self.count), resampled])
        # Student's quantile, and the bootstrap's own shortfall in variance.
        self.quantile = float(stdtrit(self.count - 1, 0.975)) * (self.count / (self.count - 1)) ** 0.5

    def of(self, positions: np.ndarray) -> np.ndarray:
        return (np.searchsorted(self.edges, positions, side="right") - 1).clip(0, self.count - 1)

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Return the sum [blocks] of one value a sample."""
        return np.array([part.sum() for part in np.split(values, self.edges[:-1])[1:]], dtype=float)

    def histogram(
        self, positions: np.ndarray, bins: np.ndarray, size: int, weights: np.ndarray | None = None
    ) -> np.ndarray:
        """Return counts [blocks, size] of events at `positions`."""
        return np.bincount(self.of(positions) * size + bins, weights, self.count * size).reshape(-1, size).astype(float)

    def positive(self, replicates: np.ndarray) -> Interval:
        """Return the interval of a positive estimate from its replicates [1 + replicates], symmetric in its log."""
        logs = np.log(replicates)
        half = self.quantile * logs[1:].std()
        return Interval(float(replicates[0]), float(np.exp(logs[0] - half)), float(np.exp(logs[0] + half)))

    def ratio(self, top: np.ndarray, bottom: np.ndarray, unseen: float, most: float = np.inf) -> Interval:
        """Return Σ top / Σ bottom, for top [blocks, ...] and bottom [blocks]. `unseen` bounds a ratio of 0."""
        if not bottom.sum():
            nothing = np.full(top.shape[1:], np.nan)[()]
            return Interval(nothing, nothing, nothing)
        value = top.sum(0) / bottom.sum()
        # The linearised variance of a ratio, which is what resampling the blocks would tend to.
        error = np.sqrt(((top - np.multiply.outer(bottom, value)) ** 2).sum(0)) / bottom.sum()
        factor = np.exp(self.quantile * error / np.where(value > 0, value, 1))
        lower = value / factor if most == np.inf else np.minimum(value / factor, most - unseen * (value == most))
        return Interval(
            value[()], np.maximum(lower, 0)[()], np.minimum(np.where(value > 0, value * factor, unseen), most)[()]
        )
