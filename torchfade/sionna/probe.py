"""The search for channels on which a model fails although the steered power is strong. Steering would miss them."""

import math

import numpy as np

from torchfade.sionna.frames import complex_normal
from torchfade.sionna.steering import Steering
from torchfade.sionna.subspace import Trial, used_antennas, used_directions
from torchfade.sionna.waterfall import SNRS, effective_db

_FRAMES = 64  # At each level.
# Levels in dB above the waterfall. The highest lies beyond what selection or equal-gain combining can lose.
_LOWEST_DB, _HIGHEST_DB, _STEP_DB = -42, 18, 3
_TAIL_LEVELS = ((160, 3), (900, 9), (3600, 15))  # Frames and levels. Behind a random precoder about 14 fail at each.
_STRONG_DB = 2  # Above this the waterfall expects few failures.
_FEWEST_FAILURES = 2  # A single one may be due to an error floor.
_LARGE_ARRAY = 4  # From so many directions on, the unused ones can be too narrow for subset simulation.
_FULL_RANK = 0.005  # The amplitude that is added to every gain, as an equaliser may invert the channel.


class Probe:
    """Decodes channels that are built for the purpose."""

    def __init__(self, steering: Steering, ebno_db: float) -> None:
        self.steering, self.channel, self.ebno_db = steering, steering.channel, ebno_db
        self.random = np.random.default_rng([steering.seed, 2, steering.decoder.frames])
        self.projection, self.middle = steering.projection, steering.waterfall.middle

    def fails_on_flat(self, matrices: np.ndarray) -> np.ndarray:
        """`matrices` [frames, antennas, senders] have a norm of 1 at the waterfall."""
        taps = np.zeros((*matrices.shape, len(self.channel.profile), 1), complex)
        taps[..., 0, 0] = matrices + _FULL_RANK * complex_normal(self.random, *matrices.shape)
        return self.steering.decoder(self.ebno_db, taps * 10 ** ((self.middle - self.ebno_db) / 20)).blocks > 0

    def _trial(self, side: int, fixed: bool) -> Trial:
        """The other array's gains have equal amplitudes, and phases that are `fixed` or new in each frame."""
        rows = (self.projection.transmit, self.projection.receive)[side]
        same = self.random.random((1, len(rows)))

        def fails(gains: np.ndarray) -> np.ndarray:
            turns = same if fixed else self.random.random((len(gains), len(rows)))
            other = np.exp(2j * math.pi * turns) @ rows.conj() / math.sqrt(len(rows))
            return self.fails_on_flat(other[..., None] * gains[:, None] if side else gains[..., None] * other[:, None])

        return fails

    def used_rows(self, side: int, depth_db: float, smallest: int = 2) -> np.ndarray:
        """Return the directions that the model uses at the receive array (0) or the transmit array (1).

        Among fewer than the `smallest` number, only whole antennas are left out.
        """
        rows = (self.projection.receive, self.projection.transmit)[side]
        if len(rows) > 1:
            rows = used_antennas(self._trial(side, fixed=False), rows)
        if len(rows) >= smallest:
            rows = used_directions(self._trial(side, fixed=True), rows, depth_db, self.random)
        return rows

    def _factors(self, frames: int) -> list[np.ndarray]:
        """Return a vector for each array and one for the taps. Two layers need a whole matrix for the arrays.

        In their product a few small numbers, such as the gain along a precoder, cut off the signal.
        """
        antennas, senders = self.channel.antennas, self.channel.senders
        arrays = (antennas, senders) if self.projection.layers == 1 else (antennas * senders, 1)
        return [complex_normal(self.random, frames, count) for count in (*arrays, len(self.channel.profile))]

    def _failures(self, factors: list[np.ndarray], level_db: int) -> np.ndarray:
        shape = (len(factors[0]), self.channel.antennas, self.channel.senders, len(self.channel.profile))
        gains = np.einsum("fa,fs,ft->fast", *factors).reshape(shape) + _FULL_RANK * complex_normal(self.random, *shape)
        taps = self.steering.at_level((gains * self.channel.profile)[..., None], self.middle + level_db, self.ebno_db)
        return np.flatnonzero(self.steering.decoder(self.ebno_db, taps).blocks)

    def _subset_simulation_succeeds(self) -> bool:
        """Channels that fail at one level are varied a little, and tried at the next."""
        factors, random = self._factors(_FRAMES), self.random
        # These channels may suit the model better than ordinary ones, so the search starts where enough of them fail.
        for start_db in range(-_STEP_DB, _LOWEST_DB, -2 * _STEP_DB):
            if len(failed := self._failures(factors, start_db)) >= _FRAMES // 4:
                break
        level_db = start_db
        while len(failed) >= _FEWEST_FAILURES and level_db < _HIGHEST_DB:
            # The set of failing channels narrows as the amplitude rises.
            parents, step = random.choice(failed, _FRAMES), 0.25 * 10 ** ((start_db - level_db) / 20)
            factors = [
                math.sqrt(1 - step**2) * each[parents] + step * complex_normal(random, *each.shape) for each in factors
            ]
            level_db += _STEP_DB
            failed = self._failures(factors, level_db)
        return len(failed) >= _FEWEST_FAILURES

    def _tail_is_heavy(self) -> bool:
        """A precoder that is drawn anew in each frame has no null to find, but its failures fall only as 1 / SNR."""

        def count(frames: int, level_db: int) -> int:
            return len(self._failures(self._factors(frames), level_db))

        for frames, level_db in _TAIL_LEVELS:
            if (failures := count(frames, level_db)) <= _FEWEST_FAILURES:
                return False
        # Those of an error floor do not fall at all.
        return failures > _FEWEST_FAILURES + 2 * count(frames, 3 * level_db)

    def finds_strong_failures(self) -> bool:
        """Say whether the model fails on steady channels in which the steered power is strong."""
        if self.channel.mean[..., 0].size == 1:
            return False
        arrays = (self.projection.receive, self.projection.transmit) if self.projection.layers == 1 else ()
        unused = (len(self.used_rows(side, _HIGHEST_DB, _LARGE_ARRAY)) < len(each) for side, each in enumerate(arrays))
        return self._subset_simulation_succeeds() or any(unused) or self._tail_is_heavy()

    def finds_brief_failures(self) -> bool:
        """Say whether it fails where a channel passes through a null at its own speed, and is strong over the frame."""
        taps = self.channel.ordinary(self.random, _FRAMES)
        nulled = taps[:, :, :1] if self.projection.layers == 2 else taps
        nulled -= nulled[np.arange(_FRAMES), ..., self.random.integers(taps.shape[-1], size=_FRAMES), None]
        unit = 10 ** ((self.middle - self.ebno_db) / 10) / SNRS[self.steering.waterfall.way]
        strong = taps[self.ebno_db + effective_db(self.steering.powers(taps), unit) > self.middle + _STRONG_DB]
        return len(strong) >= _FRAMES // 8 and (self.steering.decoder(self.ebno_db, strong).blocks > 0).mean() > 0.5
