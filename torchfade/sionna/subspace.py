"""The directions of an antenna array that a receiver uses, learnt from the frames that it fails.

A gain along an unused direction does not help. An evolution strategy stretches the covariance of trial vectors towards
those that failed, so it grows without bound along such directions, and stays bounded along the others.
"""

from collections.abc import Callable

import numpy as np

from torchfade.sionna.frames import complex_normal

_FRAMES = 24  # In a round, for each antenna.
_SWEEP_DB = (-48.0, 24.0)  # The levels of the first look, from the waterfall.
_DITHER_DB, _FEEDBACK_DB = 1.5, 6.0  # They keep about half of the frames failing, also on a steep waterfall.
_LEAST_GROWTH_DB, _FEWEST_ROUNDS = 2.0, 4  # The covariance's condition number must grow by so much in each round.
REPEATS = 3  # Of each antenna alone, as one failure may be due to an error floor.
STRONG = 16.0  # An amplitude over the waterfall's at which no used antenna fails.

Trial = Callable[[np.ndarray], np.ndarray]  # From gains [frames, antennas], of norm 1 at the waterfall, to failures.


def used_antennas(fails: Trial, rows: np.ndarray) -> np.ndarray:
    """Return those of the orthonormal `rows`, such as single antennas, that are enough on their own."""
    return rows[~fails(STRONG * rows.conj().repeat(REPEATS, 0)).reshape(-1, REPEATS).all(1)]


def used_directions(fails: Trial, basis: np.ndarray, depth_db: float, random: np.random.Generator) -> np.ndarray:
    """Return orthonormal rows that span the used part of `basis`. What they leave out is `depth_db` weaker."""
    count = len(basis)

    def directions(frames: int) -> np.ndarray:
        noise = complex_normal(random, frames, count)
        return noise / np.linalg.norm(noise, axis=1, keepdims=True)

    sweep = np.linspace(*_SWEEP_DB, 2 * _FRAMES)
    level_db = (
        sweep[0] + np.ptp(sweep) * fails(10 ** (sweep[:, None] / 20) * directions(len(sweep)) @ basis.conj()).mean()
    )
    axes, lengths, rounds = np.eye(count), np.ones(count), 0
    while rounds < _FEWEST_ROUNDS or 20 * np.log10(lengths[0] / lengths[-1]) > _LEAST_GROWTH_DB * (rounds + 1):
        trials, rounds = directions(_FRAMES * count), rounds + 1
        levels_db = level_db + _DITHER_DB * np.linspace(-1, 1, len(trials))[:, None]
        failed = fails(10 ** (levels_db / 20) * (trials * lengths) @ axes @ basis.conj())
        level_db += _FEEDBACK_DB * (failed.mean() - 0.5)
        values, vectors = np.linalg.eigh(
            4 * count * (trials.T * (failed - failed.mean())) @ trials.conj() / len(trials)
        )
        _, lengths, turn = np.linalg.svd(np.exp(values / 2)[:, None] * vectors.T * lengths)
        axes, lengths = turn @ axes, lengths * np.sqrt(np.mean(lengths**-2))
        # Directions that have grown enough wait for the others.
        lengths = lengths.clip(max=lengths[-1] * 10 ** (depth_db / 20 + 0.75))
        if (gaps_db := -20 * np.diff(np.log10(lengths))).max() > depth_db:
            return axes[gaps_db.argmax() + 1 :].conj() @ basis
    return basis
