"""A band of multipath, cut into subbands, and how many of those it takes."""

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from torchfade.links.information import Information
from torchfade.links.modes import Modes, with_sight
from torchfade.links.profiles import Profile
from torchfade.support import checks
from torchfade.support.devices import CPU
from torchfade.support.numerics import ceil, doubles

MAX_SUBBANDS = 1024
_SETTLED_DB = 0.015  # The error in the effective power of deep fades at which subbands stand for the whole band.
_ROUGH_DB, _WRONG_DB = 0.1, 1.5  # The errors that get a warning: of the default, and of a count that the user chose.
_DEPTH = 25  # The fades that are tried are about this rare, as -log P.
_FADES = 96


def subband_frequencies(bandwidth: float, subbands: int) -> np.ndarray:
    return bandwidth * ((np.arange(subbands) + 0.5) / subbands - 0.5)


class Band:
    """`k_factor` is the strength of a line of sight at delay 0. The last three arguments say what its fades are like.

    `antennas` is how many fade independently, `snr` what the rate needs, and `information` what a subband carries.
    """

    def __init__(
        self,
        profile: Profile,
        bandwidth: Any,
        subbands: Any,
        k_factor: float,
        antennas: float,
        snr: float,
        information: Information,
    ) -> None:
        self.profile, self.k_factor = profile, k_factor
        self.antennas, self.snr, self.information = antennas, snr, information
        self.bandwidth = 0.0 if bandwidth is None else checks.real("bandwidth", bandwidth, least=0, most=1e12)
        self.delays = np.append(profile.delays, 0.0) if k_factor else profile.delays
        self.wide = bool(self.bandwidth * np.ptp(self.delays))
        self.subbands = 1 if subbands is None else checks.whole("subbands", subbands, 1, MAX_SUBBANDS)
        self.modes, self.error_db, self.cautions = Modes.independent(1), 0.0, []
        if not self.wide:
            return
        self.subbands = self.enough() if subbands is None else self.subbands
        self.error_db = self._error_db(self.subbands)
        few = self.subbands < max(6 * self.span, 3 * (self.span > 0.01))
        if few or self.error_db > (_ROUGH_DB if subbands is None else _WRONG_DB):
            enough = self.enough()
            remedy = f"Use {enough} or more." if self.subbands < enough else "Check their units."
            self.cautions.append(
                f"subbands={self.subbands} is too few for this bandwidth and these delays, so the result is not that "
                f"of the whole band. {remedy}"
            )
        shapes, values, _ = np.linalg.svd(
            self._turns(self.subbands, profile.delays) * np.sqrt(profile.powers), full_matrices=False
        )
        kept = values > 1e-10 * values[0]
        shapes, powers, line_of_sight = with_sight(shapes[:, kept], values[kept] ** 2)
        # Scaled so that the modes' summed power is the subbands' mean power.
        self.modes = Modes(shapes * self.subbands**0.5, powers / self.subbands, line_of_sight / self.subbands**0.5)
        vars(self).pop("_deep_fades", None)

    @property
    def span(self) -> float:
        """About how many coherence bandwidths the band holds."""
        return self.bandwidth * self.profile.spread(self.k_factor)

    @property
    def fewest(self) -> int:
        """About 16 subbands to each coherence bandwidth, as a power of 2."""
        return min(MAX_SUBBANDS, 8 * 2 ** ceil(math.log2(max(1.0, 1.95 * self.span))))

    def _counts(self) -> Iterator[int]:
        # A weak, late echo hardly adds to the spread. Odd counts share no period with round delays.
        count = self.fewest
        while count < MAX_SUBBANDS:
            yield count
            count = int(1.3 * count) | 1
        yield from (MAX_SUBBANDS, 1021, 1019, 1013)

    def enough(self) -> int:
        """Return the first count at which deep fades are those of the whole band, or else the best."""
        errors: dict[int, float] = {}
        for count in self._counts():
            errors[count] = self._error_db(count)
            if errors[count] <= _SETTLED_DB:
                break
        return min(errors, key=errors.__getitem__)

    def _turns(self, subbands: int, delays: np.ndarray) -> np.ndarray:
        return np.exp(-2j * math.pi * np.outer(subband_frequencies(self.bandwidth, subbands), delays))

    def _log_powers(self, taps: np.ndarray, subbands: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the logs of the effective power and of the mean power, for taps [taps, antennas, fades]."""
        gains = self._turns(subbands, self.delays).astype(np.complex64) @ taps.reshape(len(taps), -1)
        powers = torch.from_numpy((gains.real**2 + gains.imag**2).reshape(subbands, *taps.shape[1:]).sum(1))
        target = self.information.carried(doubles([self.snr], CPU)).float()
        return -self.information.gain_for(powers[None], target)[0].log().numpy(), powers.mean(0).log().numpy()

    @functools.cached_property
    def _deep_fades(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the taps of some deep fades, and the logs of their effective powers over the whole band."""
        scatter = np.sqrt(np.append(self.profile.powers, 0.0)[: len(self.delays)])
        line_of_sight = math.sqrt(self.k_factor) * (np.arange(len(scatter)) == len(scatter) - 1)
        overlap = np.sinc(self.bandwidth * (self.delays[:, None] - self.delays))
        powers, shapes = np.linalg.eigh(scatter[:, None] * overlap * scatter)
        # Tilt by exp(-θ × the mean power), as far as makes the fades rare enough.
        thetas = np.geomspace(1e-3, 1e12, 200)[:, None]
        shrinks = 1 / (1 + thetas * powers.clip(min=0))
        shifts = -thetas * shrinks * (shapes.T @ (scatter * (overlap @ line_of_sight)))
        depths = self.antennas * (shrinks - 1 - np.log(shrinks) + shifts**2).sum(1)
        chosen = min(len(depths) - 1, (depths < _DEPTH).sum())
        noise = np.random.default_rng(0).normal(0, 0.5**0.5, (len(powers), min(4, round(self.antennas)) * _FADES, 2))
        white = shifts[chosen, :, None] + np.sqrt(shrinks[chosen, :, None]) * (noise @ [1, 1j])
        taps = (line_of_sight[:, None] + scatter[:, None] * (shapes @ white)).reshape(len(powers), -1, _FADES)
        # A fade's own size is all that float32 must hold.
        taps = (
            taps / np.sqrt(abs(np.einsum("iaf,ij,jaf->f", taps.conj(), overlap, taps, optimize=True))).mean()
        ).astype(np.complex64)
        # Failures favour the fades whose notches cost the most.
        effective, mean = self._log_powers(taps, self.fewest | 1)
        taps = taps[..., np.argsort(effective - mean)[: _FADES // 3]]
        whole = int(np.clip(12 * self.bandwidth * np.ptp(self.delays), 1024, 4 * MAX_SUBBANDS)) + 3
        return taps, self._log_powers(taps, whole)[0]

    def _error_db(self, subbands: int) -> float:
        taps, exact = self._deep_fades
        return 10 / math.log(10) * float(np.sqrt(np.mean((self._log_powers(taps, subbands)[0] - exact) ** 2)))

    @property
    def notes(self) -> list[str]:
        if len(self.profile.delays) > 1 and not self.bandwidth:
            return ["No bandwidth is given, so the taps add up to a flat channel."]
        if self.error_db <= _ROUGH_DB or self.cautions:
            return []
        return [
            f"The result is that of {self.subbands} subbands, whose deep fades differ from the whole band's by about "
            f"{self.error_db:.1g} dB. Leave subbands out for the whole band."
        ]
