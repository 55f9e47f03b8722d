"""Dates and times of day, in the spellings that loggers use."""

import contextlib
import datetime
import itertools
import re
from typing import Any

import numpy as np

from torchfade.support.warning import filtered
from torchfade.traces.formats.numbers import as_text, refuse
from torchfade.traces.options import reader

_DAY = r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d\d(?:\d\d)?"
_DAY += r"|\d\d?\.?[ -][A-Za-z]{3,9}[ -]\d{2,4}|[A-Za-z]{3,9} \d\d?,? \d{4}"
_TIME = r"\d{1,3}:\d\d(?::\d\d)?(?:[.,]\d+)?(?: ?[A-Za-z]{1,5})?(?: ?[+-]\d\d:?(?:\d\d)?)?(?: \d{4})?"
_DATE_OR_TIME = rf"(?:.*\d,?[Tt ]+)?{_TIME}|{_DAY}"
_RESPELLINGS = (
    (r"^(\d{4})(\d\d)(\d\d)[T_ -](\d\d)(\d\d)(\d\d)", r"\1-\2-\3 \4:\5:\6"),
    (r"(?<=\d)[_ T](\d\d?)[.:-](\d\d)[.-](\d\d)", r" \1:\2:\3"),
    (r"(?<=\d)[_t](?=\d\d?:)", " "),
    (r"^(\d{4})[./](\d\d?)[./](\d\d?)", r"\1-\2-\3"),
    (r"(?<=:\d\d),(?=\d)", "."),
    (r"(?<=\d)z$", "Z"),
)


def _spelt(cells: np.ndarray) -> Any:
    """Return the cells as text that pandas reads, and empty where they are missing."""
    text, missing = as_text(cells, [])
    text = text.mask(missing, "")
    for pattern, plain in _RESPELLINGS:
        if any(re.search(pattern, cell) for cell in text[:300]):
            text = text.str.replace(re.compile(pattern), plain, regex=True)
    return text


def is_days(cells: np.ndarray) -> bool:
    """Say whether the cells are dates with no time of day."""
    if cells.dtype.kind == "M":
        return bool((cells == cells.astype("M8[D]"))[~np.isnat(cells)].all())
    return (
        cells.dtype.kind in "OU"
        and _spelt(cells[:300]).str.fullmatch(rf"(?:{_DAY})(?:[ T]00:00(?::00[.0]*)?)?").mean() > 0.9
    )


def is_time_of_day(cells: np.ndarray) -> bool:
    return cells.dtype.kind == "m" or (
        cells.dtype.kind in "OU" and _spelt(cells[:300]).str.fullmatch(_TIME).mean() > 0.5
    )


def is_dates(cells: np.ndarray) -> bool:
    if cells.dtype.kind in "fiucMm":
        return cells.dtype.kind in "Mm"
    return bool(_spelt(cells[:300]).str.fullmatch(_DATE_OR_TIME).mean() > 0.5)


def _tried_formats(first: str) -> list[str]:
    days = [
        order.replace("/", mark) + year
        for order in ("%d/%m/", "%m/%d/", "%d/%b/")
        for mark in "/.- "
        for year in ("%y", "%Y")
    ]
    hours = [
        "",
        *(
            f" {hour}:%M{seconds}{half}"
            for hour, half in (("%H", ""), ("%I", " %p"), ("%I", "%p"))
            for seconds in ("", ":%S", ":%S.%f")
        ),
    ]
    found = []
    for day, hour in itertools.product([*days, "%Y-%m-%d", "%b %d, %Y", "%B %d, %Y", "%d %B %Y"], hours):
        with contextlib.suppress(ValueError):
            datetime.datetime.strptime(first, day + hour)
            found.append(day + hour)
    return found


class Dates:
    """Turns dates into nanoseconds, chunk by chunk, under each reading of the first date that still fits."""

    def __init__(self, head: np.ndarray, label: str, time_format: str | None) -> None:
        spelt = [] if head.dtype.kind in "Mm" else as_text(head[:300], [])[0] if time_format else _spelt(head[:300])
        self.label, self.given, first = label, time_format, next(filter(None, spelt), "")
        self.readings: dict[str, list[np.ndarray]] = {name: [] for name in self._formats(first, time_format, head)}

    @staticmethod
    def _formats(first: str, given: str | None, head: np.ndarray) -> list[str]:
        if given or head.dtype.kind in "Mm":
            return [given or "native"]
        if re.match(r"\d{4}-\d\d-\d\d(?!.*[ap]m)", first, re.I):
            return ["ISO8601"]
        if re.fullmatch(r"\d+:[\d:]+(\.\d+)? ?[ap]m", first, re.I):
            return [f"%I:%M{':%S' * (first.count(':') > 1)}{' ' * (' ' in first)}%p"]
        if ":" in first[:4]:
            return ["clock"]
        guess = reader("pandas.tseries.api").guess_datetime_format
        with filtered():
            guesses = {guess(first, dayfirst=order and not first[:4].isdigit()) for order in (False, True)}
        # pandas guesses no year of two digits, and no morning that is written 12 or in lower case.
        if not any(guesses) or re.search("[ap]m$", first, re.I):
            return _tried_formats(first) or ["ISO8601"]
        return sorted(each for each in guesses if each)

    def _parse(self, cells: np.ndarray, reading: str) -> np.ndarray:
        if reading == "native":
            return cells.astype(f"{cells.dtype.kind}8[ns]")
        pandas = reader("pandas")
        text = as_text(cells, [])[0].str.replace(r"(?<=:\d\d),", ".", regex=True) if self.given else _spelt(cells)
        if reading == "clock":
            # Spreadsheets write minutes and seconds as 07:29.5, and hours and minutes as 07:29.
            short = text.str.count(":") == 1
            text = text.mask(short & text.str.contains(".", regex=False), "00:" + text).mask(
                short & ~text.str.contains(".", regex=False), text + ":00"
            )
            return pandas.to_timedelta(text, errors="coerce").to_numpy().astype("m8[ns]")
        dates = pandas.to_datetime(text, format=reading, errors="coerce", utc=True)
        # A whole second is often written without its fraction.
        other = reading.replace(".%f", "") if ".%f" in reading else reading.replace("%S", "%S.%f")
        if other != reading and dates.isna().any():
            dates = dates.astype("M8[ns, UTC]").fillna(
                pandas.to_datetime(text, format=other, errors="coerce", utc=True)
            )
        return dates.dt.tz_localize(None).to_numpy().astype("M8[ns]")

    @staticmethod
    def blank(cells: np.ndarray) -> np.ndarray:
        return np.isnat(cells) if cells.dtype.kind in "Mm" else as_text(cells, [])[1]

    def add(self, cells: np.ndarray, rows: np.ndarray) -> None:
        for reading in list(self.readings):
            try:
                parsed = self._parse(cells, reading)
            except (re.error, OverflowError):
                parsed = np.full(len(cells), np.datetime64("NaT", "ns"))
            if np.isnat(parsed).any() and len(self.readings) > 1:
                del self.readings[reading]
                continue
            refuse(self.label, cells, rows, np.isnat(parsed), "a time", "Mend it, or set trace.time_format.")
            self.readings[reading].append(parsed.view(np.int64))

    def nanoseconds(self) -> np.ndarray:
        first, *others = (np.concatenate(parts) for parts in self.readings.values())
        if any(not np.array_equal(np.diff(first), np.diff(other)) for other in others):
            raise ValueError(f"{self.label} fits both {' and '.join(map(repr, self.readings))}. Set trace.time_format.")
        return first
