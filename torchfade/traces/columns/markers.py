"""Values that would pass for a measurement and are none: markers, fillers and padding. Their spread tells them."""

from typing import Any

import numpy as np

from torchfade.support.tracking import watched
from torchfade.traces.options import as_list

ONLY = "only"  # In `missing`: no further marker is looked for.
_MOST_MARKERS = 4  # At each end.
_STUCK, _STUCK_OVER = 30, 15  # The shortest run of one value that is padding, and how many times the next longest.


def _is_round(value: float) -> bool:
    """Say whether a programmer might have chosen it: -100, 99, 127 or 128."""
    whole = int(abs(value))
    return whole == abs(value) and (
        whole % 10 == 0
        or whole % 100 == 99
        or (whole > 100 and bool(whole & (whole + 1) == 0 or whole & (whole - 1) == 0))
    )


def _apart(values: np.ndarray, levels: np.ndarray, counts: np.ndarray, deep: bool) -> list[float]:
    """Return those of the first values that a gap parts from the rest. `levels` rise, in dB or in minus dB."""
    found, shares = 0, counts.cumsum() / counts.sum()
    for last in range(min(_MOST_MARKERS, len(values) - 3)):
        gap, rest, weights = levels[last + 1] - levels[last], levels[last + 1 :], counts[last + 1 :]
        if counts[: last + 1].max() >= 3:
            # A deep fade that the receiver holds stands apart too, but seldom on a round number.
            least = max(2.5 if _is_round(values[last]) else 10, 2.5 * (rest[1] - rest[0]))
            apart = gap > least and (counts[last] >= 3 or gap > 20) and (last == 0 or shares[last] < 0.5 or gap > 20)
            # In a coarse or held record every value repeats, and gaps are common.
            apart &= gap > 10 or last == 0 or counts[last] > 3 * weights[:3].max()
        else:
            # Fades have a long tail downward, and next to none upward.
            tail = np.repeat(rest[:12], weights[:12].clip(max=12))[:12]
            spread = np.sqrt(np.cov(rest, aweights=weights, ddof=0))
            apart = gap > (max(25, 14 * (tail[-1] - tail).mean()) if deep else max(10, 2.5 * spread))
        found = last + 1 if apart or abs(levels[last]) > 400 else found
    return values[:found].tolist()


def _spikes(series: np.ndarray, levels: np.ndarray) -> list[float]:
    """Return values that come far more often than their neighbours, and by a leap."""
    starts = np.flatnonzero(np.diff(series, prepend=np.nan) != 0)
    values, which, visits = np.unique(series[starts], return_inverse=True, return_counts=True)
    leaps, found = abs(np.diff(levels[starts], prepend=levels[0])), []
    for place in watched(np.argsort(-visits)[:_MOST_MARKERS]):
        beside = np.delete(visits[max(0, place - 3) : place + 4], min(place, 3))
        common = visits[place] >= 8 and visits[place] > 6 * beside.max(initial=0) and len(values) > 8
        # A level that the receiver holds in a deep fade is reached as its neighbours are.
        others = np.flatnonzero(which != place)
        near = (
            others[np.argsort(abs(levels[starts[others]] - levels[starts[(which == place).argmax()]]))[:30]]
            if common
            else others
        )
        if common and np.median(leaps[which == place]) > 3 * max(np.median(leaps[near]), np.median(leaps[others])):
            found.append(float(values[place]))
    return found


def check_markers(series: np.ndarray, rows: np.ndarray, decibels: float | None, missing: Any) -> None:
    """Refuse values that stand apart. They are in dB, times `decibels`, or if that is None linear."""
    given = as_list(missing)
    if missing is not None and (not given or ONLY in given):
        return
    present, found = series[np.isfinite(series)][:5_000_000], []
    if decibels is None:
        negative, zeros = np.unique(present[present < 0]), (present == 0).mean()
        found += negative[:1].tolist() if len(negative) > _MOST_MARKERS else negative.tolist()
        step = np.diff(np.unique(present[present >= 0][:200_000])[:4])
        # Coarse values reach 0 in a deep fade.
        if zeros > 0.01 and not (
            len(step) == 3 and step[0] < 1.5 * step[1:].min() and zeros < 3 * (present == step[0]).mean()
        ):
            found.append(0.0)
        present = present[present > 0]
    in_db = (lambda each: 10 * np.log10(each)) if decibels is None else (lambda each: decibels * each)
    values, counts = np.unique(present, return_counts=True)
    order = slice(None, None, -1 if decibels and decibels < 0 else 1)
    values, counts = values[order], counts[order]
    if len(values) > 1:
        found += _apart(values, in_db(values), counts, deep=True) if decibels else []
        found += _apart(values[::-1], -in_db(values[::-1]), counts[::-1], deep=False) + _spikes(present, in_db(present))
    if found := list(dict.fromkeys(found)):
        marked, texts = (
            np.isin(series, found),
            [repr(each).removesuffix(".0") for each in found],
        )
        listed, kept = ",".join([*map(str, given), *texts]), ",".join([*map(str, given), ONLY]) if given else ""
        remedy = f"'trace.missing=[{listed}]'" if "," in listed else f"trace.missing={listed}"
        raise ValueError(
            f"{marked.sum():,} values, from row {rows[marked.argmax()]} on, are exactly {' or '.join(texts)} and stand "
            f"apart. If that marks no measurement, set {remedy}; if not, 'trace.missing=[{kept}]'."
        )


def stuck(series: np.ndarray, missing: Any) -> list[slice]:
    """Return the runs of one value that are far longer than any other: padding, or a logger that has lost its input."""
    if missing is not None and (not as_list(missing) or ONLY in as_list(missing)):
        return []
    edges = np.flatnonzero(np.diff(series[1:] == series[:-1], prepend=False, append=False)).reshape(-1, 2)
    lengths = edges[:, 1] - edges[:, 0] + 1
    order = np.argsort(-lengths)[:4]
    longest = [*lengths[order], 1]
    count = max(
        (n for n in range(1, min(3, len(order)) + 1) if longest[n - 1] >= max(_STUCK, _STUCK_OVER * longest[n])),
        default=0,
    )
    # A few long runs are the whole record where the receiver reports slowly.
    moving = len(series) - lengths[order[:count]].sum() >= 100
    return [slice(first, end + 1) for first, end in edges[order[: count * moving]]]
