"""A recording, from a file or an array, as evenly spaced powers."""

import math
import os
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.signal import oaconvolve

from torchfade import checks
from torchfade.traces.options import MIN_SAMPLES, TIME_UNITS, ReadOptions
from torchfade.traces.reading import roles
from torchfade.traces.reading.arrays import array_table
from torchfade.traces.reading.cells import Dates, as_numbers, is_dates
from torchfade.traces.reading.formats import open_table
from torchfade.traces.reading.table import Table
from torchfade.traces.reading.timing import Irregularities, on_even_slots, repeated_share

_USUAL_MARKERS = (99, 127, 128, 255)
_UNIT_NAMES = {"db": "power in dB", "power": "linear power", "envelope": "an envelope", "gain": "a complex gain"}


@dataclass(frozen=True)
class Trace:
    """A recording on even slots.

    Attributes:
        power: linear power [samples] in the file's own unit (mW for dBm), with NaN where nothing was measured.
        sample_rate: Hz.
        held_share: the share of samples that equal the one before.
        step_db: the usual step between neighbouring levels.
        notes: what was taken as what.
    """

    power: np.ndarray
    sample_rate: float
    irregularities: Irregularities
    held_share: float
    step_db: float
    shadow_window: float | None
    notes: tuple[str, ...]


def _as_list(value: Any) -> list[Any]:
    return [] if value is None else list(value) if isinstance(value, list | tuple) else [value]


def _conditions(table: Table, where: Any) -> dict[int, str]:
    pairs = where.items() if isinstance(where, dict) else [str(each).split(":", 1) for each in _as_list(where)]
    if any(len(pair) != 2 for pair in pairs):
        raise ValueError(f"trace.where must be COLUMN:VALUE, as in senderId:ap1, not {where!r}.")
    return {roles.find_column(table, name, "trace.where"): str(value).strip() for name, value in pairs}


def _matches(cells: np.ndarray, wanted: str) -> np.ndarray:
    if cells.dtype.kind not in "fiu":
        return np.char.strip(cells.astype(str)) == wanted
    try:
        return cells == float(wanted)
    except ValueError:
        return np.zeros(len(cells), dtype=bool)


def _load(
    table: Table, options: ReadOptions, time: int | None, columns: list[int]
) -> tuple[np.ndarray, Any, np.ndarray]:
    """Return the row numbers, the times (None if there are none; nanoseconds for dates) and the values."""
    conditions, markers = _conditions(table, options.where), _as_list(options.missing)
    dated = time is not None and (options.time_format or is_dates(table.head[time]))
    dates = Dates(table.head[time], table.label(time), options.time_format) if time is not None and dated else None
    all_rows, times, values = [], [], []
    for rows, cells in table.chunks():
        for index, wanted in conditions.items():
            keep = _matches(cells[index], wanted)
            rows, cells = rows[keep], [column[keep] for column in cells]
        parts = [as_numbers(cells[i], rows, table.label(i), table.decimal, markers) for i in columns]
        numeric_markers = [marker for marker in markers if not isinstance(marker, str)]
        parts = [
            np.where(np.isin(part, np.array(numeric_markers).astype(np.result_type(part, np.float32))), np.nan, part)
            for part in parts
        ]
        value = parts[0] if len(parts) == 1 else parts[0] + 1j * parts[1]
        values.append(value.astype(np.result_type(value, np.float64)))
        all_rows.append(rows.astype(np.int32))
        if time is not None and dates:
            dates.add(cells[time], rows)
        elif time is not None:
            times.append(as_numbers(cells[time], rows, table.label(time), table.decimal, []))
            if not np.isfinite(times[-1]).all():
                raise ValueError(f"row {rows[~np.isfinite(times[-1])][0]} has no time. Mend or delete it.")
    if conditions and not sum(map(len, values)):
        index = next(iter(conditions))
        seen = list(dict.fromkeys(map(str, table.head[index])))[:8]
        raise ValueError(f"trace.where matches no row. In {table.label(index)}, the first rows hold {seen}.")
    stamps = dates.nanoseconds() if dates else np.concatenate(times) if times else None
    return np.concatenate(all_rows), stamps, np.concatenate(values)


