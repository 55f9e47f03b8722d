"""From timestamps to evenly spaced slots."""

from dataclasses import dataclass

import numpy as np

from torchfade.traces.options import MAX_SAMPLES


@dataclass(frozen=True)
class Irregularities:
    """What was wrong with a recording's samples, in counts. `jitter` is the spread of intervals over their mean."""

    missing_values: int = 0
    gaps: int = 0
    samples_in_gaps: int = 0
    repeated_times: int = 0
    unordered_times: int = 0
    jitter: float = 0.0

    def __str__(self) -> str:
        return (
            f"{self.missing_values:,} missing values, {self.gaps:,} gaps ({self.samples_in_gaps:,} samples), "
            f"{self.repeated_times:,} repeated and {self.unordered_times:,} unordered times, jitter {self.jitter:.1%}"
        )


def repeated_share(times: np.ndarray) -> float:
    return float((np.diff(np.sort(times[:100_000])) == 0).mean())


def on_even_slots(times: np.ndarray, values: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, float, Irregularities]:
    """Return the values in slots, with NaN in the gaps, the length of a slot in the times' unit, and what was found.

    Of rows with one time, the first is kept. An interval counts as the nearest whole number of slots, and at least 1.
    """
    # A file that runs backward throughout has every time out of order.
    unordered = int((times[1:] < times[:-1]).sum())
    if unordered:
        order = np.argsort(times, kind="stable")
        times, values, rows = times[order], values[order], rows[order]
    intervals = np.diff(times).astype(float)
    if repeated := int((intervals == 0).sum()):
        first = np.concatenate([[True], intervals > 0])
        values, rows, intervals = values[first], rows[first], intervals[intervals > 0]
    usual = np.quantile(intervals, 0.5, method="lower")
    regular = intervals[intervals < 1.5 * usual]
    slot, jitter = float(regular.mean()), float(regular.std() / regular.mean())
    del regular
    slots = np.rint(intervals / slot).clip(min=1)
    if slots.sum() > min(MAX_SAMPLES, max(3 * len(values), 5e6)):
        raise ValueError(
            f"row {rows[slots.argmax() + 1]} follows a gap of {slots.max():,.0f} samples, far more than the recording. "
            "Mend its time, split the file there, or set trace.time_column=none."
        )
    if gaps := int((slots > 1).sum()):
        spread = np.full(int(slots.sum()) + 1, np.nan)
        spread[np.concatenate([[0], slots.cumsum().astype(np.int64)])] = values
        values = spread
    return values, slot, Irregularities(0, gaps, int(slots.sum()) - len(slots), repeated, unordered, jitter)
