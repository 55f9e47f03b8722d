"""All that a failure favours: the tilt of the gains, the shadowing, and the SNRs that its packets need."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy
import torch
from torch import Tensor

from torchfade.methods.tilt.tuning import Settled, Tilt, Tuner
from torchfade.support.numerics import doubles

_SPACING = 1 / 8
_KNOTS = np.arange(-7, 7 + _SPACING, _SPACING)  # Of standard noise, which hardly goes further.
_NORMALS = np.arange(-8, 30, 0.05)
_PLAIN_SHARE = 0.03  # Of every proposal is the plain law, which bounds its weights.
_NEGLIGIBLE = 9.0  # Nats under the peak.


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
class Shadows:
    """Where the shadowing of a failure lies. A deeper shadow raises the threshold.

    At each of `normals`, in its deviations: the run's rough log probability, its steepness, and the log of Σ θ.
    """

    normals: np.ndarray
    log_probabilities: np.ndarray
    steepness: np.ndarray
    log_strengths: np.ndarray

    @classmethod
    def around(cls, tuner: Tuner, level: float, deviation: float, log_chances: float = 0.0) -> Self:
        """`log_chances` is the log of the runs that a window has room for. A line of sight can give two peaks."""
        # On a lattice, the tuner's work serves other levels too.
        spacing, centre = 2.0 ** math.floor(math.log2(min(0.5, deviation))), math.log(level)
        found: dict[float, Settled] = {}

        def height(place: float) -> float:
            return min(0.0, found[place].log_probability + log_chances) - ((place - centre) / deviation) ** 2 / 2

        strong = tuner.plain.mean[1] + 6 * math.sqrt(tuner.plain.variance[1])
        place = spacing * math.ceil(min(math.log(strong), centre + 14 * deviation) / spacing)
        while len(found) < 2 or (
            place > centre - 6 * deviation
            and found[place + spacing].log_probability + log_chances > max(map(height, found)) - _NEGLIGIBLE
        ):
            found[place], place = tuner.at(math.exp(place)), place - spacing
        for _ in range(8):
            places, best = sorted(found), max(map(height, found))
            for low, high in zip(places, places[1:], strict=False):
                rise = found[high].log_probability - found[low].log_probability
                if (
                    rise > 2.5
                    and min(0.0, found[high].log_probability + log_chances) - ((low - centre) / deviation) ** 2 / 2
                    > best - 5
                    and height(low) < best + 1
                    and found[low].log_probability + log_chances < 5
                ):
                    found[(low + high) / 2] = tuner.at(math.exp((low + high) / 2))
        rows = [
            ((place - centre) / deviation, each.log_probability, each.steepness, math.log(each.theta.sum()))
            for place, each in sorted(found.items())
        ]
        known, *columns = np.array(rows).T
        between = np.interp(np.arange(0, len(known) - 1, 0.2), np.arange(len(known)), known)
        normals = np.unique(
            np.concatenate([between, np.arange(min(-8, known[0] - 4), max(8, known[-1] + 4), 0.05)]).round(9)
        )
        logs, steepness, strengths = (np.interp(normals, known, column) for column in columns)
        below = deviation * (known[0] - normals).clip(min=0)
        return cls(normals, logs - below * steepness, steepness, strengths + below)

    @property
    def log_masses(self) -> np.ndarray:
        return self.log_probabilities - self.normals**2 / 2 + np.log(np.gradient(self.normals) / math.sqrt(2 * math.pi))

    def shares(self, onsets: float) -> np.ndarray:
        """Return the law of the shadowing, with this weight on failures that begin against those that last."""
        down = scipy.special.softmax(self.log_masses)
        # Where the shadow keeps a link down, few failures begin.
        begin = down * self.steepness.clip(1e-9, 2)
        return (1 - onsets) * down + onsets * begin / begin.sum()


@dataclass(frozen=True)
class Proposal:
    """For a run whose summed power stays below `level`, which is `ratio` times its received power.

    `settled` is for the usual shadowing of a failure, where the level is `raised`. `strays` is whether packets are
    also lost in strong channels, which a tilt would miss. A tilt `fitted` to failures takes the tuner's place.
    """

    tuner: Tuner
    ratio: float
    raised: float
    settled: Settled
    steepness: float
    log_probability: float
    shadows: Shadows | None
    needs: Remap | None
    strays: bool
    fitted: Tilt | None = None

    @classmethod
    def towards(cls, tuner: Tuner, level: float, ratio: float) -> Self:
        level, deviation = level * ratio, tuner.run.form.shadowing
        shadows = Shadows.around(tuner, level, deviation) if deviation else None
        raised = level * math.exp(deviation * shadows.shares(1.0) @ shadows.normals) if shadows else level
        settled = tuner.at(raised)
        steepness, log_probability = settled.steepness, settled.log_probability
        if shadows:
            steepness = (
                max(1e-3, float(shadows.shares(0.0) @ shadows.normals) / deviation) if deviation > 0.05 else steepness
            )
            log_probability = float(scipy.special.logsumexp(shadows.log_masses))
        return cls(tuner, ratio, raised, settled, steepness, log_probability, shadows, *_needs(tuner, settled, raised))

    @property
    def tame(self) -> bool:
        """Whether a slot fails only where the signal's summed power is low."""
        return self.settled.steepness >= self.tuner.run.form.reception.tame_from

    def tilt(self, theta: np.ndarray | None = None) -> Tilt:
        return self.fitted or Tilt.of(self.tuner, self.settled.theta if theta is None else theta)


def _needs(tuner: Tuner, settled: Settled, level: float) -> tuple[Remap | None, bool]:
    """Return the map for what the packets of [1 + slots] need, and whether losses stray to strong channels."""
    reception = tuner.run.form.reception
    if reception.curve is None:
        return None, False
    powers = level / reception.snr * reception.curve.needed(torch.from_numpy(_NORMALS)).numpy()
    (shape, rate), (plain_shape, plain_rate) = (
        settled.moments.cavity(settled.theta),
        tuner.plain.cavity(0 * settled.theta),
    )
    laws = ((shape, np.maximum(rate, shape / tuner.plain.mean)), (plain_shape, plain_rate))
    # A need is as likely as the slot is to fall short of it: beside the tilt of the other slots, or on its own.
    beside, alone = (
        scipy.special.gammainc(each[:, None], rates[:, None] * powers) ** (1 / reception.needs)
        * np.exp(-(_NORMALS**2) / 2)
        + 1e-300
        for each, rates in laws
    )
    beside, alone = (each / each.sum(1, keepdims=True) for each in (beside, alone))
    far = powers > (settled.moments.mean + 10 * np.sqrt(settled.moments.variance))[1:].max()
    steady = (
        reception.needs
        * tuner.run.slots
        * reception.curve.log_chance(torch.from_numpy(tuner.plain.mean[1:2] * reception.snr / level)).item()
    )
    strays = beside[1:, far].sum() > 0.01 or (
        steady > settled.log_probability - 7 and powers[far].min(initial=np.inf) < tuner.plain.mean[1]
    )
    masses = beside + alone * strays
    masses[0] = np.exp(-(_NORMALS**2) / 2)
    return Remap.towards(_NORMALS, masses), bool(strays)
