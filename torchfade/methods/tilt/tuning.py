"""Choosing the tilt exp(-Σ θ S), where S is a slot's summed power. Its errors cost variance, never bias.

θ is set by expectation propagation: each slot's mean S is what it would be if its loss took the place of its own
tilt. That also gives a rough probability, from which a margin's search starts.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import scipy
import torch
from torch import Tensor

from torchfade.simulation.runs import Run
from torchfade.support.devices import CPU
from torchfade.support.tracking import decomposable, watched

_GRID = (np.arange(48) + 0.5) / 48
_TURNS = 25  # Of the fixed point. It usually settles in a third of them.


class Moments(NamedTuple):
    """Under a tilt: the `mean` and `variance` of S [1 + slots], by what power the mean falls as all of θ grows, and
    log E[exp(-Σ θ S)].
    """

    mean: np.ndarray
    variance: np.ndarray
    response: float
    log_mass: float

    def cavity(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the shape and the rate of a gamma law for each slot's S without its own tilt."""
        return self.mean**2 / self.variance, self.mean / self.variance - theta


class Settled(NamedTuple):
    """`theta` is [1 + slots], with 0 for the slot before the run. `steepness` is about d log P / d log level."""

    theta: np.ndarray
    moments: Moments
    steepness: float
    log_probability: float