def _check_values(values: np.ndarray, rows: np.ndarray, table: Table, unit: str, options: ReadOptions) -> None:
    """Refuse what would pass for a measurement and is none."""
    if unit == "gain":
        return
    present = values[np.isfinite(values)]
    low, high = present[:-1].min(), present[:-1].max()
    if table.ends_openly and not low - (high - low) / 2 <= present[-1] <= high + (high - low) / 2:
        raise ValueError(
            f"it seems cut off in row {rows[-1]}, at the value {present[-1]:g}. Delete that row, or end it."
        )
    if unit != "db" and present.min() < 0 and options.missing is not None:
        raise ValueError(
            f"row {rows[np.nanargmin(values)]} is negative, which {_UNIT_NAMES[unit]} cannot be. Check trace.unit."
        )
    if options.missing is not None:
        return
    for extreme, side in ((present.min(), 1), (present.max(), -1)):
        rest = present[present != extreme]
        count = len(present) - len(rest)
        if unit == "db":
            nearest = np.unique(side * rest[:1_000_000])[:2]
            # A deep fade that the receiver holds stands apart too, but seldom on a round number.
            gap = 2.5 if extreme % 10 == 0 or abs(extreme) in _USUAL_MARKERS else 10
            apart = len(nearest) == 2 and nearest[0] - side * extreme > max(gap, 2.5 * (nearest[1] - nearest[0]))
            suspect = (count >= 3 and apart) or abs(extreme) > 400
        else:
            suspect = extreme < 0 or (extreme == 0 and count > 0.01 * len(present))
        if suspect:
            raise ValueError(
                f"{count:,} values, from row {rows[(values == extreme).argmax()]} on, are exactly {extreme:g} "
                f"and stand apart. If that marks no measurement, set trace.missing={extreme:g}; if not, "
                "'trace.missing=[]'."
            )


def _link_column(table: Table, time: int) -> int | None:
    """Return a column that tells apart the rows which share a time."""
    stamps = table.head[time].astype(str)
    for index, cells in enumerate(table.head):
        labels = cells.astype(str)
        if (
            index != time
            and 1 < len(set(labels)) <= 64
            and len(set(zip(stamps, labels, strict=True))) > 0.95 * len(stamps)
        ):
            return index
    return None


def _timed(
    table: Table, options: ReadOptions, time: int | None, times: Any, power: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, float, Irregularities, str]:
    """Return the power on even slots, the rate, what was irregular, and where the rate came from."""
    stated = table.sample_rate if options.sample_rate is None else options.sample_rate
    rate = None if stated is None else checks.real("trace.sample_rate", stated, above=0)
    source = "stated in the file" if options.sample_rate is None else "from trace.sample_rate"
    if time is None:
        if rate is None:
            raise ValueError("it has no time column. Set trace.sample_rate, in Hz.")
        return power, rate, Irregularities(), source
    label = table.label(time)
    unit = (
        ("ns", "as dates")
        if options.time_format or is_dates(table.head[time])
        else roles.time_unit(times, table.names[time], options)
    )
    if rate is None and unit is None:
        raise ValueError(
            f"the unit of time in {label} is not known. Set trace.time_unit to s, ms, us or ns, or trace.sample_rate."
        )
    power, slot, found = on_even_slots(times, power, rows)
    if unit is None or (rate is not None and unit[1].startswith("assumed")):
        return power, rate or math.nan, found, f"{source}, with the order and gaps of {label}"
    measured = float(f"{1 / (slot * TIME_UNITS[unit[0]]):.9g}")
    if rate is not None and abs(measured / rate - 1) > 0.05:
        raise ValueError(
            f"{label} gives {measured:.4g} Hz, not the {rate:g} Hz {source}. Drop one, or set trace.time_column=none."
        )
    return power, rate or measured, found, f"from {label} ({'dates' if unit[1] == 'as dates' else ' '.join(unit)})"


def _check_one_link(table: Table, options: ReadOptions, time: int, times: np.ndarray) -> None:
    if (share := repeated_share(times)) <= 0.2:
        return
    link = None if options.where else _link_column(table, time)
    example = "COLUMN:VALUE" if link is None else repr(f"{table.names[link] or link}:{table.head[link][0]}")
    raise ValueError(
        f"{share:.0%} of the times in {table.label(time)} repeat. If it holds several links, pick one with "
        f"trace.where={example}; if the clock is coarse, set trace.time_column=none and trace.sample_rate."
    )


