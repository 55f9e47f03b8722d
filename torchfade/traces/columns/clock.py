"""Which columns tell the time, and in which unit. A time needs a name or a form that says so."""

import re

import numpy as np

from torchfade.support import checks
from torchfade.traces.columns.dates import Dates, is_dates, is_days, is_time_of_day
from torchfade.traces.columns.roles import COUNTER, TIME, find_column, rises, words
from torchfade.traces.formats.numbers import as_numbers, is_numeric
from torchfade.traces.formats.table import Table
from torchfade.traces.options import TIME_UNITS, ReadOptions, as_list

_UNIT_WORDS = {
    "ns": {"ns", "nsec", "nsecs", "nanos", "nanosec", "nanosecond", "nanoseconds"},
    "us": {"us", "usec", "usecs", "micros", "microsec", "microsecond", "microseconds"},
    "ms": {"ms", "msec", "msecs", "millis", "millisec", "millisecond", "milliseconds"},
    "s": {"s", "sec", "secs", "second", "seconds"},
    "min": {"min", "mins", "minute", "minutes"},
    "h": {"h", "hr", "hour", "hours"},
    "days": {"day", "days", "datenum"},
}
_NO_TIME = COUNTER | {"hz", "khz", "mhz", "ghz", "freq", "frequency", "count", "counter", "step", "bytes", "packet"}
_DATENUMS = (730_000, 745_000)  # MATLAB's serial days, from 1998 to 2039.
_NANOSECONDS_A_DAY = 86400 * 10**9
_PERIODS = (2**16, 86_400, 604_800, 2**24, 86_400_000, 604_800_000, 2**31, 2**32)  # Counters, days and weeks.


def _named_unit(name: str) -> str | None:
    named = set(words(re.sub(r"/\s*s\b", "", name) if re.search(r"\b(m|k?m|rad|deg|\w*bits?)/s", name) else name))
    return next((unit for unit, spellings in _UNIT_WORDS.items() if named & spellings), None)


def _unix_unit(times: np.ndarray) -> str | None:
    for unit in ("s", "ms", "us", "ns"):
        if 1.2e9 < float(times[0]) * TIME_UNITS[unit] < 2.2e9 and (
            unit != "s" or np.median(np.diff(times[:1000])) < 50
        ):
            return unit
    return None


def _numbers(table: Table, index: int) -> np.ndarray:
    """Return the numbers in a column's first rows, leaving out all else."""
    cells = table.head[index]
    if cells.dtype.kind in "OU" and is_numeric(cells, table.decimal):
        plain = (str(cell).strip().replace(table.decimal, ".") for cell in cells)
        cells = np.array([float(cell) for cell in plain if re.fullmatch(r"[+-]?\d+\.?\d*([eE][+-]?\d+)?", cell)])
    return cells[np.isfinite(cells)] if cells.dtype.kind in "fiu" else np.zeros(0)


def _rank(table: Table, index: int) -> int | None:
    """Return how surely a column is the time, 0 for the surest, or None if it is not."""
    name, cells = table.names[index], table.head[index]
    named, numbers = set(words(name)), _numbers(table, index)
    if is_dates(cells):
        return None if (cells == cells[0]).all() else 2 if is_days(cells) else 0 if named & TIME else 1
    only_time = named & TIME and named <= TIME.union(*_UNIT_WORDS.values())
    if len(numbers) < 3 or (numbers == numbers[0]).all():
        return 3 if only_time and not len(numbers) and len({*map(str, cells)}) > 2 else None
    steps = np.diff(numbers.astype(float))
    # Several links may take turns, each with its own clock; a round-trip time just wanders.
    ordered = min((steps < 0).sum(), (steps > 0).sum()) <= 0.2 * np.count_nonzero(steps)
    like_time = named & TIME or any(re.search("time(?!r?steps?$)|stamp", word) for word in named)
    if only_time or (ordered and (like_time or named == {"seconds"})):
        return 0
    if not ordered or named & _NO_TIME:
        return None
    if _named_unit(name) in ("s", "ms", "us", "ns") or _unix_unit(numbers):
        return 1
    nameless = name in table.numbered or re.fullmatch(r"(?i)(col|column|var)?[ _]?\d*", name)
    return 2 if nameless and rises(numbers) else None


def _fraction(table: Table, whole: int) -> list[int]:
    """Return the column that holds the parts of a second, beside one of whole seconds."""
    seconds = _numbers(table, whole)
    if not len(seconds) or (seconds % 1).any() or _named_unit(table.names[whole]) not in ("s", None):
        return []
    for index in (whole + 1, whole - 1):
        if 0 <= index < len(table.names) and (unit := _named_unit(table.names[index])) in ("ms", "us", "ns"):
            parts = _numbers(table, index) * TIME_UNITS[unit]
            if len(parts) == len(seconds) and 0 <= parts.min() < parts.max() < 1:
                # A delay in milliseconds does not keep step with the seconds.
                own = set(words(table.names[index])) <= {*words(table.names[whole]), *_UNIT_WORDS[unit], *TIME, "tv"}
                if own or ((np.diff(seconds) == 0).any() and (np.diff(seconds + parts) >= 0).mean() > 0.98):
                    return [index]
    return []


def _unwrapped(times: np.ndarray, period: int) -> np.ndarray:
    """Return the times with a period added each time that they start again."""
    return times + period * np.append(0, np.diff(times) < -0.8 * period).cumsum()


