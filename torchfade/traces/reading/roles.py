"""Which column is what, and in which unit. Where there is real doubt, the error names the key that settles it."""

import re
from typing import Any

import numpy as np

from torchfade import checks
from torchfade.traces.options import TIME_UNITS, UNITS, ReadOptions
from torchfade.traces.reading.cells import is_dates, is_numeric
from torchfade.traces.reading.table import Table

_TIME = {"t", "ts", "time", "times", "timestamp", "timestamps", "systime", "datetime", "date", "epoch"}
_TIME |= {"elapsed", "zeit"}
_COUNTER = {"index", "idx", "n", "sample", "samples", "row", "id", "seq", "unnamed"}
_LOG_POWER = {"rssi", "rsrp", "rss", "rsl", "rscp", "dbm", "dbw"}
_POWER = {"power", "pwr", "mw", "w", "watt", "watts"}
_ENVELOPE = {"envelope", "amplitude", "amp", "magnitude", "mag", "abs"}
_DECIBEL = {"db", "dbfs", "decibel", "decibels"}
_PAIRS = (("i", "q"), ("re", "im"), ("real", "imag"), ("real", "imaginary"), ("inphase", "quadrature"))
_TIME_WORDS = {
    "s": {"s", "sec", "secs", "second", "seconds"},
    "ms": {"ms", "msec", "millis", "millisecond", "milliseconds"},
    "us": {"us", "usec", "micros", "microsecond", "microseconds"},
    "ns": {"ns", "nsec", "nanos", "nanosecond", "nanoseconds"},
}


def words(name: str) -> list[str]:
    """Split a name at punctuation and at camelCase, in lower case."""
    # Upper-casing turns the micro sign into a Greek mu, and a wrong code page puts a stray letter before it.
    name = re.sub("(?i)db", "db", re.sub("Â?[µμΜ]", "u", name))
    name = re.sub(r"(?i)(?<![a-z])([mun][sw]|dbm)(?![a-z])", lambda unit: unit[0].lower(), name)
    return re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower())


def find_column(table: Table, wanted: Any, key: str) -> int:
    """Return the column given by its name (in any case, with or without its unit) or by its number from 0."""
    text = str(wanted).strip()
    bare = [re.sub(r"\s*[(\[].*", "", name).casefold() for name in table.names]
    for matches in (
        [name == text for name in table.names],
        [text.casefold() in (name.casefold(), short) for name, short in zip(table.names, bare, strict=True)],
    ):
        if sum(matches) == 1 and not isinstance(wanted, int):
            return matches.index(True)
    if text.isdigit() and int(text) < len(table.names):
        return int(text)
    raise ValueError(
        f"{key}={text!r} matches no single column. Give a number from 0, or one of {_listed(table, None)}."
    )


def _listed(table: Table, indices: list[int] | None) -> str:
    return ", ".join(table.label(index).removeprefix("column ") for index in (indices or range(len(table.names)))[:12])


def _rises(cells: np.ndarray) -> bool:
    return cells.dtype.kind in "fiu" and len(cells) > 2 and (cells[1:] > cells[:-1]).mean() > 0.95


def time_column(table: Table, options: ReadOptions) -> int | None:
    if str(options.time_column).lower() == "none" and options.time_column is not None:
        return None
    if options.time_column is not None:
        return find_column(table, options.time_column, "trace.time_column")
    if len(table.names) == 1:
        return None
    dated = [index for index, cells in enumerate(table.head) if is_dates(cells)]
    named = [index for index, name in enumerate(table.names) if (_TIME | {"seconds"}) & set(words(name))]
    # A column of days beside one of clock times does not change from row to row.
    moving = [index for index in named + dated if (table.head[index] != table.head[index][0]).any()]
    rising = [i for i, cells in enumerate(table.head) if _rises(cells) and not _COUNTER & set(words(table.names[i]))]
    return next(iter(moving + rising), None)