class Tuner:
    """Finds θ for any level of the summed power. Modes that are alike are worked out once."""

    def __init__(self, run: Run) -> None:
        self.run, self.known, self.counted = run, dict[float, Settled](), np.array(run.counted)
        kinds, self.counts = run.kinds[0][run.kinds[0] < run.signal], np.bincount(run.kinds[1][: run.signal])
        self.counts, self.rows = self.counts[self.counts > 0], np.tile(self.counted, run.slots + 1)
        self.factor, self.spread = run.factor.numpy()[:, self.rows], run.spread.numpy()[:, kinds, None]
        self.line_of_sight, self.offset = (
            run.line_of_sight.numpy()[:, kinds],
            run.offset.numpy()[:, kinds][..., self.rows],
        )
        self.plain = self.moments(np.zeros(run.slots + 1))

    def basis(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the eigenvalues [2, rank] and eigenvectors of Fᵀ diag(θ) F."""
        weights, (rows, rank) = theta.repeat(self.counted.sum())[:, None], self.factor.shape[1:]
        if theta[0] < 0:
            return np.linalg.eigh(self.factor.mT @ (weights * self.factor))
        # Singular values keep the digits of a deep fade.
        _, values, vectors = np.linalg.svd(decomposable(np.sqrt(weights) * self.factor), full_matrices=rows < rank)
        return np.concatenate([values**2, np.zeros((2, rank - values.shape[1]))], 1), vectors.mT

    def moments(self, theta: np.ndarray) -> Moments:
        (values, vectors), copies = self.basis(theta), self.counted.sum()
        factor, bend, line_of_sight = (
            self.factor @ vectors,
            2 * self.spread**2 * values[:, None],
            self.line_of_sight @ vectors,
        )
        shrink, weights = 1 / (1 + bend), theta.repeat(copies)
        centre = (line_of_sight - 2 * self.spread * ((self.offset * weights) @ factor)) * shrink
        means = (self.offset + self.spread * (centre @ factor.mT)).reshape(2, len(self.counts), -1, copies)
        copied = factor.reshape(2, -1, copies, factor.shape[2])
        products = (copied[:, :, :, None] * copied[:, :, None]).reshape(2, -1, factor.shape[2])
        scatter = (self.spread**2 * (shrink @ products.mT)).reshape(*means.shape, copies)
        mean = self.counts @ ((means**2).sum(3) + scatter.trace(axis1=3, axis2=4)).sum(0)
        variance = self.counts @ (2 * scatter * (scatter + 2 * means[..., None] * means[..., None, :])).sum((0, 3, 4))
        falling = self.counts @ (bend / 2 * (1 - shrink) * (shrink + 2 * centre**2)).sum((0, 2))
        logs = (centre**2 / shrink - line_of_sight**2 + np.log(shrink)).sum(2) / 2 - self.offset**2 @ weights
        return Moments(mean, variance, falling / (theta @ mean or 1), self.counts @ logs.sum(0))

    def _aims(self, theta: np.ndarray, moments: Moments, level: float) -> tuple[np.ndarray, float]:
        """Return the mean S of the run's slots if a loss took the place of each one's tilt, and the log probability."""
        mean, deviation = moments.mean[1:], np.sqrt(moments.variance[1:])
        shape, rate = (each[1:, None] for each in moments.cavity(theta))
        edge = level * self.run.needed(np.full(1, 8.0)).item()
        low, high = (mean - 8 * deviation).clip(0, 0.9 * min(edge, level)), (mean + 10 * deviation).clip(max=edge)
        powers = low[:, None] + (high - low)[:, None] * _GRID
        logs = (shape - 1) * np.log(powers) - rate * powers + self.run.log_lost(powers / level)
        odds = np.exp(logs - (peak := logs.max(1, keepdims=True)))
        aims = (odds * powers).sum(1) / odds.sum(1)
        # At an onset the first slot has only just faded.
        aims[0] += (high[0] - aims[0]) * (0.5 if len(aims) > 1 and high[0] == level else 0.0)
        norms = shape * np.log(shape / mean[:, None]) - scipy.special.gammaln(shape) + peak
        return aims, min(0.0, moments.log_mass + (norms[:, 0] + np.log(odds.mean(1) * (high - low))).sum())

    def at(self, level: float) -> Settled:
        """Return the tilt for a run in which the summed power stays below `level`."""
        if level not in self.known:
            nearest = min(self.known, key=lambda each: abs(math.log(each / level)), default=None)
            start = (
                self.known[nearest].theta[1:] * nearest / level
                if nearest and self.known[nearest].steepness > 0.1
                else None
            )
            self.known[level] = self._settle(level, start)
        return self.known[level]

    def _settle(self, level: float, start: np.ndarray | None) -> Settled:
        slots = self.run.slots
        theta = np.append(0.0, np.full(slots, 2 / (slots * level)) if start is None else start)
        for turn in watched(range(_TURNS)):
            moments = self.moments(theta)
            aims, log_probability = self._aims(theta, moments, level)
            # A weak tilt on a hardened channel hardly moves the mean, so its steps must be long.
            change = np.log(moments.mean[1:] / aims) / max(moments.response, min(0.15, 0.5 * moments.response + 0.01))
            needless = theta @ moments.mean < 1e-3 and change.max() < 1e-3
            if theta[1:] @ abs(change) <= 0.02 * theta.sum() or needless or turn == _TURNS - 1:
                break
            theta = np.append(0.0, (theta[1:] * np.exp(change.clip(-2, 2))).clip(1e-9 / level, 1e7 / level))
        return Settled(theta, moments, float(theta @ moments.mean), log_probability)


@dataclass(frozen=True)
class Tilt:
    """A tilt of a run, in the basis in which it is diagonal: exp(-T / 2), with T = Σ `bend` y² + 2 `pull` y.

    T / 2 is the sum over slots and modes of θ (weight |gain|² + 2 lift gain · mean gain). `theta` is [1 + slots],
    `weights` and `lifts` are [modes], and `bend` and `pull` [2, modes, rank]. A negative weight widens its mode.
    """

    run: Run
    theta: Tensor
    unit_bend: Tensor
    unit_pull: Tensor
    weights: Tensor
    lifts: Tensor

    @classmethod
    def of(cls, tuner: Tuner, theta: np.ndarray) -> Self:
        """Return the tilt of the signal's summed power."""
        values, vectors = (torch.from_numpy(part) for part in tuner.basis(theta))
        run, rows = tuner.run.turned(vectors), torch.from_numpy(np.outer(theta, tuner.counted).ravel())
        scale, weights = run.spread[..., None], (torch.arange(run.spread.shape[1], device=CPU) < run.signal).double()
        bend, pull = 2 * scale**2 * values[:, None], 2 * scale * ((run.offset * rows) @ run.factor)
        return cls(run, torch.from_numpy(theta), bend, pull, weights, 0 * weights)

    @property
    def bend(self) -> Tensor:
        return self.weights[:, None] * self.unit_bend

    @property
    def pull(self) -> Tensor:
        along = self.unit_bend * self.run.line_of_sight + self.unit_pull
        return self.weights[:, None] * self.unit_pull + self.lifts[:, None] * along

    def law(self) -> tuple[Tensor, Tensor, float]:
        """Return the mean and the deviation of y, each [2, modes, rank], and log E[exp(-T / 2)]."""
        plain, precision = self.run.line_of_sight, 1 + self.bend
        linear = plain - self.pull
        log_mass = (linear**2 / precision - plain**2 - precision.log()).sum().item() / 2
        return linear / precision, precision.rsqrt(), log_mass
