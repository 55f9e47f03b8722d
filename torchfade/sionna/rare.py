"""`rare_error_rate`: a user's own receiver, decoded only on the channels that are worth it.

For each frame a pool of channels is drawn from a mixture of tilts, and one is picked by its weight times its worth.
Other frames get ordinary channels. Each kind answers for the channels that it is likelier to see, so the sum is
unbiased whatever has been learnt.
"""

import contextlib
import math
import os
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy
import torch

from torchfade.estimators.error_rates import ErrorRates, Point, error_rates
from torchfade.methods.options import Progress
from torchfade.methods.sampling.weighted import tallies_of
from torchfade.sionna.frames import Candidates, FrameChannel
from torchfade.sionna.harness import Errors, Frame, Harness
from torchfade.sionna.model import FadingModel
from torchfade.sionna.probe import refuse_failures_at_strong_power
from torchfade.sionna.waterfall import SNRS, Waterfall, effective_db, every_effective_db
from torchfade.storage.loading import load_result
from torchfade.support import checks
from torchfade.support.devices import CPU
from torchfade.support.numerics import finite
from torchfade.support.tracking import Bar
from torchfade.support.warning import warn
from torchfade.support.words import time_span

_POOL = 96  # Channels drawn for each that is decoded.
_SWEEP, _WIDEST_DB = 48, (-70.0, 70.0)  # The frames of one look for the waterfall, and the first look's effective SNRs.
_AIMS_DB = np.array([-9.0, -5, -2, 0, 2, 4, 6, 9, 12, 16, np.inf])  # The tilts' mean powers, from the waterfall.
_ORDINARY = 700  # Frames, of which one would fail 999 times in 1,000 on a receiver that fails once in 100.
_LATER_SHARE = 0.1  # Of the frames after those.
_FEWEST_FAILURES = 40
_COUNTABLE = 0.01  # The error rate from which the ordinary frames see every kind of failure.
_REMEMBERED = 2000  # Frames that the waterfall is fitted to: the first so many, and the latest.


class _Picked(NamedTuple):
    """A batch's channels, with the log of each pool's mean weight times worth, and the usual value of that."""

    taps: torch.Tensor
    decibels: np.ndarray
    log_means: np.ndarray
    log_usual: float


