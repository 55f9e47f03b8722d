"""A link's motion, line of sight and delay profile, by least squares on the logs of a recording's moments.

The recording's own noise and its packets' gain steps are fitted with them, so that they are not taken for fading.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares, nnls

from torchfade.channels.spectra import SPECTRA
from torchfade.support.tracking import Stopped, must_stop
from torchfade.traces.model.moments import Moments

_SHRINKAGE = 0.15  # Of the moments' covariance toward its diagonal: it comes from fewer blocks than there are moments.
_LEAST_ERROR = 0.003
_TAP_SPREAD = 2.0  # How far the log of a tap's power is taken to lie from an exponential profile's, before the data.
_FIRST_TAP = 0.4  # Its power over the others', before the data.
_SHARED = 7  # The parameters before the taps' own.


class Multipath(NamedTuple):
    """Parameters, each [..., 1], but for `taps`.

    `sight` is the share of the line of sight in the signal, and `noise` that of the noise in all. `steps` is the log of
    how much the gain steps raise a mean square. `speed` and `turning` are as in `Motion`. `lead` is how early the
    recording's clock puts the first tap, and `decay` the log of the profile's time constant, both in units of the last
    tap's delay.
    """

    sight: np.ndarray
    noise: np.ndarray
    steps: np.ndarray
    log_speed: np.ndarray
    turning: np.ndarray
    lead: np.ndarray
    decay: np.ndarray
    taps: np.ndarray

    @classmethod
    def of(cls, point: np.ndarray) -> "Multipath":
        return cls(*np.split(point, range(1, _SHARED + 1), -1))


def _whitening(replicates: np.ndarray, least: float) -> np.ndarray:
    """Return the matrix that makes misses of these moments [replicates, moments] independent, and of size 1."""
    centred = replicates - replicates.mean(0)
    covariance = centred.T @ centred / len(centred)
    covariance = (1 - _SHRINKAGE) * covariance + np.diag(_SHRINKAGE * covariance.diagonal() + least**2)
    return np.linalg.inv(np.linalg.cholesky(covariance)).T


class Fitter:
    """Fits the trace's own moments, or a replicate's."""

    def __init__(self, seen: Moments, bandwidth: float) -> None:
        self.seen, self.wide = seen, bool(len(seen.spacings))
        self.delays = self._grid(bandwidth) if self.wide else np.zeros(1)
        self.widths: np.ndarray = np.gradient(self.delays) if self.wide else np.ones(1)
        self.turns = np.exp(-2j * math.pi * np.outer(self.delays, seen.spacings))
        self.probes = np.exp(-2j * math.pi * np.outer(self.delays, np.subtract.outer(seen.probed, seen.probed)))
        sizes = np.column_stack([seen.square, seen.over_band, seen.over_time, seen.of_contrast, seen.depths])
        self.logs, gains = np.log(sizes.clip(min=1e-12)), seen.band_gains
        self.whitening = _whitening(self.logs[1:], _LEAST_ERROR)
        across = (gains[1:] * np.exp(-1j * np.angle(gains[0]))).imag
        self.phase_whitening = (abs(gains[0]) > 5 * across.std(0))[:, None] * _whitening(across, _LEAST_ERROR)

    def _grid(self, bandwidth: float) -> np.ndarray:
        """Return delays that reach past the profile, ever farther apart so that they alias nothing."""
        spacings, shares = self.seen.spacings, self.seen.over_band[0] / max(self.seen.over_band[0].max(), 0.3)
        early = slice(max(1, int((np.maximum.accumulate(shares) < 0.3).sum())))
        spread = math.sqrt(np.median(shares[early] / spacings[early] ** 2)) / (2 * math.pi)
        reach = min(max(12 * spread, 2 / bandwidth), 0.8 / spacings[0])
        return reach * np.linspace(0, 1, int(np.clip(3.5 * bandwidth * reach + 8, 16, 140))) ** 1.25

    def profile(self, point: Multipath) -> np.ndarray:
        """Return the taps' powers, which sum to 1."""
        logs = np.log(self.widths) - self.delays / (self.delays[-1] or 1) / np.exp(point.decay) + point.taps
        # A line of sight comes with scatter at its own delay, which alone can cancel it over the whole band.
        logs[..., 0] = np.logaddexp(
            logs[..., 0], point.decay[..., 0] + math.log(_FIRST_TAP * (self.delays[-1] or 1)) + point.taps[..., 0]
        )
        powers = np.exp(logs - logs.max(-1, keepdims=True))
        return powers / powers.sum(-1, keepdims=True)

    def _depths(self, point: Multipath) -> np.ndarray:
        """Return the means of exp(-θ Q), over lognormal gain steps."""
        size = len(self.seen.probed)
        powers, shapes = np.linalg.eigh((self.profile(point) @ self.probes).reshape(*point.taps.shape[:-1], size, size))
        powers = ((1 - point.noise) * (1 - point.sight) * powers + point.noise) / size
        sights = (1 - point.noise) * point.sight * abs(shapes.sum(-2)) ** 2 / size
        steps = np.exp(np.sqrt(3 * abs(point.steps)) * [-1, 0, 1] - point.steps / 2)
        thetas = (self.seen.thetas[:, None] * steps[..., None, :])[..., None]
        raised = 1 + thetas * powers[..., None, None, :]
        return np.exp(-(np.log(raised) + thetas * sights[..., None, None, :] / raised).sum(-1)) @ [1 / 6, 2 / 3, 1 / 6]

    def _misses(self, vector: np.ndarray, motion: str, row: int) -> tuple[np.ndarray, np.ndarray]:
        """Return those of the logs of the sizes, and those of the phases."""
        point, seen = Multipath.of(vector), self.seen
        sight, scatter = (1 - point.noise) * point.sight, (1 - point.noise) * (1 - point.sight)
        band, phase = self.profile(point) @ self.turns, np.exp(point.log_speed) * seen.lags
        moving = scatter * (np.exp(-phase) if motion == "ou" else SPECTRA[motion].autocorrelation(phase))
        beating, steps = 2 * sight * moving * np.cos(point.turning * phase), np.exp(point.steps)
        square = steps * (2 - sight**2)
        over_band = steps * (1 - sight**2 - abs(scatter * band) ** 2 - 2 * sight * scatter * band.real)
        sizes = [square, over_band, square - 1 - moving**2 - beating]
        if self.wide:
            apart, at = band[..., seen.contrast, None], over_band[..., seen.contrast, None]
            sizes.append(at - moving**2 * (1 - abs(apart) ** 2) - beating * (1 - apart.real))
        sizes.append(self._depths(point))
        count = seen.band_gains.shape[1]
        gains = ((sight + scatter * band) * np.exp(2j * math.pi * point.lead * self.delays[-1] * seen.spacings))[
            ..., :count
        ]
        phases = (seen.band_gains[row] * gains.conj()).imag / (abs(gains) + 0.05)
        return np.log(np.concatenate(sizes, -1).clip(min=1e-12)) - self.logs[row], phases @ self.phase_whitening

    def misfit(self, vector: np.ndarray, motion: str) -> float:
        return float(np.sqrt((self._misses(vector, motion, 0)[0] ** 2).mean()))

    def _residuals(self, vector: np.ndarray, motion: str, row: int, phased: bool) -> np.ndarray:
        (sizes, phases), point = self._misses(vector, motion, row), Multipath.of(vector)
        # Without a band, gain steps cannot be told from noise. Without a line of sight, nothing turns.
        priors = [
            point.steps * (1 if self.wide else 1e3),
            10 * point.noise,
            point.turning * (1e3 if motion == "ou" else 1),
        ]
        return np.concatenate(
            [sizes @ self.whitening, phases * phased, *priors, point.lead / 100, point.taps / _TAP_SPREAD], -1
        )

    @property
    def start(self) -> np.ndarray:
        return np.append([0, 1e-3, 1e-3, 0, 0, 0, math.log(0.1)], np.zeros(len(self.delays)))

    def moved(self, vector: np.ndarray, sight: float, log_speed: float, turning: float) -> np.ndarray:
        return np.concatenate([[sight], vector[1:3], [log_speed, turning], vector[5:]])

    def scattered(
        self, vector: np.ndarray, random: np.random.Generator, spread: float, afresh: bool = False
    ) -> np.ndarray:
        return np.append(vector[:_SHARED], vector[_SHARED:] * (not afresh) + random.normal(0, spread, len(self.delays)))

    def mirrored(self, vector: np.ndarray) -> np.ndarray:
        """Return the point with its profile turned back to front, which powers cannot tell from it."""
        point = Multipath.of(vector)
        shares = self.profile(point).cumsum()
        last = self.delays[(shares > 0.97).argmax()]
        powers = np.diff(1 - np.interp(last - self.delays, self.delays, shares, left=0), prepend=0)
        return np.append(
            vector[:_SHARED], np.log(powers / self.profile(point._replace(taps=0 * point.taps)) + 0.02).clip(max=14)
        )

    def by_sight(self, vector: np.ndarray) -> np.ndarray:
        """Return the point with the taps that their beating with a line of sight shows, in which they are linear."""
        point, seen = Multipath.of(vector), self.seen
        sight, scatter = (1 - point.noise) * point.sight, (1 - point.noise) * (1 - point.sight)
        powers = smooth = self.profile(point._replace(taps=0 * point.taps))
        weights, wanted = 1 / seen.over_band[0], 1 - sight**2 - seen.over_band[0] / np.exp(point.steps)
        for _ in range(8):
            rows = (2 * sight * scatter * self.turns + scatter**2 * self.turns * (powers @ self.turns).conj()).real
            system = np.vstack([(rows * weights).T, np.full(len(powers), 30), 0.1 * np.eye(len(powers))])
            powers = (powers + nnls(system, np.append(wanted * weights, [30, *0.1 * smooth]), maxiter=10**4)[0]) / 2
        return np.append(vector[:_SHARED], np.log(powers / smooth.clip(min=1e-12) + 0.02).clip(max=14))

    def aligned(self, vector: np.ndarray) -> np.ndarray:
        """Return the point with the `lead` at which the phases of neighbouring subcarriers agree."""
        if not self.seen.band_gains.size:
            return vector
        point, moved = Multipath.of(vector), vector.copy()
        own = point.sight[0] + (1 - point.sight[0]) * self.profile(point) @ self.turns[:, 0]
        moved[5] = np.angle(self.seen.band_gains[0, 0] / own) / (2 * math.pi * self.delays[-1] * self.seen.spacings[0])
        return moved

    def solve(
        self, start: np.ndarray, motion: str, row: int = 0, taps: bool = True, phased: bool = True
    ) -> tuple[float, np.ndarray]:
        """Return the cost and the point. Without `taps` only the profile's decay moves, and phases do not count."""
        free = len(start) if taps else _SHARED
        bounds = np.array(
            [(0, 0.9995), (0, 0.5), (0, 2), (-20, 2), (0, 1.2), (-1e3, 1e3), (-6, 2)] + [(-15, 15)] * len(self.delays)
        )[:free].T

        def residuals(values: np.ndarray) -> np.ndarray:
            rest = np.broadcast_to(start[free:], (*values.shape[:-1], len(start) - free))
            return self._residuals(np.concatenate([values, rest], -1), motion, row, taps and phased)

        def jacobian(values: np.ndarray) -> np.ndarray:
            if must_stop():
                raise Stopped
            found = residuals(values + 1e-7 * np.eye(free + 1, free, -1))
            return (found[1:] - found[0]).T / 1e-7

        first = start[:free].clip(bounds[0] + 1e-6, bounds[1] - 1e-6)
        found = least_squares(residuals, first, jacobian, bounds, x_scale="jac", ftol=1e-3, max_nfev=30)
        return found.cost, np.append(found.x, start[free:])
