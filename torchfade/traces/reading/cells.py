"""Cells as numbers."""

from typing import Any

import numpy as np

from torchfade.traces.options import reader
from torchfade.traces.reading.table import MISSING_WORDS


def refuse(label: str, cells: np.ndarray, rows: np.ndarray, bad: np.ndarray, kind: str, remedy: str) -> None:
    if bad.any():
        first = int(bad.argmax())
        raise ValueError(
            f"row {rows[first]} of {label} holds {str(cells[first])[:40]!r}, which is not {kind}. {remedy}"
        )


def as_text(cells: np.ndarray, markers: list[Any]) -> tuple[Any, np.ndarray]:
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
    text, missing = as_text(cells, markers)
    plain = text.str.replace(decimal, ".", regex=False).mask(missing)
    numbers = reader("pandas").to_numeric(plain, errors="coerce").to_numpy()
    if (np.isnan(numbers) & ~missing).any() and plain.str.contains(r"\d[ij]\)?$", case=False, na=False).any():
        numbers = np.array([_complex(str(cell)) for cell in plain])
    refuse(label, cells, rows, np.isnan(numbers) & ~missing, "a number", "Mend it, or list it in trace.missing.")
    return numbers


def is_numeric(cells: np.ndarray, decimal: str) -> bool:
    """Say whether most cells that are not missing are numbers."""
    if cells.dtype.kind in "fiucMm":
        return cells.dtype.kind in "fiuc" and bool((cells == cells).any())
    text, missing = as_text(cells[:300], [])
    found = [not np.isnan(_complex(cell.replace(decimal, "."))) for cell in text[~missing]]
    return sum(found) > len(found) / 2