class _Steering:
    """Decodes rounds of frames, and learns from them. `seen` holds their effective SNRs in dB and failures."""

    def __init__(self, harness: Harness, seed: int, seen: Sequence[Sequence[float]]) -> None:
        self.harness, self.seed, self.seen = harness, seed, [list(each) for each in seen]
        self.channel: FrameChannel | None = None
        self.waterfall = Waterfall.fitted(np.array(self.seen)) if self.seen else None
        self.shares: dict[float, np.ndarray] = {}
        self.probed = False

    def _channel(self, frame: Frame) -> FrameChannel:
        self.channel = self.channel or FrameChannel(self.harness.fading.channel, frame)
        if self.channel.frame[:2] != frame[:2]:
            raise ValueError("model asks fading for another length or rate from batch to batch. Keep them the same.")
        return self.channel

    def _learn(self, decibels: np.ndarray, errors: Errors, near: Waterfall | None) -> Waterfall:
        self.seen += np.column_stack([decibels, errors.blocks]).tolist()
        del self.seen[_REMEMBERED:-_REMEMBERED]
        return Waterfall.fitted(np.array(self.seen), near)

    def _sweep(self, ebno_db: float, decibels: np.ndarray, turn: int) -> tuple[np.ndarray, ...]:
        """Decode ordinary channels that are scaled to these effective SNRs. Return all their SNRs, and the errors."""
        random, way, kept = np.random.default_rng([self.seed, 0, turn]), self.waterfall.way if self.waterfall else 0, []

        def channels(frame: Frame) -> torch.Tensor:
            channel, plain = self._channel(frame), np.array([np.inf])
            noise, active = channel.draw(random, len(decibels), plain, np.ones(1)).noise, channel.active(np.inf)
            powers, scale = channel.subband_powers(noise, active), np.ones(len(decibels))
            # Each is judged as if the waterfall lay at its own effective power.
            for _ in range(6):
                scale /= 10 ** (effective_db(powers * scale[:, None], 1 / SNRS[way]) / 10)
            kept.append(decibels[:, None] + every_effective_db(powers * scale[:, None], 1.0))
            return channel.taps_of(random, noise, active, scale * 10 ** ((decibels - ebno_db) / 10))

        errors = self.harness(ebno_db, len(decibels), channels)
        return kept[0], *errors

    def find_waterfall(self, ebno_db: float, batch_size: int) -> int:
        """Return the frames that it took."""
        decibels, size = np.linspace(*_WIDEST_DB, _SWEEP), min(batch_size, _SWEEP)
        for turn in range(3):
            parts = [
                self._sweep(ebno_db, decibels[first : first + size], turn * _SWEEP + first)
                for first in range(0, _SWEEP, size)
            ]
            decibels, *counts = map(np.concatenate, zip(*parts, strict=True))
            errors = Errors(*counts)
            if not turn and errors.blocks[-10:].min() > 0:
                raise ValueError("model always fails, also in the strongest channels. Check it on a steady one.")
            if not turn and not errors.blocks[:16].any():
                raise ValueError(
                    "model never fails, even 50 dB down. Check that it adds noise, and that nothing such as "
                    "normalize_channel=True scales the channel back."
                )
            self.waterfall = self._learn(decibels, errors, None)
            reach = min(7.0, max(2 * self.waterfall.width, 1.2 if turn else 5.0))
            decibels = self.waterfall.middle + reach * np.linspace(-1.2, 0.8, _SWEEP)
        return 3 * _SWEEP

    def vouch_for(self, point: Point, batch_size: int) -> Point:
        """Probe the model at the first rate that is too low to count, and add the frames that it took."""
        if self.probed or point.estimate().probability >= _COUNTABLE:
            return point
        assert self.channel is not None and self.waterfall is not None
        frames = refuse_failures_at_strong_power(
            self.harness, self.channel, self.waterfall, point.ebno_db, batch_size, self.seed
        )
        self.probed = True
        return replace(point, frames=point.frames + frames)

    def _pick(self, channel: FrameChannel, waterfall: Waterfall, point: Point, steered: int, ordinary: int) -> _Picked:
        ebno_db = point.ebno_db
        random = np.random.default_rng([self.seed, 1, point.frames, round(1e3 * ebno_db) % 2**32])
        level = 10 ** ((waterfall.middle - ebno_db) / 10)
        aims = level * 10 ** (_AIMS_DB / 10)
        active, even = channel.active(aims.min()), np.full(len(aims), 1 / len(aims))

        def judged(count: int, shares: np.ndarray) -> tuple[Candidates, np.ndarray]:
            """Return channels, and the logs of their weights times their worth."""
            drawn = channel.draw(random, count, aims, shares)
            powers = channel.subband_powers(drawn.noise, active) * drawn.shadow[:, None]
            decibels = ebno_db + effective_db(powers, level / SNRS[waterfall.way])
            return drawn, drawn.log_weight + waterfall.log_worth(decibels)

        def tuned(drawn: Candidates, logs: np.ndarray) -> np.ndarray:
            return 0.9 * scipy.special.softmax(logs) @ drawn.shares + 0.1 * even

        # The part that has no tilt is the plain law, so a pool of it alone gives ordinary channels.
        plain, _ = judged(ordinary, np.append(np.full(len(aims) - 1, 1e-300), 1.0))
        pool, logs = judged(
            steered * _POOL, self.shares[ebno_db] if ebno_db in self.shares else tuned(*judged(2000, even))
        )
        self.shares[ebno_db], logs = tuned(pool, logs), logs.reshape(steered, _POOL)
        picks = (logs + random.gumbel(size=logs.shape)).argmax(1) + _POOL * np.arange(steered)
        noise, shadow = np.concatenate([pool.noise[picks], plain.noise]), np.append(pool.shadow[picks], plain.shadow)
        return _Picked(
            channel.taps_of(random, noise, active, shadow),
            ebno_db + every_effective_db(channel.subband_powers(noise, active) * shadow[:, None], level),
            scipy.special.logsumexp(logs, 1) - math.log(_POOL),
            # From channels of its own, as the two kinds' shares must not depend on the pools.
            scipy.special.logsumexp(judged(1000, even)[1]) - math.log(1000),
        )

    def round(self, point: Point, frames: int, ordinary: int) -> Point:
        """Decode one batch, of which the last `ordinary` frames get plain channels."""
        assert self.waterfall is not None
        # Only ordinary frames can show a floor. One fitted to the foot of the fall would starve the fades.
        waterfall = replace(self.waterfall, floor=point.strays / max(point.ordinary, 1))
        steered, kept = frames - ordinary, list[_Picked]()

        def channels(frame: Frame) -> torch.Tensor:
            kept.append(self._pick(self._channel(frame), waterfall, point, steered, ordinary))
            return kept[0].taps

        errors, picked = self.harness(point.ebno_db, frames, channels), kept[0]
        decibels = picked.decibels[:, waterfall.way]
        log_worth = waterfall.log_worth(decibels)
        odds = log_worth - picked.log_usual + math.log(steered / ordinary)
        weights = np.append(
            np.exp(picked.log_means - log_worth[:steered] + scipy.special.log_expit(odds[:steered])),
            scipy.special.expit(-odds[steered:]) * steered / ordinary,
        )
        # A unit is a steered frame, with its part of the ordinary ones.
        terms = torch.from_numpy(
            np.array([np.bincount(np.arange(frames) % steered, weights * each) for each in errors])
        )
        tallies = tallies_of(terms.log(), torch.full((2,), picked.log_usual, device=CPU))
        strays = (errors.blocks[steered:] > 0) & waterfall.is_strong(decibels[steered:])
        self.waterfall = self._learn(picked.decibels, errors, waterfall)
        return replace(
            point,
            tallies=tuple(
                old + new.named("rare_error_rate", "pooled frames", 1, ())
                for old, new in zip(point.tallies, tallies, strict=True)
            ),
            frames=point.frames + frames,
            failures=point.failures + int((errors.blocks > 0).sum()),
            ordinary=point.ordinary + ordinary,
            strays=point.strays + int(strays.sum()),
        )


