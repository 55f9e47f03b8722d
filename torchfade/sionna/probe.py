"""Whether a model can fail while the power summed over its antennas and its band is strong.

`rare_error_rate` lowers only that sum, so it would miss such failures: behind a fixed precoder, with several layers,
or with an antenna that the model ignores.
"""

import functools
import math

import numpy as np
import torch

from torchfade.channels.gains import Gains
from torchfade.sionna.frames import FrameChannel, complex_normal
from torchfade.sionna.harness import Frame, Harness
from torchfade.sionna.subspace import used_antennas, used_directions
from torchfade.sionna.waterfall import SNRS, Waterfall, effective_db

_FRAMES = 64  # At each level.
# Levels in dB above the waterfall. The highest lies beyond what selection or equal-gain combining can lose.
_LOWEST_DB, _HIGHEST_DB, _STEP_DB = -42, 18, 3
_FEWEST_FAILURES = 2  # A single one may be due to an error floor.
_LARGE_ARRAY = 4  # From so many antennas on, the unused directions can be too narrow for subset simulation.
_FULL_RANK = 0.005  # The amplitude that is added to every mode, as an equaliser may invert the channel.


def _steady_taps(channel: FrameChannel, modes: np.ndarray, frame: Frame) -> torch.Tensor:
    """From [frames, modes of both arrays, taps], return taps [frames, antennas, senders, taps, steps]."""
    gains = torch.from_numpy(modes.reshape(len(modes), -1).T)
    taps = Gains((gains.real, gains.imag), channel.form.layout).matrix().movedim(3, 0)
    return taps[..., None].expand(*taps.shape, frame.steps)


def _scaled(
    channel: FrameChannel, modes: np.ndarray, waterfall: Waterfall, ebno_db: float, level_db: int
) -> np.ndarray:
    """Return the channels with an effective SNR so far above the waterfall."""
    powers, scale = (abs(modes @ channel.turns.T) ** 2).sum(1), np.ones(len(modes))
    unit = 10 ** (-level_db / 10) / SNRS[waterfall.way]
    for _ in range(6):
        scale /= 10 ** (effective_db(powers * scale[:, None], unit) / 10)
    scale *= 10 ** ((waterfall.middle + level_db - ebno_db) / 10)
    return modes * channel.amplitude * np.sqrt(scale)[:, None, None]


def refuse_failures_at_strong_power(
    harness: Harness, channel: FrameChannel, waterfall: Waterfall, ebno_db: float, batch_size: int, seed: int
) -> int:
    """Search for strong channels on which the model fails, and return the frames that it took to find none.

    The channels have rank one, so that a single small number, such as the gain along a precoder, cuts off the signal.
    Those that fail at one level are varied a little and tried at the next, as in subset simulation. Then each
    array is searched for antennas and directions that the model does not use.
    """
    counts = (*channel.form.layout.counts[:2], channel.taps)
    if math.prod(counts) == 1:
        return 0
    random, batches = np.random.default_rng([seed, 2]), math.ceil(_FRAMES / batch_size)
    factors, frames = [complex_normal(random, _FRAMES, count) for count in counts], 0

    def failures(level_db: int) -> np.ndarray:
        nonlocal frames
        frames += _FRAMES
        modes = np.einsum("fa,fs,ft->fast", *factors).reshape(_FRAMES, -1, channel.taps)
        modes = (modes + _FULL_RANK * complex_normal(random, *modes.shape)) @ channel.to_taps.T
        parts = np.array_split(_scaled(channel, modes, waterfall, ebno_db, level_db), batches)
        errors = [harness(ebno_db, len(part), functools.partial(_steady_taps, channel, part)) for part in parts]
        return np.flatnonzero(np.concatenate([each.blocks for each in errors]))

    def fails(side: int, other: np.ndarray, gains: np.ndarray) -> np.ndarray:
        nonlocal frames
        frames += len(gains)
        matrices = np.einsum("fs,a->fas" if side else "fa,s->fas", gains, other / np.linalg.norm(other))
        taps = np.zeros((*matrices.shape, channel.taps), complex)
        taps[..., 0] = matrices + _FULL_RANK * complex_normal(random, *matrices.shape)
        taps *= channel.amplitude * 10 ** ((waterfall.middle - ebno_db) / 20)
        parts = torch.from_numpy(taps)[..., None].expand(*taps.shape, channel.frame.steps).split(batch_size)
        errors = [harness(ebno_db, len(part), lambda _, part=part: part) for part in parts]  # type: ignore[misc]
        return np.concatenate([each.blocks for each in errors]) > 0

    def uses_all(side: int) -> bool:
        count, others = (channel.form.layout.places[each] for each in (side, 1 - side))
        trial = functools.partial(fails, side, complex_normal(random, others))
        used = used_antennas(trial, count) if count > 1 else np.eye(1)
        return len(used_directions(trial, used, _HIGHEST_DB, random) if count >= _LARGE_ARRAY else used) == count

    # These channels may suit the model better than ordinary ones, so the search starts where enough of them fail.
    for start_db in range(-_STEP_DB, _LOWEST_DB, -2 * _STEP_DB):
        if len(failed := failures(start_db)) >= _FRAMES // 4:
            break
    level_db = start_db
    while len(failed) >= _FEWEST_FAILURES and level_db < _HIGHEST_DB:
        # The set of failing channels narrows as the amplitude rises.
        parents, step = random.choice(failed, _FRAMES), 0.25 * 10 ** ((start_db - level_db) / 20)
        factors = [
            math.sqrt(1 - step**2) * each[parents] + step * complex_normal(random, *each.shape) for each in factors
        ]
        level_db += _STEP_DB
        failed = failures(level_db)
    if len(failed) < _FEWEST_FAILURES and uses_all(0) and uses_all(1):
        return frames
    raise ValueError(
        "model can fail while the channel's summed power is strong, as with a fixed precoder, several layers, an "
        "unused antenna or uncoded bits on a wide band, and rare_error_rate would miss those failures. Count them "
        "with sim_ber, or give fading only the channel that one stream sees."
    )
