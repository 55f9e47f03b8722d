"""What a failure favours: a tilt of the gains, and a law of the decoding noise."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy
from torch import Tensor

from torchfade.methods.tilt.tuning import Settled, Tilt, Tuner
from torchfade.support.numerics import doubles

_SPACING = 1 / 8
_KNOTS = np.arange(-7, 7 + _SPACING, _SPACING)  # Of standard noise, which hardly goes further.
_NORMALS = np.arange(-8, 30, 0.05)
_PLAIN_SHARE = 0.03  # Of every proposal is the plain law, which bounds its weights.


@dataclass(frozen=True)
class Remap:
    """Turns standard noise into standard normals that a failure favours, by a rising line through `places`.

    `places` is [rows, knots]. Any such line has exact weights.
    """

    places: np.ndarray

    @classmethod
    def towards(cls, normals: np.ndarray, masses: np.ndarray) -> Self:
        """Return the map to the `masses` [rows, points] on rising `normals` [points]."""
        plain = np.exp(-(normals**2) / 2) * np.gradient(normals)
        masses = (1 - _PLAIN_SHARE) * masses / masses.sum(1, keepdims=True) + _PLAIN_SHARE * plain / plain.sum()
        under, over = masses.cumsum(1) - masses / 2, masses[:, ::-1].cumsum(1)[:, ::-1] - masses / 2
        noise = np.where(under < over, scipy.special.ndtri(under), -scipy.special.ndtri(over)).clip(-40, 40)
        return cls(np.array([np.interp(_KNOTS, row, normals) + 1e-6 * _KNOTS for row in noise]))

    @classmethod
    def shifted(cls, means: np.ndarray) -> Self:
        return cls(_KNOTS + means[:, None])

    def __call__(self, noise: Tensor, rows: slice = slice(None)) -> tuple[Tensor, Tensor]:
        """From noise [..., rows, paths], return the normals and their log weights, in that shape."""
        places, noise = doubles(self.places[rows], noise.device).expand(*noise.shape[:-1], -1), noise.double()
        cell = ((noise - _KNOTS[0]) / _SPACING).floor().clamp(0, len(_KNOTS) - 2)
        left, slope = (each.gather(-1, cell.long()) for each in (places, places.diff() / _SPACING))
        normal = left + slope * (noise - _KNOTS[0] - cell * _SPACING)
        return normal, (noise**2 - normal**2) / 2 + slope.log()


@dataclass(frozen=True)
class Aim:
    """For a run whose summed power stays below `ratio` times the level of R.

    `lost_when_strong` is whether the decoding noise also loses slots whose power is high, which a tilt would miss.
    """

    tuner: Tuner
    ratio: float
    settled: Settled
    decoding_noise: Remap | None
    lost_when_strong: bool

    @classmethod
    def at(cls, tuner: Tuner, level: float, ratio: float = 1.0) -> Self:
        settled = tuner.at(level * ratio)
        return cls(tuner, ratio, settled, *_decoding_noise(tuner, settled, level * ratio))

    def tilt(self, strength: float = 1.0) -> Tilt:
        return Tilt.of(self.tuner, strength * self.settled.theta)


def _decoding_noise(tuner: Tuner, settled: Settled, level: float) -> tuple[Remap | None, bool]:
    """Return the map for the decoding noise of [1 + slots], and whether it loses slots whose power is high."""
    run, plain = tuner.run, tuner.plain
    if not run.decoding_noise:
        return None, False
    powers = level * run.needed(_NORMALS)
    shape, rate = settled.moments.cavity(settled.theta)
    laws = ((shape, np.maximum(rate, shape / plain.mean)), plain.cavity(0 * settled.theta))
    # A value is as likely as the slot is to fall short of it: beside the tilt of the other slots, or on its own.
    beside, alone = (
        scipy.special.gammainc(each[:, None], rates[:, None] * powers) ** (1 / run.decoding_noise)
        * np.exp(-(_NORMALS**2) / 2)
        + 1e-300
        for each, rates in laws
    )
    beside, alone = (each / each.sum(1, keepdims=True) for each in (beside, alone))
    far = powers > (settled.moments.mean + 10 * np.sqrt(settled.moments.variance))[1:].max()
    unfaded = run.slots * run.log_lost(plain.mean[1:2] / level).item()
    strong = beside[1:, far].sum() > 0.01 or (
        unfaded > settled.log_probability - 7 and powers[far].min(initial=np.inf) < plain.mean[1]
    )
    masses = beside + alone * strong
    masses[0] = np.exp(-(_NORMALS**2) / 2)
    return Remap.towards(_NORMALS, masses), bool(strong)
