"""The rows of one link, and their values as powers."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torchfade.support.tracking import watched
from torchfade.traces.columns.clock import Clock
from torchfade.traces.columns.labels import Labels
from torchfade.traces.columns.markers import check_markers
from torchfade.traces.columns.roles import find_column
from torchfade.traces.formats.numbers import as_numbers
from torchfade.traces.formats.table import Table
from torchfade.traces.options import ReadOptions, as_list, listing

UNIT_NAMES = {
    "db": "power in dB",
    "power": "linear power",
    "envelope": "an envelope",
    "gain": "a complex gain",
    "loss": "a loss in dB, which rises in a fade",
}
_SIGNS = {"db": 1, "loss": -1}  # Of the units that are in dB.


class Rows(NamedTuple):
    numbers: np.ndarray
    values: np.ndarray


def _matches(cells: np.ndarray, wanted: str) -> np.ndarray:
    if cells.dtype.kind not in "fiu":
        text = np.char.strip(cells.astype(str))
        return text == wanted if (text == wanted).any() else np.char.lower(text) == wanted.lower()
    try:
        return cells == float(wanted.replace(",", "."))
    except ValueError:
        return np.zeros(len(cells), dtype=bool)


def link_rows(
    table: Table, options: ReadOptions, columns: np.ndarray, clock: Clock | None, labels: Labels | None
) -> Iterator[Rows]:
    """Yield the rows that `where` picks, in chunks, with NaN for a missing value. `clock` and `labels` see them too.

    `columns` is [..., 1], or [..., 2] for I and Q, and the values are [rows, ...].
    """
    wanted = [(name, value) for name, value in options.conditions() if str(name).lower() not in table.picked]
    conditions = {find_column(table, name, "trace.where"): value for name, value in wanted}
    markers, count = as_list(options.missing), 0
    numeric_markers = np.array([marker for marker in markers if not isinstance(marker, str)])
    for rows, cells in watched(table.chunks()):
        for index, value in conditions.items():
            keep = _matches(cells[index], value)
            rows, cells = rows[keep], [column[keep] for column in cells]
        if clock and len(rows) and not (keep := clock.add(cells, rows)).all():
            rows, cells = rows[keep], [column[keep] for column in cells]
        if not len(rows):
            continue
        if labels:
            labels.add(cells)
        parts = [as_numbers(cells[i], rows, table.label(i), table.decimal, markers) for i in columns.ravel()]
        if len(numeric_markers):
            parts = [
                np.where(np.isin(part, numeric_markers.astype(np.result_type(part, np.float32))), np.nan, part)
                for part in parts
            ]
        values = (parts[0] if len(parts) == 1 else np.array(parts).T).reshape(-1, *columns.shape)
        values = values[..., 0] if columns.shape[-1] == 1 else values[..., 0] + 1j * values[..., 1]
        values = values.astype(np.result_type(values, np.float64))
        values[~np.isfinite(values)] = np.nan
        count += len(rows)
        yield Rows(rows, values)
    if not count and conditions:
        index = next(iter(conditions))
        seen = listing(list(dict.fromkeys(map(str, table.head[index]))))
        raise ValueError(f"trace.where matches no row. In {table.label(index)}, the first rows hold {seen}.")
    if not count:
        raise ValueError("no row has both a time and a value. Check trace.time_column.")


def as_power(values: np.ndarray, unit: str) -> np.ndarray:
    if unit in _SIGNS:
        return 10 ** (values / (10 * _SIGNS[unit]))
    return values if unit == "power" else values.real**2 + values.imag**2


def as_level(values: np.ndarray, unit: str | None) -> np.ndarray:
    """Return the rows' levels in dB, or if their unit is not known as they are."""
    if unit in _SIGNS and values.ndim == 1 or unit is None:
        return abs(values) if np.iscomplexobj(values) else values
    power = as_power(values, unit).reshape(len(values), -1).mean(1)
    return 10 * np.log10(power.clip(min=1e-6 * np.nanmean(power)))


def check_values(values: np.ndarray, rows: np.ndarray, table: Table, unit: str, options: ReadOptions) -> None:
    """Refuse what would pass for a measurement and is none."""
    if unit == "gain":
        return
    present = values[np.isfinite(values)]
    low, high = present[:-1].min(), present[:-1].max()
    if table.ends_openly and not low - (high - low) / 2 <= present[-1] <= high + (high - low) / 2:
        raise ValueError(
            f"it seems cut off in row {rows[-1]}, at the value {present[-1]:g}. Delete that row, or end it."
        )
    if unit not in _SIGNS and present.min() < 0 and options.missing is not None:
        raise ValueError(
            f"row {rows[np.nanargmin(values)]} is negative, which {UNIT_NAMES[unit]} cannot be. Check trace.unit."
        )
    check_markers(values, rows, _SIGNS.get(unit), options.missing)