def value_columns(table: Table, options: ReadOptions, time: int | None) -> list[int]:
    """Return the one column of values, or those of I and Q."""
    if options.column is not None:
        wanted = options.column if isinstance(options.column, list | tuple) else [options.column]
        if len(wanted) not in (1, 2):
            raise ValueError("trace.column must be one column, or the two of I and Q.")
        return [find_column(table, each, "trace.column") for each in wanted]
    numeric = [i for i, cells in enumerate(table.head) if i != time and is_numeric(cells, table.decimal)]
    if not numeric and len(table.names) == 1 + (time is not None):
        # The first rows may all be missing.
        numeric = [index for index in range(len(table.names)) if index != time]
    named = {index: set(words(table.names[index])) for index in numeric}
    for pair in _PAIRS:
        first, second = ([index for index in numeric if part in named[index]] for part in pair)
        if len(first) == len(second) == 1 and first != second:
            return first + second
    others = [
        index
        for index in numeric
        if len(numeric) == 1 or not (named[index] & (_COUNTER | _TIME) or _rises(table.head[index]))
    ]
    tiers = (
        [index for index in others if table.head[index].dtype.kind == "c"],
        [index for index in others if named[index] & (_LOG_POWER | _POWER | _ENVELOPE | {"gain", "level", "signal"})],
        [index for index in others if named[index] & (_DECIBEL | {"snr", "sinr"})],
        others,
    )
    candidates = next((tier for tier in tiers if tier), [])
    if len(candidates) == 1:
        return candidates
    if len(candidates) == 2 and options.unit == "gain":
        return candidates
    hint = " If the comma is a decimal mark, set trace.decimal=comma." if table.names == ["", ""] else ""
    raise ValueError(
        f"the values could be in any of {_listed(table, candidates)}. Set trace.column to one, or to [I,Q].{hint}"
    )


def value_unit(values: np.ndarray, name: str, label: str, options: ReadOptions, default: str | None) -> str:
    """Return "db", "power", "envelope" or "gain" for values, none of which is missing."""
    given = options.unit and checks.choice("trace.unit", str(options.unit).lower(), UNITS).removesuffix("m")
    if np.iscomplexobj(values) != (given == "gain") and given:
        raise ValueError(
            f"trace.unit={options.unit} does not fit {label}: a gain is complex, or two columns, and nothing else is."
        )
    if given or np.iscomplexobj(values):
        return given or "gain"
    named = set(words(name))
    if named & (_DECIBEL | {"dbm", "dbw"}):
        return "db"
    if named & {"mw", "w", "watt", "watts"} or ("linear" in named and named & _POWER):
        return "power"
    if named & _LOG_POWER and "linear" not in named:
        return "db"
    # No power or envelope is negative, though one component of a gain is, about a mean of 0.
    if (values < 0).mean() > 0.01:
        if named & _POWER or values.mean() < -0.2 * values.std():
            return "db"
    elif unit := "envelope" if named & _ENVELOPE else "power" if named & _POWER else default:
        return unit
    raise ValueError(f"{label} could be in dB, a linear power or an envelope. Set trace.unit to db, power or envelope.")


def time_unit(times: np.ndarray, name: str, options: ReadOptions) -> tuple[str, str] | None:
    """Return the unit of numeric times and how it is known, or None if it is not."""
    if options.time_unit:
        return checks.choice("trace.time_unit", "".join(words(str(options.time_unit))), TIME_UNITS), "as given"
    named = set(words(name))
    for unit, spellings in _TIME_WORDS.items():
        if named & spellings:
            return unit, "by its name"
    for unit, seconds in TIME_UNITS.items():
        if 1.2e9 < float(times[0]) * seconds < 2.2e9 and (unit != "s" or np.median(np.diff(times[:1000])) < 50):
            return unit, "by its size, as Unix time"
    other_unit = re.search(r"[(\[]", name) or named & {"min", "minutes", "h", "hours", "day", "days"}
    spreadsheet_days = 30_000 < times[0] < 60_000
    if (times != np.round(times)).any() and not other_unit and not spreadsheet_days:
        return "s", "assumed, as it has fractions; trace.time_unit changes that"
    return None
