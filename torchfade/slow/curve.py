"""Probabilities against the log of the threshold's power, interpolated between estimates, with the error of doing so.

What is interpolated is nearly straight, in the tail and near the mean: the log of the level at which a gamma variable
would have the same P, and for a run the log of its onsets over that variable's density.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from torchfade.methods.estimate import Estimate, correlation
from torchfade.methods.options import DISTRUST

_ORDER = 8  # Of the gamma law: between a flat link's and a hardened one's.
_OTHER_SLOPE = 0.75  # Above the knots, the error is how far the value moves with this share of the slope.
_NORMALS, _GAUSS = (
    np.arange(-8, 36, 0.5),
    np.polynomial.legendre.leggauss(4),
)  # The cells of an average, and their rule.
_BEND = 0.03  # Of a cubic's distance from its chord: the least error of the cubic.
_UNSEEN = 0.7  # The relative error from which an estimate of the onsets gives way to those of its neighbours.
_LEAST_DOUBTED = 0.25  # The least relative error of an estimate with a few large weights.


class Reading(NamedTuple):
    """Weighted sums over a curve, [sums, quantities], with their errors.

    Attributes:
        by_knot: the standard error that each knot brings, [sums, quantities, knots].
        by_gap: that of the interpolation below the first knot, between each two and above the last, [..., knots + 1].
        terms: what each point adds to the values, [sums, quantities, points].
        misses: how far each term may be off, likewise.
    """

    values: np.ndarray
    by_knot: np.ndarray
    by_gap: np.ndarray
    terms: np.ndarray
    misses: np.ndarray

    @property
    def bias(self) -> np.ndarray:
        return self.by_gap.sum(2)

    @property
    def errors(self) -> np.ndarray:
        return np.hypot(np.hypot.reduce(self.by_knot, 2), self.bias)


def height_of(probability: np.ndarray | float) -> np.ndarray:
    return np.log(scipy.special.gammaincinv(_ORDER, probability))


def _density(heights: np.ndarray) -> np.ndarray:
    return np.exp(_ORDER * heights - np.exp(heights) - math.lgamma(_ORDER))


def tells(estimates: Sequence[Estimate]) -> bool:
    """Say whether a knot lies clear of 0 and of 1."""
    first = estimates[0]
    clear = 1 - first.probability > max(2 * first.std_error, 0.03 if first.paths else 1e-6)
    return clear and (first.probability > 0.05 or all(each.probability > 0 for each in estimates))


def _unseen(estimate: Estimate) -> bool:
    """Where P is large, paths seldom see a run begin."""
    return not estimate.std_error < _UNSEEN * estimate.probability


def relative_error(estimate: Estimate) -> float:
    error = _UNSEEN if _unseen(estimate) else max(1e-9, estimate.std_error / estimate.probability)
    return min(_UNSEEN, max(DISTRUST * error, _LEAST_DOUBTED)) if estimate.heavy else error


def _polynomial(knots: np.ndarray, first: np.ndarray, count: int, places: np.ndarray) -> np.ndarray:
    """Return the weights [..., knots] of the polynomial through `count` knots from each place's `first` on."""
    used, weights = first[..., None] + np.arange(count), np.zeros((*places.shape, len(knots)))
    nodes, own = knots[used], np.eye(count, dtype=bool)
    factors = (places[..., None] - nodes)[..., None, :] / (nodes[..., None] - nodes[..., None, :] + own)
    np.put_along_axis(weights, used, np.where(own, 1.0, factors).prod(-1), -1)
    return weights


