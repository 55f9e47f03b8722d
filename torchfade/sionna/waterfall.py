"""What decoded frames have taught of a receiver: its chance of failing against a channel's effective SNR."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy

_WIDTHS = np.geomspace(0.1, 8.7, 22)  # dB.
_FLOORS = np.append(0.0, np.geomspace(3e-4, 0.5, 12))
_CAUTION = 1.25  # The width that picks channels, over the fitted one. Too narrow a one costs far more.
_TAIL_SHARE, _TAIL_WIDTH = 0.01, 1.7  # A wider part, as a block of many bits falls more slowly at its foot.
_STRONG = 5.5  # Deviations.
# The SNRs at the waterfall by which a receiver may weigh a band's parts. The higher, the more its weak parts count.
SNRS = np.array([4.0, 1.0, 30.0, 0.25])
_USUAL = 2.0  # The log odds for the first of them.


def effective_db(powers: np.ndarray, unit: float) -> np.ndarray:
    """Return the flat power in dB that carries as much as `powers` [count, parts], if `unit` gives an SNR of 1."""
    return 10 * np.log10(unit * np.expm1(np.log1p(powers / unit).mean(1)) + 1e-300)


def every_effective_db(powers: np.ndarray, waterfall: float) -> np.ndarray:
    """Return it for each of `SNRS`, [count, ways], given the power at the waterfall."""
    return np.column_stack([effective_db(powers, waterfall / snr) for snr in SNRS])


def _deviations(excess_db: np.ndarray, width: np.ndarray | float) -> np.ndarray:
    return 1 + 20 / math.log(10) / width * (10 ** (excess_db.clip(max=200) / 20) - 1)


@dataclass(frozen=True)
class Waterfall:
    """A sixth of the frames fail at the effective SNR `middle`, in dB, and Φ⁻¹ of that moves by 1 in `width` dB.

    It is straight in the amplitude, which is exact for one uncoded bit, and as good as any line for a steep code. The
    share falls to a `floor`. `way` is the place in `SNRS` whose effective SNR tells the failures best.
    """

    middle: float
    width: float
    floor: float = 0.0
    way: int = 0

    @classmethod
    def fitted(cls, seen: np.ndarray, near: Self | None = None) -> Self:
        """Return the likeliest for rows of a frame's effective SNRs and its failure."""
        ways, fits = seen[:, :-1].T, []
        for way in range(len(ways) if np.ptp(ways, axis=0).max() > 0.01 else 1):
            moved = near and replace(near, middle=near.middle + np.median(ways[way] - ways[near.way]))
            score, fit = cls._on_grid(ways[way], 1.0 * (seen[:, -1] > 0), moved)
            fits.append((score + _USUAL * (not way), replace(fit, way=way)))
        return max(fits, key=lambda each: each[0])[1]

    @classmethod
    def _on_grid(cls, decibels: np.ndarray, failed: np.ndarray, near: Self | None) -> tuple[float, Self]:
        """With a floor among the fits, one failure in a strong channel does not widen the fall."""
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
        return scores.max(), cls(float(middles[middle]), float(_WIDTHS[width]), float(_FLOORS[floor]))

    def is_strong(self, decibels: np.ndarray) -> np.ndarray:
        """Say where no fade explains a failure."""
        return _deviations(decibels - self.middle - 1, self.width) > _STRONG

    def log_importance(self, decibels: np.ndarray) -> np.ndarray:
        """Return the log of the root of the chance of failing. Sampling by it gives the least variance."""
        width = _CAUTION * self.width + 0.03
        fall, tail = (
            scipy.special.log_ndtr(-_deviations(decibels - self.middle, min(each, _WIDTHS[-1])))
            for each in (width, _TAIL_WIDTH * width)
        )
        chance = np.logaddexp(fall, tail + math.log(_TAIL_SHARE))
        return np.logaddexp(chance, math.log(self.floor) if self.floor else -np.inf) / 2
