"""A modem's measured block error rate against the SNR, from pairs or from a file."""

import os
from typing import Any, Self

import numpy as np
import scipy
from torch import Tensor

from torchfade.channels.loss_curve import FARTHEST_DB, LossCurve
from torchfade.links.curve_file import read_curve
from torchfade.links.losses import LossRule

_NOISE = 0.5  # Of Φ⁻¹ of the rate. A larger rise is no noise of counting.
_FLOOR_DB, _FLOOR_SLOPE = 0.75, 0.03  # A floor is at least so long, and falls under this share of the steepest fall.


class ErrorCurve(LossRule):
    """`pairs` [points, 2] holds the SNR in dB, rising, and the error rate, which never rises and lies within (0, 1).

    Φ⁻¹ of the rate is straight between the points, and goes on along the first and the last segment.
    """

    def __init__(self, pairs: np.ndarray, notes: tuple[str, ...] = ()) -> None:
        self.pairs, self.notes = pairs, notes

    @classmethod
    def of(cls, given: Any) -> Self:
        """Return the curve in a file, or in pairs as a lab has them."""
        if isinstance(given, cls):
            return given
        if isinstance(given, str | os.PathLike):
            given = read_curve(given)
        try:
            pairs = np.array(
                given.tolist() if hasattr(given, "tolist") else getattr(given, "pairs", given), dtype=float
            )
        except (TypeError, ValueError):
            pairs = np.empty(0)
        if pairs.ndim != 2 or pairs.shape[1] != 2 or not np.isfinite(pairs).all():
            raise ValueError("error_curve must be a file, or pairs of an SNR in dB and a rate: [[0,0.5],[2,1e-3]].")
        if pairs[:, 1].min() < 0 or pairs[:, 1].max() > 100 or abs(pairs[:, 0]).max() > 100:
            raise ValueError("error_curve has a rate outside 0 to 1, or an SNR beyond 100 dB. Put the SNR in dB first.")
        if pairs[:, 1].max() > 1:
            raise ValueError(
                f"error_curve has a rate of {pairs[:, 1].max():g}. If it is in percent, divide it by 100; the SNR in "
                "dB comes first."
            )
        return cls._mended(pairs)

    @classmethod
    def _mended(cls, pairs: np.ndarray) -> Self:
        decibels, places = np.unique(pairs[:, 0], return_inverse=True)
        rates = np.bincount(places, pairs[:, 1]) / np.bincount(places)
        # A rate of 0 or 1 says only that too few blocks were counted.
        told = (rates > 0) & (rates < 1)
        notes = [f"{(~told).sum()} points of error_curve have a rate of 0 or 1, and are left out."] * (not told.all())
        if told.sum() < 2:
            raise ValueError("error_curve needs two points or more with a rate between 0 and 1. Measure more SNRs.")
        decibels, normals = decibels[told], -scipy.special.ndtri(rates[told])
        pooled = scipy.optimize.isotonic_regression(normals)
        if len(pooled.blocks) < 3 or abs(pooled.x - normals).max() > _NOISE:
            raise ValueError("error_curve must fall as the SNR rises. Give the share of blocks lost, not received.")
        normals, (first, *_, last) = pooled.x, np.split(np.arange(len(rates[told])), pooled.blocks[1:-1])
        if (abs(scipy.special.ndtr(-normals) / rates[told] - 1) > 1e-9).any():
            notes.append("error_curve rises here and there. That is taken for noise, and those points are pooled.")
        # The curve goes on along its end segments, so level points there are one, unless they make a floor.
        decibels[first] = decibels[first].mean()
        decibels[last] = decibels[last] if np.ptp(decibels[last]) >= _FLOOR_DB else decibels[last].mean()
        decibels, kept = np.unique(decibels, return_index=True)
        normals = normals[kept]
        slopes = np.diff(normals) / np.diff(decibels)
        if slopes[-1] < _FLOOR_SLOPE * slopes.max():
            decibels, normals = np.append(decibels, decibels[-1] + _FLOOR_DB), np.append(normals, normals[-1])
            notes.append(
                f"error_curve flattens into a floor of {scipy.special.ndtr(-normals[-1]):.2g}, which no SNR cures."
            )
        return cls(np.column_stack([decibels, scipy.special.ndtr(-normals)]), tuple(notes))

    def curve(self) -> LossCurve:
        return LossCurve(self.pairs[:, 0], -scipy.special.ndtri(self.pairs[:, 1]))

    def measured_part(self) -> LossCurve:
        """Return the curve with no loss beyond its last point."""
        whole = self.curve()
        return LossCurve(np.append(whole.decibels, whole.decibels[-1]), np.append(whole.normals, FARTHEST_DB))

    def chance(self, snr: Tensor) -> Tensor:
        return self.curve().log_chance(snr).exp()

    def __str__(self) -> str:
        return f"an error curve of {len(self.pairs) - (self.pairs[-1, 1] == self.pairs[-2, 1])} points"
