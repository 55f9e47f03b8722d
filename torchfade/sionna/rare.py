"""`rare_error_rate`: a user's own receiver, decoded mostly on channels in which it is likely to fail."""

import contextlib
import math
import os
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchfade.estimators.error_rates import ErrorRates, Point, error_rates
from torchfade.methods.options import Progress
from torchfade.methods.smc.schedule import DEEPEST
from torchfade.sionna.decoder import Decoder
from torchfade.sionna.harness import Harness
from torchfade.sionna.learning import checked_steering
from torchfade.sionna.model import FadingModel
from torchfade.sionna.projection import Projection
from torchfade.sionna.steering import Steering
from torchfade.storage.loading import load_result
from torchfade.support import checks
from torchfade.support.devices import CPU
from torchfade.support.numerics import finite
from torchfade.support.tracking import Bar, Stopped
from torchfade.support.warning import warn
from torchfade.support.words import time_span

_ORDINARY = 700  # Frames, of which one would fail 999 times in 1,000 on a receiver that fails once in 100.
_LATER_SHARE = 0.1  # Of the frames after those.
_FEWEST_FAILURES = 40
_ROUND, _ROUND_TAPS = 250, 2**22  # Small batches are joined up to these sizes, as SMC has a fixed cost a round.
_COUNTABLE = 0.01  # The error rate from which the ordinary frames see every kind of failure.


class _Job:
    """The points, and the steering that they share. It is `checked` once no other kind of failure has been found."""

    def __init__(self, decoder: Decoder, values: list[float], seed: int, earlier: ErrorRates | None) -> None:
        self.decoder, self.channel, self.highest_db = decoder, decoder.channel, max(values)
        self.points = {each: Point(each) for each in values} | {
            each.ebno_db: each for each in (earlier.points() if earlier else ()) if each.ebno_db in values
        }
        self.learnt, seen = (earlier.learnt, earlier.seen) if earlier else (None, ())
        if self.learnt and self.learnt["ebno_db"] < self.highest_db:
            self.learnt, seen, self.points = None, (), {each: Point(each) for each in values}
        summed = Projection(np.eye(self.channel.antennas), np.eye(self.channel.senders))
        self.checked = bool(self.learnt)
        self.steering = Steering(
            decoder, Projection.from_record(self.learnt) if self.learnt else summed, seed, values[0], seen
        )
        if not seen:
            self.points[values[0]] = Point(values[0], frames=decoder.frames)

    def wanted(self, point: Point, rel_error: float, most: int) -> int:
        """Return about the frames that a point still needs. Those that taught a steering leave `most` whole."""
        estimate, units = point.estimate(), point.tallies[0].units
        left = most - (units + point.ordinary if self.learnt else point.frames)
        if point.failures < _FEWEST_FAILURES or not estimate.probability:
            return left
        sampled = units * (
            max(estimate.excess(rel_error) ** 2, 1.3 * (bool(estimate.doubt) and point.frames < 20_000)) - 1
        )
        # A floor that the estimate itself lies above needs no ruling out.
        ordinary = (_ORDINARY - point.ordinary) * (estimate.lower < _COUNTABLE)
        return min(left, math.ceil(max(0, sampled) + max(0, ordinary)))

    def check(self, deadline: float) -> bool:
        """Check the steering, and return whether it stands. If another is learnt, the points start again."""
        steering, self.checked = checked_steering(self.steering, self.highest_db, deadline), True
        if steering is self.steering:
            return True
        # Sums from the summed power have missed failures.
        self.points = {each: Point(each, frames=old.frames) for each, old in self.points.items()}
        self.steering, self.learnt = steering, steering.projection.to_record() | {"ebno_db": self.highest_db}
        return False

    def advance(self, point: Point, wanted: int, deadline: float) -> None:
        """Add a round. The first rate that is too low to count is kept only once the steering has been checked."""
        largest = max(self.decoder.batch_size, min(_ROUND, _ROUND_TAPS // self.channel.mean.size))
        frames = min(largest, max(wanted, 50), max(_ROUND, 2 * point.frames))
        ordinary = min(
            frames // 2 if point.failures < _FEWEST_FAILURES else frames * 3 // 4, _ORDINARY - point.ordinary
        )
        point = self.steering.round(point, frames, max(1, ordinary, round(_LATER_SHARE * frames)))
        if not self.checked and point.estimate().probability < _COUNTABLE:
            before = self.decoder.frames
            point = point if self.check(deadline) else Point(point.ebno_db, frames=point.frames)
            point = replace(point, frames=point.frames + self.decoder.frames - before)
        if point.estimate().probability < _COUNTABLE and not self.steering.proposal(point.ebno_db).reached:
            raise ValueError(f"At {point.ebno_db:g} dB, fades cause an error rate below {DEEPEST:g}. Lower ebno_dbs.")
        self.points[point.ebno_db] = point

    @property
    def notes(self) -> list[str]:
        learnt = (
            f"The steering follows {self.steering.projection}. It was learnt from the model, and agrees with counting."
        )
        flat = "The model's band is unknown, so the taps are steered as a flat channel. Give the Link its bandwidth."
        return [learnt] * bool(self.learnt) + [flat] * (not self.channel.knows_band)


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

    For a model that can fail while the channel's summed power is strong, as behind a fixed precoder or with two
    layers, the steering is learnt from decoded frames. If it fails its checks, a rate below 1% is refused.

    Args:
        model: `model(batch_size=…, ebno_db=…)` returns the bits sent and decoded, [batch_size, ..., bits of a block].
        fading: the `FadingModel` that it calls once for each batch.
        batch_size: the most frames in one call.
        rel_error: the 95% half-width to reach, within `max_frames` for each point. Learning a steering comes on top.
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
    job = _Job(Decoder(harness, batch_size, values[0]), values, checks.seed(seed), earlier)

    if not job.checked and any(each.estimate().probability < _COUNTABLE for each in job.points.values()):
        # Release 0.3.0 stored its sums unchecked, and they may want no further round.
        job.check(math.inf)

    def needs() -> dict[float, int]:
        return {each: count for each, point in job.points.items() if (count := job.wanted(point, rel_error, most)) > 0}

    with contextlib.closing(Bar("decoding", " frames")) as bar, contextlib.suppress(KeyboardInterrupt, Stopped):
        while (wanted := needs()) and time.monotonic() - began <= limit:
            # The point with the fewest frames goes next, so that all have an estimate when time runs out.
            point = min((job.points[each] for each in wanted), key=lambda each: each.tallies[0].units)
            job.advance(point, wanted[point.ebno_db], began + limit)
            done = sum(each.frames for each in job.points.values())
            bar.show(done, total := done + sum(min(each, 3000) for each in wanted.values()))
            if progress:
                progress(Progress(done, total, {each: point.estimate() for each, point in job.points.items()}, ()))
    if (spent := time.monotonic() - began) > limit and not any(each.tallies[0].units for each in job.points.values()):
        needed = time_span(6 * spent, 1)
        raise ValueError(f"time_limit={limit:g} is too short for any estimate. Allow about {needed}.")
    kept = {"seen": job.steering.seen, "channel": repr(fading.channel), "learnt": job.learnt}
    rates = error_rates([job.points[each] for each in values], rel_error, bool(needs()), job.notes, **kept)
    warn(*rates.warnings)
    return rates
