"""From timestamps to evenly spaced slots."""

from dataclasses import dataclass

import numpy as np

from torchfade.traces.options import MAX_SAMPLES

_BRIEF = 0.3  # Of the channel's memory: a pause that is shorter ends no fade.


@dataclass(frozen=True)
class Irregularities:
    """What was wrong with a recording's samples, in counts. `jitter` is the spread of intervals over their mean."""

    missing_values: int = 0
    gaps: int = 0
    samples_in_gaps: int = 0
    repeated_times: int = 0
    unordered_times: int = 0
    jitter: float = 0.0
    resampled: bool = False

    def __str__(self) -> str:
        return (
            f"{self.missing_values:,} missing values, {self.gaps:,} gaps ({self.samples_in_gaps:,} samples), "
            f"{self.repeated_times:,} repeated and {self.unordered_times:,} unordered times, jitter {self.jitter:.1%}"
            + ", so each slot takes the nearest sample, unless a pause is long against the channel's memory"
            * self.resampled
        )


def _tick(intervals: np.ndarray) -> float | None:
    """Return the power of ten to which the stamps are cut, if it is not far finer than their intervals."""
    moving = intervals[intervals > 0][:100_000]
    coarsest = 10.0 ** np.floor(np.log10(np.quantile(moving, 0.5, method="lower") * 1.001))
    return float(coarsest) if abs(moving / coarsest - np.rint(moving / coarsest)).max() < 0.01 else None


def _shared_stamps(ticks: np.ndarray) -> tuple[np.ndarray, float, float]:
    """Return the slots from each sample to the next, the ticks a slot and the jitter, where many share a stamp."""
    ends = np.flatnonzero(ticks)
    counts, empty = np.diff(ends, prepend=-1, append=len(ticks)).astype(float), ticks[ends] - 1
    inner = counts[1:-1]
    # A stamp's count may differ from the usual by one, or by the logger's jitter.
    usual = np.median(inner)
    low = usual - max(1 if (inner == usual - 1).sum() >= 3 else 0, 4.5 * np.median(abs(inner - usual)))
    whole = (inner >= low) & (empty[:-1] == 0) & (empty[1:] == 0)
    each = inner[whole].mean() if whole.any() else usual
    short = np.concatenate([[0], np.where(whole, 0, (each - inner).clip(min=0)), [0]])
    # What a stamp lacks was lost on the side of its gap, or else at its end.
    starts_late = np.append(False, empty > 0)
    lost = empty * each + np.where(starts_late, 0, short)[:-1] + np.where(starts_late, short, 0)[1:]
    slots = np.ones(len(ticks))
    slots[ends] += np.rint(lost)
    spread = np.sqrt(max(0.0, inner[whole].var() - 0.25)) / each if whole.any() else 0.0
    return slots, 1 / each, float(spread)


def _cut_stamps(ticks: np.ndarray) -> tuple[np.ndarray, float, float] | None:
    """Return the same for even samples whose intervals, cut to the clock's tick, take neighbouring values.

    Such a clock skips or repeats a tick at regular places, whereas samples are lost at random.
    """
    usual = np.median(ticks).round()
    near = abs(ticks - usual) <= 1
    odd, mean = np.flatnonzero(near & (ticks != usual)), ticks[near].mean()
    if usual > 4 or len(odd) < 3:
        return None
    stretch = np.cumsum(~near)
    spacings = np.diff(odd)[np.diff(stretch[odd]) == 0]
    regular = (
        len(spacings) > 1 and np.ptp(spacings) <= 1 and len(odd) + 2 * (stretch[-1] + 1) > near.sum() / spacings.max()
    )
    drifts = np.split(np.cumsum((ticks - mean) * near), np.flatnonzero(~near))
    steady = len(odd) >= 12 and max(np.ptp(each) for each in drifts if len(each)) < 2.2
    if not (regular or steady):
        return None
    # An interval that such a clock never shows hides a gap.
    longest = np.ceil(mean) if regular else usual + 1
    return np.where(ticks <= longest, 1, np.rint(ticks / mean).clip(min=2)), float(mean), 0.0


def _coarse(intervals: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, float, float] | None:
    repeats = intervals == 0
    if (tick := _tick(intervals)) is None:
        return None
    if repeats.mean() <= 0.35:
        found = _cut_stamps(np.rint(intervals / tick))
    elif (values[1:] == values[:-1])[repeats].all() or (~repeats).sum() < 3:
        # Rows that were logged twice are no new samples.
        return None
    else:
        # A stamp may be cut to several ticks, as to every fifth second.
        tick *= float(np.quantile(np.rint(intervals[~repeats] / tick), 0.25, method="lower"))
        found = _shared_stamps(np.rint(intervals / tick).clip(min=~repeats))
    return found and (found[0], found[1] * tick, found[2])