def _without_shadowing(power: np.ndarray, samples: int) -> np.ndarray:
    """Divide by the mean over a sliding window, and keep the overall level."""
    if not 10 <= samples <= len(power):
        raise ValueError(f"trace.shadow_window is {samples:,} samples, and must be from 10 to {len(power):,}.")
    present, level, window = np.isfinite(power), np.nanmean(power), np.ones(samples)
    sums, counts = (
        oaconvolve(part, window, "same") for part in (np.where(present, power / level, 0), present.astype(float))
    )
    return power * counts / sums.clip(min=1e-12)


def _read(table: Table, options: ReadOptions, default_unit: str | None) -> Trace:
    if len(table.head[0]) < 3:
        raise ValueError(f"it is too short, with {len(table.head[0])} rows. At least {MIN_SAMPLES} samples are needed.")
    time = roles.time_column(table, options)
    columns = roles.value_columns(table, options, time)
    label = " and ".join(map(table.label, columns))
    rows, times, values = _load(table, options, time, columns)
    values[~np.isfinite(values)] = np.nan
    present = values[np.isfinite(values)]
    if len(present) < MIN_SAMPLES:
        raise ValueError(f"it is too short, with {len(present)} measured values. At least {MIN_SAMPLES} are needed.")
    if (present == present[0]).all():
        raise ValueError(f"{label} is constant at {present[0]:g}, so it has no fades. Check trace.column.")
    if time is not None:
        _check_one_link(table, options, time, times)
    unit = roles.value_unit(present, table.names[columns[0]], label, options, default_unit)
    _check_values(values, rows, table, unit, options)
    missing = len(values) - len(present)
    with np.errstate(over="ignore"):
        power = 10 ** (values / 10) if unit == "db" else values if unit == "power" else abs(values) ** 2
    del values, present
    if not 1e-50 <= np.nanmean(power) <= 1e50:
        raise ValueError(
            f"as {_UNIT_NAMES[unit]}, {label} has a mean power of {np.nanmean(power):g}. Check trace.unit."
        )
    if np.nanstd(power) < 1e-6 * np.nanmean(power):
        raise ValueError(f"the power in {label} is constant, so it has no fades. Check trace.column.")
    power, rate, found, source = _timed(table, options, time, times, power, rows)
    found = replace(found, missing_values=missing)
    pairs = np.isfinite(power[1:]) & np.isfinite(power[:-1])
    if pairs.sum() < MIN_SAMPLES - 1:
        raise ValueError(
            f"it is too short, with {pairs.sum()} samples that follow another. Check trace.missing and the times."
        )
    held = float((power[1:] == power[:-1]).sum() / pairs.sum())
    levels = np.unique(power[power > 0][:200_000])
    step = float(np.median(np.diff(10 * np.log10(levels)))) if len(levels) > 1 else math.inf
    notes = [f"Took {label} as {_UNIT_NAMES[unit]}: {len(rows):,} samples at {rate:.6g} Hz, {source}.", *table.notes]
    notes.append(f"Found {found}.")
    if options.shadow_window is not None:
        power = _without_shadowing(
            power, round(checks.real("trace.shadow_window", options.shadow_window, above=0) * rate)
        )
        notes.append(f"Shadowing is divided out by the mean over {options.shadow_window:g} s.")
    return Trace(power, rate, found, held, step, options.shadow_window, tuple(notes))


def read_trace(source: Any, sample_rate: float | None = None, **options: Any) -> Trace:
    """Read a recording from delimited text, .npy, .npz, .mat or SigMF, or take it from an array or a tensor.

    An array of numbers that are never negative is a linear power, unless `unit` says otherwise. The other keyword
    arguments are the fields of `ReadOptions`; messages name them as the command line does, as in trace.column.
    """
    for name in options:
        checks.choice("a keyword", name, [field.name for field in fields(ReadOptions)])
    settings = ReadOptions(sample_rate, **options)
    is_file = isinstance(source, str | os.PathLike)
    try:
        if is_file:
            return _read(open_table(Path(source).expanduser(), settings), settings, None)
        array = source.detach().cpu().resolve_conj().numpy() if hasattr(source, "detach") else np.asarray(source)
        return _read(array_table({"": array}), settings, "power")
    except OSError as error:
        raise ValueError(f"{source} cannot be read: {error.strerror}. Check trace.path.") from None
    except ValueError as error:
        raise ValueError(f"{source if is_file else 'The array'}: {error}") from None