class Curve:
    """Each of two knots or more has one estimate, or the three of a run, and `tells`. P never falls under `floor`."""

    def __init__(self, knots: Mapping[float, Sequence[Estimate]], floor: float = 0.0) -> None:
        self.places, self.knots = np.array(sorted(knots)), [knots[place] for place in sorted(knots)]
        down, error = np.array([(each[0].probability, relative_error(each[0])) for each in self.knots]).T
        density = _density(height := height_of(down))
        # Each knot has two independent errors. `noise` [heights, 2, knots] is how they move the heights.
        heights, noise = [height], [[error * down / density, 0 * down]]
        if len(self.knots[0]) > 1:
            rows = [(b.probability, relative_error(b), correlation(a, b, 2 * c.std_error)) for a, b, c in self.knots]
            onset, own, together = np.array(rows).T
            shares, seen = np.log(onset / density + 1e-300), ~np.array([_unseen(each[1]) for each in self.knots])
            heights.append(np.interp(self.places, self.places[seen], shares[seen]) if seen.any() else shares)
            noise.append([together * own - noise[0][0] * (_ORDER - np.exp(height)), own * np.sqrt(1 - together**2)])
        self.heights, self.noise = np.array(heights), np.array(noise)
        self.lowest = float(min(height[0], height_of(max(floor, 1e-290))))

    def weights(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the knots' weights [..., knots] at these places, and those of a rougher rule that checks them.

        Between knots they are a cubic's and a parabola's. Outside, a line is checked against a flatter one: below
        the knots a level one, since all that is known there is that P does not rise.
        """
        knots, count = self.places, len(self.places)
        left = (np.searchsorted(knots, places) - 1).clip(0, count - 2)
        nearer = places - knots[(left - 1).clip(0)] < knots[(left + 2).clip(max=count - 1)] - places
        fine = min(4, count)
        first, second = (
            _polynomial(knots, start.clip(0, count - size), size, places)
            for start, size in ((left - 1, fine), (left - nearer * (count > 3), fine - 1))
        )
        line, (lowest, highest) = _polynomial(knots, left, 2, places), np.eye(count)[[0, -1]]
        below, above = places[..., None] < knots[0], places[..., None] > knots[-1]
        second = np.where(below, lowest, np.where(above, highest + _OTHER_SLOPE * (line - highest), second))
        return np.where(below | above, line, first), second

    def _values(self, weights: np.ndarray, gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the quantities [quantities, ...], and their derivatives [quantities, heights, ...]."""
        heights, bounds = (
            np.moveaxis(weights @ self.heights.T, -1, 0),
            np.pad(self.heights[0], 1, constant_values=(self.lowest, 5)),
        )
        # P rises with the threshold, so it stays between its neighbours.
        height = heights[0].clip(*np.sort([bounds[gaps], bounds[gaps + 1]], 0))
        down, density = scipy.special.gammainc(_ORDER, np.exp(height)), _density(height)
        if len(heights) == 1:
            return down[None], density[None, None]
        onset = np.exp(np.where(height > self.lowest, heights[1], self.heights[1, 0]).clip(max=2.0)) * density
        slopes = np.array([[density, 0 * down], [onset * (_ORDER - np.exp(height)), onset]])
        return np.array([down, onset, (down + onset) / 2]), np.concatenate([slopes, slopes.mean(0, keepdims=True)])

    def read(self, places: np.ndarray, shares: np.ndarray) -> Reading:
        """Return the sums of the curve at `places` times their `shares`, each [sums, points]."""
        gaps, (fine, rough) = np.searchsorted(self.places, places), self.weights(places)
        (values, slopes), checks = self._values(fine, gaps), self._values(rough, gaps)[0]
        terms, misses = (np.moveaxis(each * shares, 0, 1) for each in (values, checks - values))
        within = (gaps[..., None] == np.arange(len(self.places) + 1)).astype(float)

        def noise(weights: np.ndarray, groups: np.ndarray) -> np.ndarray:
            """Return each knot's error in the sum over each group of points, [sums, quantities, groups, knots]."""
            moved = ((slopes * shares)[..., None] * groups).swapaxes(-1, -2) @ weights
            return np.hypot.reduce(np.einsum("qhsgk,hek->esqgk", moved, self.noise), 0)

        # What the knots' noise explains of the two rules' difference is counted already. The rest is a 95% bound.
        apart, explained = abs(misses @ within), np.hypot.reduce(noise(rough - fine, within), 3)
        explained[..., [0, -1]] = 0
        by_gap = np.sqrt((apart - explained).clip(min=0)) * np.sqrt(apart + explained) / 2
        # The two rules may agree by chance, so a little of the curve's bend counts too.
        chord = _polynomial(self.places, (gaps - 1).clip(0, len(self.places) - 2), 2, places)
        bend = np.moveaxis((self._values(chord, gaps)[0] - values) * shares, 0, 1) @ within
        by_gap = np.hypot(by_gap, _BEND * bend)
        return Reading(terms.sum(2), noise(fine, np.ones_like(within[..., :1]))[:, :, 0], by_gap, terms, abs(misses))

    def normal(self, centre: float, deviation: float) -> tuple[np.ndarray, np.ndarray]:
        """Return places and shares [1, points] that average the curve over a normal law."""
        if not deviation:
            return np.full((1, 1), centre), np.ones((1, 1))
        knots, (nodes, weights) = self.places, _GAUSS
        top = knots[-1] + (knots[-1] - knots[-2]) * 2.0 ** np.arange(-2, 5)
        between = np.interp(np.arange(0, len(knots) - 1, 0.25), np.arange(len(knots)), knots)
        edges = np.unique(np.append(_NORMALS, (np.concatenate([between, knots[-1:], top]) - centre) / deviation))
        edges = edges[(edges >= _NORMALS[0]) & (edges <= _NORMALS[-1])]
        normals = (edges[:-1, None] + np.diff(edges)[:, None] * (1 + nodes) / 2).ravel()
        shares = (np.diff(edges)[:, None] * weights / 2).ravel() * np.exp(-(normals**2) / 2) / math.sqrt(2 * math.pi)
        return (centre + deviation * normals)[None], shares[None]
