"""Cells as numbers and as times."""

import warnings
from typing import Any

import numpy as np

from torchfade.traces.options import reader
from torchfade.traces.reading.table import MISSING_WORDS


def _refuse(label: str, cells: np.ndarray, rows: np.ndarray, bad: np.ndarray, kind: str, remedy: str) -> None:
    if bad.any():
        first = int(bad.argmax())
        raise ValueError(
            f"row {rows[first]} of {label} holds {str(cells[first])[:40]!r}, which is not {kind}. {remedy}"
        )


def _text(cells: np.ndarray, markers: list[Any]) -> tuple[Any, np.ndarray]:
    """Return the cells as trimmed text, and which of them are missing."""
    text = reader("pandas").Series(cells, dtype=object).fillna("").astype(str).str.strip()
    return text, text.str.lower().isin(MISSING_WORDS | {str(marker).lower() for marker in markers}).to_numpy()


def _complex(cell: str) -> complex:
    try:
        return complex(cell.replace(" ", "").lower().replace("i", "j"))
    except ValueError:
        return complex("nan")


def as_numbers(cells: np.ndarray, rows: np.ndarray, label: str, decimal: str, markers: list[Any]) -> np.ndarray:
    """Return real or complex numbers, with NaN for a missing cell. Any other text is an error."""
    if cells.dtype.kind in "fiuc":
        return cells
    text, missing = _text(cells, markers)
    plain = text.str.replace(decimal, ".", regex=False).mask(missing)
    numbers = reader("pandas").to_numeric(plain, errors="coerce").to_numpy()
    if (np.isnan(numbers) & ~missing).any() and plain.str.contains(r"\d[ij]\)?$", case=False, na=False).any():
        numbers = np.array([_complex(str(cell)) for cell in plain])
    _refuse(label, cells, rows, np.isnan(numbers) & ~missing, "a number", "Mend it, or list it in trace.missing.")
    return numbers


def is_numeric(cells: np.ndarray, decimal: str) -> bool:
    """Say whether most cells that are not missing are numbers."""
    if cells.dtype.kind in "fiucMm":
        return cells.dtype.kind in "fiuc" and bool((cells == cells).any())
    text, missing = _text(cells[:300], [])
    found = [not np.isnan(_complex(cell.replace(decimal, "."))) for cell in text[~missing]]
    return sum(found) > len(found) / 2


def is_dates(cells: np.ndarray) -> bool:
    if cells.dtype.kind in "fiucMm":
        return cells.dtype.kind in "Mm"
    return bool(_text(cells[:300], [])[0].str.match(r"(.*\d[T ])?\d{1,2}:\d\d|\d{4}-\d\d-\d\d$").mean() > 0.5)


class Dates:
    """Turns dates into nanoseconds, chunk by chunk, under each reading of the first date that still fits."""

    def __init__(self, head: np.ndarray, label: str, time_format: str | None) -> None:
        self.label, first = label, next((str(cell).strip() for cell in head if cell == cell), "")
        self.readings: dict[str, list[np.ndarray]] = {name: [] for name in self._formats(first, time_format, head)}

    @staticmethod
    def _formats(first: str, given: str | None, head: np.ndarray) -> list[str]:
        if given or head.dtype.kind in "Mm":
            return [given or "native"]
        if first[:4].isdigit() and first[4:5] == "-":
            return ["ISO8601"]
        if ":" in first[:3]:
            return ["clock"]
        guess = reader("pandas.tseries.api").guess_datetime_format
        with warnings.catch_warnings(action="ignore"):
            guesses = {guess(first, dayfirst=order and not first[:4].isdigit()) for order in (False, True)}
        return sorted(each for each in guesses if each) or ["ISO8601"]

    @staticmethod
    def _parse(cells: np.ndarray, reading: str) -> np.ndarray:
        if reading == "native":
            return cells.astype(f"{cells.dtype.kind}8[ns]")
        pandas = reader("pandas")
        text = _text(cells, [])[0].str.replace(r"(?<=:\d\d),", ".", regex=True)
        if reading == "clock":
            return pandas.to_timedelta(text, errors="coerce").to_numpy().astype("m8[ns]")
        dates = pandas.to_datetime(text, format=reading, errors="coerce", utc=True)
        # A whole second is often written without its fraction.
        other = reading.replace(".%f", "") if ".%f" in reading else reading.replace("%S", "%S.%f")
        if other != reading and dates.isna().any():
            dates = dates.astype("M8[ns, UTC]").fillna(
                pandas.to_datetime(text, format=other, errors="coerce", utc=True)
            )
        return dates.dt.tz_localize(None).to_numpy().astype("M8[ns]")

    def add(self, cells: np.ndarray, rows: np.ndarray) -> None:
        for reading in list(self.readings):
            parsed = self._parse(cells, reading)
            if np.isnat(parsed).any() and len(self.readings) > 1:
                del self.readings[reading]
                continue
            _refuse(self.label, cells, rows, np.isnat(parsed), "a time", "Mend it, or set trace.time_format.")
            self.readings[reading].append(parsed.view(np.int64))

    def nanoseconds(self) -> np.ndarray:
        first, *others = (np.concatenate(parts) for parts in self.readings.values())
        if any(not np.array_equal(np.diff(first), np.diff(other)) for other in others):
            raise ValueError(f"{self.label} fits both {' and '.join(map(repr, self.readings))}. Set trace.time_format.")
        return first