def _past_overflow(times: np.ndarray) -> np.ndarray:
    """Return the times with a period added wherever they start again just as a counter, a day or a week is full."""
    back = np.flatnonzero(times[1:] < times[:-1])
    if not 0 < len(back) <= len(times) / 20:
        return times
    falls, usual = times[back].astype(float) - times[back + 1], np.median(np.diff(times[:1000].astype(float)))
    for period in _PERIODS:
        # Under a coarse clock the usual step is 0, and a tick is 1.
        near = min(10 * max(usual, 1), period / 10)
        if float(times.max()) - float(times.min()) < period and (falls >= period - near).any():
            return _unwrapped(times.astype(float), period)
    return times


def time_columns(table: Table, options: ReadOptions) -> list[int]:
    """Return no column, the one of times, or two that add up to them: the coarser first."""
    if str(options.time_column).lower() == "none" and options.time_column is not None:
        return []
    given = [find_column(table, each, "trace.time_column") for each in as_list(options.time_column)]
    if len(given) > 2:
        raise ValueError("trace.time_column must be one column, or two that add up: a date and a time of day.")
    if len(given) == 2 or len(table.names) == 1:
        return given
    spare = sorted(set(range(len(table.names))) - set(table.listed))[:300]
    ranks = {index: rank for index in spare if (rank := _rank(table, index)) is not None}
    if not (found := given or sorted(ranks, key=ranks.__getitem__)[:1]):
        return []
    if is_time_of_day(table.head[found[0]]) and not options.time_format:
        return [index for index, cells in enumerate(table.head[:300]) if is_days(cells)][:1] + found
    # Whole seconds may not change within the first rows, which leaves their fraction to be taken for the time.
    before = [found[0] - 1] if found[0] and _fraction(table, found[0] - 1) == found else []
    return before + found if before else found + _fraction(table, found[0])


class Clock:
    """Collects the times of a table's rows, chunk by chunk. A row with no time is left out."""

    def __init__(self, table: Table, options: ReadOptions, columns: list[int]) -> None:
        self.table, self.options, self.columns = table, options, columns
        self.label, self.blank = " and ".join(map(table.label, columns)), 0
        dated = [
            index
            for index in columns
            if options.time_format or is_dates(table.head[index]) or not len(_numbers(table, index))
        ]
        self._dates = {index: Dates(table.head[index], table.label(index), options.time_format) for index in dated}
        self._numbers: dict[int, list[np.ndarray]] = {index: [] for index in columns if index not in dated}

    def add(self, cells: list[np.ndarray], rows: np.ndarray) -> np.ndarray:
        """Return which rows have a time."""
        numbers = {
            i: as_numbers(cells[i], rows, self.table.label(i), self.table.decimal, []).real for i in self._numbers
        }
        blanks = [~np.isfinite(each) for each in numbers.values()] + [
            Dates.blank(cells[index]) for index in self._dates
        ]
        present = ~np.any(blanks, axis=0)
        self.blank += int((~present).sum())
        for index, parts in self._numbers.items():
            parts.append(numbers[index][present])
        for index, dates in self._dates.items():
            dates.add(cells[index][present], rows[present])
        return present

    def times(self) -> tuple[np.ndarray, tuple[str, str] | None]:
        """Return the times, and their unit with how it is known, or None if it is not."""
        parts = {index: dates.nanoseconds() for index, dates in self._dates.items()}
        parts |= {index: np.concatenate(each) for index, each in self._numbers.items()}
        first, *finer = (parts[index] for index in self.columns)
        if not finer:
            if self._dates:
                daily = is_time_of_day(self.table.head[self.columns[0]])
                return _unwrapped(first, _NANOSECONDS_A_DAY) if daily else first, ("ns", "as dates")
            unit = self._unit(first, self.table.names[self.columns[0]])
            # A float's last digit is some microseconds of a serial day.
            return (
                (((first - first[0]) * 86400).round(4), ("s", f"from days, {unit[1]}"))
                if unit and unit[0] == "days"
                else (_past_overflow(first), unit)
            )
        if len(self._dates) == 2:
            return first - first[0] + finer[0] - finer[0][0], ("ns", "as dates")
        unit_name = _named_unit(self.table.names[self.columns[1]]) or "ns"
        whole = (first - first[0]) * (1 if self.columns[0] in self._dates else 1e9)
        return whole + finer[0] * (TIME_UNITS[unit_name] / 1e-9), ("ns", f"as seconds and {unit_name}")

    def _unit(self, times: np.ndarray, name: str) -> tuple[str, str] | None:
        if self.options.time_unit:
            spelt = "".join(words(str(self.options.time_unit)))
            return checks.choice("trace.time_unit", _named_unit(spelt) or spelt, TIME_UNITS), "as given"
        if unit := _named_unit(name):
            return unit, "by its name"
        if unit := _unix_unit(times):
            return unit, "by its size, as Unix time"
        if _DATENUMS[0] < times[0] < _DATENUMS[1] and (times % 1).any():
            # Seconds of that size are written to a microsecond at the finest.
            return (
                ("days", "as MATLAB counts them")
                if abs(times[:1000] * 1e6 - (times[:1000] * 1e6).round()).max() > 0.01
                else None
            )
        spreadsheet_days = 30_000 < times[0] < 60_000
        if (times % 1).any() and not re.search(r"[(\[]", name) and not spreadsheet_days:
            return "s", "assumed, as it has fractions; trace.time_unit changes that"
        return None