def _wanted(point: Point, rel_error: float, most: int) -> int:
    """Return about the frames that a point still needs."""
    estimate = point.estimate()
    if point.failures < _FEWEST_FAILURES or not estimate.probability:
        return most - point.frames
    sampled = point.tallies[0].units * (
        max(estimate.excess(rel_error) ** 2, 1.3 * (bool(estimate.doubt) and point.frames < 20_000)) - 1
    )
    # A floor that the estimate itself lies above needs no ruling out.
    ordinary = (_ORDINARY - point.ordinary) * (estimate.lower < _COUNTABLE)
    return min(most - point.frames, math.ceil(max(0, sampled) + max(0, ordinary)))


def rare_error_rate(
    model: Callable[..., Any],
    fading: FadingModel,
    ebno_dbs: Sequence[float] | torch.Tensor | float,
    batch_size: int = 250,
    *,
    rel_error: float = 0.1,
    max_frames: int = 200_000,
    time_limit: float | None = None,
    soft_estimates: bool = False,
    seed: int = 0,
    progress: Callable[[Progress], None] | None = None,
    resume: ErrorRates | str | os.PathLike | None = None,
) -> ErrorRates:
    """Return a model's block error rate at each of `ebno_dbs`, however low, in place of Sionna's `sim_ber`.

    A rate below 1% is refused for a model that can fail while the channel's summed power is strong.

    Args:
        model: `model(batch_size=…, ebno_db=…)` returns the bits sent and decoded, [batch_size, ..., bits of a block].
        fading: the `FadingModel` that it calls once for each batch.
        batch_size: the most frames in one call.
        rel_error: the 95% half-width to reach, within `max_frames` for each point.
        time_limit: seconds, after which the best estimates so far are returned as `partial`. So does Ctrl-C.
        soft_estimates: whether the model returns LLRs.
        seed: of the channels. The model's own noise follows `sionna.phy.config.seed`.
        resume: an earlier result of the same model, or its file, to go on from.
    """
    harness, values = Harness(model, fading, soft_estimates), finite("ebno_dbs", ebno_dbs, CPU).flatten().tolist()
    batch_size, most = (
        checks.whole("batch_size", batch_size, 2, 10**7),
        checks.whole("max_frames", max_frames, 200, 10**12),
    )
    rel_error, began = checks.real("rel_error", rel_error, least=1e-4, most=1), time.monotonic()
    limit = math.inf if time_limit is None else checks.real("time_limit", time_limit, above=0)
    earlier = load_result(resume) if isinstance(resume, str | os.PathLike) else resume
    if not values or max(map(abs, values)) > 150 or not isinstance(earlier, ErrorRates | None):
        raise ValueError("ebno_dbs must list one value or more within 150 dB, and resume be a result of this function.")
    if earlier and earlier.channel != repr(fading.channel):
        raise ValueError(f"resume comes from another channel, {earlier.channel}. Leave it out.")
    steering = _Steering(harness, checks.seed(seed), earlier.seen if earlier else ())
    points = {each: Point(each) for each in values} | {
        each.ebno_db: each for each in (earlier.points() if earlier else ()) if each.ebno_db in values
    }
    if steering.waterfall is None:
        points[values[0]] = Point(values[0], frames=steering.find_waterfall(values[0], batch_size))
    with contextlib.closing(Bar("decoding", " frames")) as bar, contextlib.suppress(KeyboardInterrupt):
        while (wanted := {each: _wanted(point, rel_error, most) for each, point in points.items()}) and max(
            wanted.values()
        ) > 0:
            if time.monotonic() - began > limit:
                break
            # The point with the fewest frames goes next, so that all have an estimate when time runs out.
            point = min((points[each] for each in wanted if wanted[each] > 0), key=lambda each: each.tallies[0].units)
            frames = min(batch_size, max(wanted[point.ebno_db], 50), max(250, 2 * point.frames))
            ordinary = min(
                frames // 2 if point.failures < _FEWEST_FAILURES else frames * 3 // 4, _ORDINARY - point.ordinary
            )
            point = steering.round(point, frames, max(1, ordinary, round(_LATER_SHARE * frames)))
            points[point.ebno_db] = steering.vouch_for(point, batch_size)
            done = sum(each.frames for each in points.values())
            bar.show(done, total := done + sum(min(each, 3000) for each in wanted.values() if each > 0))
            if progress:
                progress(Progress(done, total, {each: point.estimate() for each, point in points.items()}, ()))
    if time.monotonic() - began > limit and not any(point.tallies[0].units for point in points.values()):
        needed = time_span(2 * (time.monotonic() - began) * (1 + batch_size / _SWEEP / 3), 1)
        raise ValueError(f"time_limit={limit:g} is too short for any estimate. Allow about {needed}.")
    partial = any(_wanted(point, rel_error, most) > 0 for point in points.values())
    flat = steering.channel is not None and not steering.channel.knows_band
    rates = error_rates(
        [points[each] for each in values], steering.seen, repr(fading.channel), rel_error, partial, flat
    )
    warn(*rates.warnings)
    return rates
