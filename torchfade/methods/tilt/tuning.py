"""Choosing the tilt exp(-Σ θ S), where S is a slot's summed power. Its errors cost variance, never bias."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchfade.methods.tilt.geometry import Run

_GRID = (np.arange(48) + 0.5) / 48


class _Moments:
    """The slots' powers under a tilt. Modes that are alike are worked out once."""

    def __init__(self, run: Run) -> None:
        mean = (run.offset + run.spread[..., None] * (run.sight @ run.factor.mT)).numpy()[..., 1:]
        spread = run.spread.numpy()
        alike = (spread == spread[:, :1]).all() and np.allclose(mean, mean[:, :1])
        modes = slice(1 if alike else None)
        self.count = spread.shape[1] if alike else 1
        self.factor, self.spread = run.factor.numpy()[:, 1:], spread[:, modes, None]
        self.sight, self.offset = run.sight.numpy()[:, modes], run.offset.numpy()[:, modes, 1:]

    def basis(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the eigenvalues [2, rank] and eigenvectors of Fᵀ diag(θ) F."""
        slots, rank = self.factor.shape[1:]
        weighted = np.sqrt(theta)[:, None] * self.factor
        _, values, vectors = np.linalg.svd(weighted, full_matrices=slots < rank)
        squares = np.zeros((2, rank))
        squares[:, : values.shape[1]] = values**2
        return squares, vectors.mT

    def __call__(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """Return the mean and variance of S [slots], and by what power the mean falls as all of θ grows."""
        values, vectors = self.basis(theta)
        factor, shrink = self.factor @ vectors, 1 / (1 + 2 * self.spread**2 * values[:, None])
        centre = (self.sight @ vectors - 2 * self.spread * ((self.offset * theta) @ factor)) * shrink
        squared = (self.offset + self.spread * (centre @ factor.mT)) ** 2
        scatter = self.spread**2 * (shrink @ (factor**2).mT)
        mean = self.count * (squared + scatter).sum((0, 1))
        variance = self.count * (2 * scatter * (scatter + 2 * squared)).sum((0, 1))
        falling = self.spread**2 * values[:, None] * (1 - shrink) * (shrink + 2 * centre**2)
        return mean, variance, self.count * falling.sum() / (theta @ mean)


def _aims(theta: np.ndarray, mean: np.ndarray, variance: np.ndarray, level: float) -> np.ndarray:
    """Return each slot's mean power if the fade took the place of its own tilt, as in expectation propagation."""
    shape, rate = mean**2 / variance, mean / variance - theta
    low, high = (mean - 8 * np.sqrt(variance)).clip(0, 0.9 * level), (mean + 12 * np.sqrt(variance)).clip(max=level)
    powers = low[:, None] + (high - low)[:, None] * _GRID
    logs = (shape[:, None] - 1) * np.log(powers) - rate[:, None] * powers
    odds = np.exp(logs - logs.max(1, keepdims=True))
    aims = (odds * powers).sum(1) / odds.sum(1)
    # At an onset the first slot has only just faded.
    aims[0] += (high[0] - aims[0]) * (0.5 if len(aims) > 1 and high[0] == level else 0.0)
    return aims


def _settle(moments: _Moments, level: float, theta: np.ndarray, turns: int) -> np.ndarray:
    for _ in range(turns):
        mean, variance, response = moments(theta)
        change = np.log(mean / _aims(theta, mean, variance, level)) / max(response, 0.15)
        theta = (theta * np.exp(change.clip(-2, 2))).clip(1e-9 / level, 1e7 / level)
        if theta @ abs(change) < 0.02 * theta.sum():
            break
    return theta


@dataclass(frozen=True)
class Shadowing:
    """Where a failure's shadowing lies, in its own deviations, and the tilt's log strength at each of `places`."""

    mean: float
    spread: float
    places: np.ndarray
    log_strengths: np.ndarray


@dataclass(frozen=True)
class Tilt:
    """A tilt of a run, in the basis in which it is diagonal: exp(-strength T / 2), with T = Σ `bend` y² + 2 `pull` y.

    Attributes:
        theta: [slots].
        bend, pull: [2, modes, rank].
        steepness: about d log P / d log threshold².
    """

    run: Run
    theta: Tensor
    bend: Tensor
    pull: Tensor
    steepness: float
    shadowing: Shadowing | None

    @classmethod
    def towards(cls, run: Run, level: float) -> Self:
        """Return the tilt for a run in which the summed power stays below `level`."""
        moments, slots, deviation = _Moments(run), run.factor.shape[1] - 1, run.receiver.shadowing
        if deviation:
            theta, shadowing = _shadowed(moments, level, slots, deviation)
        else:
            theta, shadowing = _settle(moments, level, np.full(slots, 2 / (slots * level)), 25), None
        values, vectors = (torch.from_numpy(part) for part in moments.basis(theta))
        run, weights = run.turned(vectors), torch.from_numpy(theta)
        scale = run.spread[..., None]
        bend, pull = 2 * scale**2 * values[:, None], 2 * scale * ((run.offset[..., 1:] * weights) @ run.factor[:, 1:])
        return cls(run, weights, bend, pull, float(theta @ moments(theta)[0]), shadowing)

    def law(self, strengths: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the mean and deviation of y, [2, modes, rank, strengths], and log E[exp(-strength T / 2)]."""
        sight = self.run.sight[..., None]
        precision, linear = 1 + self.bend[..., None] * strengths, sight - self.pull[..., None] * strengths
        log_mass = (linear**2 / precision - sight**2 - precision.log()).sum((0, 1, 2)) / 2
        return linear / precision, precision.rsqrt(), log_mass


def _shadowed(moments: _Moments, level: float, slots: int, deviation: float) -> tuple[np.ndarray, Shadowing]:
    """Return θ at the mean shadowing of a failure, and where that lies. A deeper shadow raises the threshold.

    The steepness, integrated, gives log P. With a line of sight, a failure's shadowing can have two peaks.
    """

    def settled(shadow: float, turns: int) -> np.ndarray:
        raised = level * math.exp(deviation * shadow)
        return _settle(moments, raised, np.full(slots, 2 / (slots * raised)), turns)

    rows: list[tuple[float, float, float]] = []
    for shadow in np.arange(-1, 12, min(1.0, 0.5 / deviation)):
        trial = settled(shadow, 10)
        rows.append((shadow, trial @ moments(trial)[0], math.log(trial.sum())))
        if shadow > 3 and deviation * rows[-1][1] < 0.1:
            break
    shadows, steepness, strengths = np.array(rows).T
    fine = np.arange(-5, shadows[-1] + 4, 0.02)
    steep = np.interp(fine, shadows, steepness)
    logs = deviation * steep.cumsum() * 0.02 - fine**2 / 2
    # Where the shadow keeps a link down, few failures begin.
    down = np.exp(logs - logs.max())
    onsets = down * steep.clip(1e-9, 2)
    odds = down / down.sum() + 2 * onsets / onsets.sum()
    mean, theta = float(np.average(fine, weights=odds)), settled(float(np.average(fine, weights=onsets)), 25)
    spread = float(np.average((fine - mean) ** 2, weights=odds)) ** 0.5
    beyond = deviation * (shadows[0] - fine).clip(min=0)
    return theta, Shadowing(mean, spread, fine, np.interp(fine, shadows, strengths) + beyond - math.log(theta.sum()))
