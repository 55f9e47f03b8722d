"""What decoded frames have taught of a receiver: its chance of failing against a channel's effective SNR."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

_WIDTHS = np.geomspace(0.1, 8.7, 22)  # dB.
_FLOORS = np.append(0.0, np.geomspace(3e-4, 0.5, 12))
_CAUTION = 1.25  # The width that picks channels, over the fitted one. Too narrow a one costs far more.
_STRONG = 5.5  # Deviations.


def effective_db(powers: np.ndarray, waterfall: float) -> np.ndarray:
    """Return the flat power in dB that carries as much as `powers` [count, parts], at an SNR of 1 at `waterfall`."""
    return 10 * np.log10(waterfall * np.expm1(np.log1p(powers / waterfall).mean(1)) + 1e-300)


def _deviations(excess_db: np.ndarray, width: np.ndarray | float) -> np.ndarray:
    return 1 + 20 / math.log(10) / width * (10 ** (excess_db.clip(max=200) / 20) - 1)


@dataclass(frozen=True)
class Waterfall:
    """A sixth of the frames fail at the effective SNR `middle`, in dB, and Φ⁻¹ of that moves by 1 in `width` dB.

    It is straight in the amplitude, which is exact for one uncoded bit, and as good as any line for a steep code. The
    share falls to a `floor`.
    """

    middle: float
    width: float
    floor: float = 0.0

    @classmethod
    def fitted(cls, decibels: np.ndarray, failed: np.ndarray, near: Self | None = None) -> Self:
        """Return the likeliest on a grid. A floor must pay for itself, or a lone stray failure would widen the fall."""
        places, bins = np.unique((decibels * 8).round() / 8, return_inverse=True)
        wrong, right = np.bincount(bins, failed), np.bincount(bins, 1 - failed)
        middles = (
            near.middle + min(near.width, 2) * np.linspace(-2, 2, 25)
            if near
            else np.linspace(places[0], places[-1], 280)
        )
        falls = scipy.special.ndtr(-_deviations(places - middles[:, None, None], _WIDTHS[:, None]))
        chances = (_FLOORS[:, None, None, None] + (1 - _FLOORS[:, None, None, None]) * falls).clip(1e-12, 1 - 1e-4)
        scores = np.log(chances) @ wrong + np.log1p(-chances) @ right - 2.0 * (_FLOORS > 0)[:, None, None]
        # Of fits that are about as good, the widest is the safest.
        floor, middle, width = np.unravel_index((scores + 0.5 * np.log(_WIDTHS)).argmax(), scores.shape)
        return cls(float(middles[middle]), float(_WIDTHS[width]), float(_FLOORS[floor]))

    def is_strong(self, decibels: np.ndarray) -> np.ndarray:
        """Say where no fade explains a failure."""
        return _deviations(decibels - self.middle - 1, self.width) > _STRONG

    def log_worth(self, decibels: np.ndarray) -> np.ndarray:
        """Return how much decoding a channel tells, for its weight: the log of the root of its chance of failing."""
        fall = scipy.special.log_ndtr(
            -_deviations(decibels - self.middle, min(_CAUTION * self.width + 0.1, _WIDTHS[-1]))
        )
        return np.logaddexp(fall, math.log(self.floor) if self.floor else -np.inf) / 2
