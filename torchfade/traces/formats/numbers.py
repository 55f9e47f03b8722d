"""Cells as numbers."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from torchfade.traces.formats.table import CELL_UNIT, MISSING_WORDS, Chunk, Table
from torchfade.traces.options import reader

_BRACKETS = re.compile(r"[(\[].*")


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


def _tidy(text: Any) -> Any:
    """Return numbers with full-width digits, or with the minus sign behind them, in their usual spelling."""
    return text.str.normalize("NFKC").str.replace(r"^([\d.,]+)-$", r"-\1", regex=True)


def _shared_unit(cells: np.ndarray) -> str | None:
    if cells.dtype.kind not in "OU":
        return None
    found = [re.fullmatch(rf"[-+\d.,eE]*\d ?({CELL_UNIT})", str(cell).strip()) for cell in cells[:300]]
    units = {match[1] for match in found if match}
    return units.pop() if len(units) == 1 and sum(map(bool, found)) > len(found) / 2 else None


def with_units_in_names(table: Table) -> Table:
    """Move a unit that a column's cells carry, as in "-71 dBm", to its name. Another unit stays, and is refused."""
    units = {index: unit for index, cells in enumerate(table.head[:300]) if (unit := _shared_unit(cells))}
    if not units:
        return table

    def bare(columns: list[np.ndarray]) -> list[np.ndarray]:
        return [
            as_text(cells, [])[0].str.replace(rf"(?<=\d) ?{units[index]}$", "", regex=True).to_numpy(object)
            if index in units
            else cells
            for index, cells in enumerate(columns)
        ]

    def chunks() -> Iterator[Chunk]:
        return ((rows, bare(columns)) for rows, columns in table.chunks())

    # The cells' unit takes the place of one in the header.
    names = [
        f"{_BRACKETS.sub('', name).strip()} ({units[index]})".strip() if index in units else name
        for index, name in enumerate(table.names)
    ]
    return replace(table, names=names, head=bare(table.head), chunks=chunks)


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
    if (np.isnan(numbers) & ~missing).any():
        numbers = reader("pandas").to_numeric(_tidy(plain), errors="coerce").to_numpy()
    if (np.isnan(numbers) & ~missing).any() and plain.str.contains(r"\d[ij]\)?$", case=False, na=False).any():
        numbers = np.array([_complex(str(cell)) for cell in plain])
    refuse(label, cells, rows, np.isnan(numbers) & ~missing, "a number", "Mend it, or list it in trace.missing.")
    return numbers


def is_numeric(cells: np.ndarray, decimal: str) -> bool:
    """Say whether most cells that are not missing are numbers."""
    if cells.dtype.kind in "fiucMm":
        return cells.dtype.kind in "fiuc" and bool((cells == cells).any())
    text, missing = as_text(cells[:300], [])
    found = [not np.isnan(_complex(cell.replace(decimal, "."))) for cell in _tidy(text[~missing])]
    return sum(found) > len(found) / 2