def _memory(times: np.ndarray, levels: np.ndarray) -> float:
    """Return about the time in which the levels, in dB, decorrelate to 1/e."""
    times, levels = times[np.isfinite(levels)][:200_000], levels[np.isfinite(levels)][:200_000]
    lag = float(np.median(np.diff(times)))
    while lag < (times[-1] - times[0]) / 10:
        later = np.searchsorted(times, times + lag).clip(max=len(times) - 1)
        near = abs(times[later] - times - lag) < lag / 2
        if near.sum() > 30 and ((levels[later] - levels)[near] ** 2).mean() > 2 * (1 - 1 / np.e) * levels.var():
            break
        lag *= 1.25
    return lag


def _resampled(intervals: np.ndarray, levels: np.ndarray, slot: float) -> tuple[np.ndarray, float] | None:
    """Return each slot's nearest sample, or -1 in a gap, and the slot's length, if the samples come in bursts."""
    pauses, multiples = intervals >= 1.5 * slot, intervals / slot
    # Samples that are lost from an even series may be lost to fades, so those stay gaps.
    even = (
        np.quantile(abs(multiples - multiples.round()), 0.75) < 0.2
        and np.median(multiples[pauses] if pauses.any() else 0) < 3.5
    )
    if even or pauses.mean() < 0.03:
        return None
    times = np.append(0, intervals.cumsum())
    brief = intervals <= max(_BRIEF * _memory(times, levels), 1.5 * slot)
    if brief[pauses].mean() < 0.5 or times[-1] > (slot := intervals[brief].mean()) * _most_slots(len(times)):
        return None
    places = slot * np.arange(round(times[-1] / slot) + 1)
    after = np.searchsorted(times, places).clip(1, len(intervals))
    nearest = after - (places - times[after - 1] < times[after] - places)
    return np.where(brief[after - 1] | (abs(times[nearest] - places) <= slot / 2), nearest, -1), float(slot)


def _most_slots(samples: int) -> float:
    return min(MAX_SAMPLES, max(3 * samples, 5e6))


def on_even_slots(
    times: np.ndarray, values: np.ndarray, levels: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, float, Irregularities]:
    """Return the values in slots, with NaN in the gaps, the length of a slot in the times' unit, and what was found.

    Under a coarse clock every row is kept. Otherwise the first of the rows with one time is, and an interval counts
    as the nearest whole number of slots, and at least 1, unless the samples come in bursts. `levels` are in dB.
    """
    # A file that runs backward throughout has every time out of order.
    unordered = int((times[1:] < times[:-1]).sum())
    if unordered:
        backward = unordered > (times[1:] > times[:-1]).sum()
        order = np.argsort(times[::-1] if backward else times, kind="stable")
        order = len(times) - 1 - order if backward else order
        times, values, levels, rows = times[order], values[order], levels[order], rows[order]
    intervals, repeated = np.diff(times).astype(float), 0
    if not np.isfinite(intervals).all() or np.count_nonzero(intervals) < 3:
        raise ValueError(
            "its times hardly change, so they give no rate. Set trace.time_column=none and trace.sample_rate."
        )
    if coarse := _coarse(intervals, levels):
        slots, slot, jitter = coarse
    else:
        if repeated := int((intervals == 0).sum()):
            if repeated > 0.2 * len(intervals) and not (levels[1:] == levels[:-1])[intervals == 0].all():
                raise ValueError(
                    f"{repeated / len(intervals):.0%} of its times repeat, in no even way. If it holds several links, "
                    "pick one with trace.where=COLUMN:VALUE; if not, set trace.time_column=none and trace.sample_rate."
                )
            first = np.concatenate([[True], intervals > 0])
            values, levels, rows, intervals = values[first], levels[first], rows[first], intervals[intervals > 0]
        regular = intervals[intervals < 1.5 * np.quantile(intervals, 0.5, method="lower")]
        slot, jitter = float(regular.mean()), float(regular.std() / regular.mean())
        del regular
        if bursts := _resampled(intervals, levels, slot):
            (nearest, slot), jitter = bursts, float(intervals.std() / intervals.mean())
            values, absent = values[nearest], nearest < 0
            values[absent], gaps = np.nan, int((np.diff(absent.astype(int)) > 0).sum())
            return values, slot, Irregularities(0, gaps, int(absent.sum()), repeated, unordered, jitter, resampled=True)
        slots = np.rint(intervals / slot).clip(min=1)
    if slots.sum() > min(_most_slots(len(values)), 2 * MAX_SAMPLES / values[0].size):
        raise ValueError(
            f"row {rows[slots.argmax() + 1]} follows a gap of {slots.max():,.0f} samples, far more than the recording. "
            "Mend its time, split the file there, or set trace.time_column=none."
        )
    if gaps := int((slots > 1).sum()):
        spread = np.full((int(slots.sum()) + 1, *values.shape[1:]), np.nan, dtype=values.dtype)
        spread[np.concatenate([[0], slots.cumsum().astype(np.int64)])] = values
        values = spread
    return values, slot, Irregularities(0, gaps, int(slots.sum()) - len(slots), repeated, unordered, jitter)
