"""The fades of a recording, with no model."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from torchfade.problem import count_slot
from torchfade.results import Result, plain
from torchfade.support import checks
from torchfade.support.tracking import watched
from torchfade.traces.fades.bootstrap import Blocks, Interval
from torchfade.traces.reading import Trace

_MAX_WINDOWS = 200_000


@dataclass(frozen=True, repr=False)
class Measurement(Result):
    """What a recording shows at one threshold. Times are in seconds, and intervals allow for correlation.

    Attributes:
        threshold: the envelope level, in the trace's unit.
        fades: how many were seen whole. One that touches a gap or an end has no known length, and is left out.
        lengths: the durations [n] at which the next two are given.
        by_count, by_time: the share of fades, and of the time in fade, that belongs to fades longer than each length.
            These are the two distributions of ITU-R P.1623.
        window, steps: the window of `ccdf` and its slots. Windows with a missing slot are left out.
        durations, ccdf: P(fade duration > w) for each whole number of slots, [steps].
    """

    threshold: float
    outage: Interval
    crossing_rate: Interval
    mean_fade_length: Interval
    fades: int
    lengths: np.ndarray
    by_count: Interval
    by_time: Interval
    window: float
    steps: int
    statistic: str
    durations: np.ndarray
    ccdf: Interval

    def columns(self) -> dict[str, list]:
        ccdf = plain(self.ccdf)
        return {"duration": plain(self.durations), "probability": ccdf.pop("value"), **ccdf}

    def headline(self) -> str:
        return f"Measured: {self.fades:,} whole fades, and an outage of {self.outage.value:.3g}"


def _tails(histogram: np.ndarray) -> np.ndarray:
    """Return, for each bin but the last, the sum of the bins above it."""
    return histogram[:, :0:-1].cumsum(1)[:, ::-1]


def _whole_fades(faded: np.ndarray, present: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the start and the length of each fade with a measured sample on both sides."""
    starts, ends = np.flatnonzero(np.diff(faded, prepend=False, append=False)).reshape(-1, 2).T
    seen = np.concatenate([[False], present, [False]])
    whole = seen[starts] & seen[ends + 1]
    return starts[whole], (ends - starts)[whole]


def _slots(trace: Trace, blocks: Blocks, window: float | None, most: int) -> tuple[int, int]:
    """Return the slots of a window, and the samples from one slot to the next."""
    if window is None:
        steps = max(2, min(most, len(trace.power) // 20))
        return steps, max(1, min(round(blocks.memory / 10), len(trace.power) // (20 * steps)))
    samples = round(checks.real("window", window, above=0) * trace.sample_rate)
    if not 2 <= samples <= len(trace.power):
        span = len(trace.power) / trace.sample_rate
        raise ValueError(
            f"window must be from two samples ({2 / trace.sample_rate:g} s) to the whole trace ({span:g} s)."
        )
    stride = math.ceil(samples / most)
    return round(samples / stride), stride


def _window_counts(
    faded: np.ndarray, present: np.ndarray, steps: int, stride: int, kept: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the start and the fade count of overlapping windows that have no missing slot."""
    last = len(faded) - (steps - 1) * stride
    starts = np.arange(0, last, max(1, steps * stride // 20, last // _MAX_WINDOWS))
    complete = np.ones(len(starts), dtype=bool)
    count = record = torch.from_numpy(np.zeros(len(starts), dtype=np.int64))
    for slot in watched(range(steps)):
        complete &= present[starts + slot * stride]
        count = count_slot(count, torch.from_numpy(faded[starts + slot * stride]), kept)
        record = torch.maximum(record, count)
    return starts[complete], record.numpy()[complete]


def measure_blocks(
    trace: Trace, blocks: Blocks, level: float, window: float | None, steps: int, statistic: str
) -> Measurement:
    checks.choice("statistic", statistic, checks.STATISTICS)
    rate, present, faded = trace.sample_rate, np.isfinite(trace.power), trace.power < level**2
    pairs = blocks.sums(np.append(present[:-1] & present[1:], False))
    onsets = blocks.sums(np.append(present[:-1] & ~faded[:-1] & faded[1:], False))
    in_fade, samples = blocks.sums(faded), blocks.sums(present)
    starts, lengths = _whole_fades(faded, present)
    longest = int(lengths.max(initial=1))
    limits = np.arange(longest + 1) if longest <= 200 else np.unique(np.geomspace(1, longest + 1, 200).round()) - 1
    bins = np.searchsorted(limits, lengths)
    counted, timed = (blocks.histogram(starts, bins, len(limits) + 1, weights) for weights in (None, lengths))
    one_fade = min(1.0, 3 / max(1, len(lengths)))

    steps, stride = _slots(trace, blocks, window, checks.whole("steps", steps, 2, 10_000))
    begins, counts = _window_counts(faded, present, steps, stride, int(statistic == "total"))
    windows = blocks.histogram(begins, counts, steps + 1)
    one_window = min(1.0, 3 * (steps * stride + 2 * blocks.memory) / samples.sum())
    return Measurement(
        threshold=level,
        outage=blocks.ratio(in_fade, samples, min(1.0, 3 / blocks.independent_samples), most=1),
        crossing_rate=blocks.ratio(onsets * rate, pairs, 3 * rate / pairs.sum()),
        mean_fade_length=blocks.ratio(in_fade / rate, onsets * samples.sum() / pairs.sum(), math.nan),
        fades=len(lengths),
        lengths=limits / rate,
        by_count=blocks.ratio(_tails(counted), counted.sum(1), one_fade, most=1),
        by_time=blocks.ratio(_tails(timed), timed.sum(1), min(1.0, 3 * longest / max(1, lengths.sum())), most=1),
        window=steps * stride / rate,
        steps=steps,
        statistic=statistic,
        durations=np.arange(steps) * stride / rate,
        ccdf=blocks.ratio(_tails(windows), windows.sum(1), one_window, most=1),
    )
