"""The rows of one link, and their values as powers."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torchfade.traces.columns.clock import Clock
from torchfade.traces.columns.labels import Labels
from torchfade.traces.columns.roles import find_column
from torchfade.traces.formats.numbers import as_numbers
from torchfade.traces.formats.table import Table
from torchfade.traces.options import ReadOptions, as_list

UNIT_NAMES = {
    "db": "power in dB",
    "power": "linear power",
    "envelope": "an envelope",
    "gain": "a complex gain",
    "loss": "a loss in dB, which rises in a fade",
}
_SIGNS = {"db": 1, "loss": -1}  # Of the units that are in dB.
_USUAL_MARKERS = (99, 127, 128, 255)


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
    table: Table, options: ReadOptions, columns: list[int], clock: Clock | None, labels: Labels | None
) -> Iterator[Rows]:
    """Yield the rows that `where` picks, in chunks, with NaN for a missing value. `clock` and `labels` see them too."""
    wanted = [(name, value) for name, value in options.conditions() if str(name).lower() not in table.picked]
    conditions = {find_column(table, name, "trace.where"): value for name, value in wanted}
    markers, count = as_list(options.missing), 0
    numeric_markers = np.array([marker for marker in markers if not isinstance(marker, str)])
    for rows, cells in table.chunks():
        for index, value in conditions.items():
            keep = _matches(cells[index], value)
            rows, cells = rows[keep], [column[keep] for column in cells]
        if clock and len(rows) and not (keep := clock.add(cells, rows)).all():
            rows, cells = rows[keep], [column[keep] for column in cells]
        if not len(rows):
            continue
        if labels:
            labels.add(cells)
        parts = [as_numbers(cells[i], rows, table.label(i), table.decimal, markers) for i in columns]
        if len(numeric_markers):
            parts = [
                np.where(np.isin(part, numeric_markers.astype(np.result_type(part, np.float32))), np.nan, part)
                for part in parts
            ]
        values = parts[0] if len(parts) == 1 else parts[0] + 1j * parts[1]
        values = values.astype(np.result_type(values, np.float64))
        values[~np.isfinite(values)] = np.nan
        count += len(rows)
        yield Rows(rows, values)
    if not count and conditions:
        index = next(iter(conditions))
        seen = list(dict.fromkeys(map(str, table.head[index])))[:8]
        raise ValueError(f"trace.where matches no row. In {table.label(index)}, the first rows hold {seen}.")
    if not count:
        raise ValueError("no row has both a time and a value. Check trace.time_column.")


def as_power(values: np.ndarray, unit: str) -> np.ndarray:
    if unit in _SIGNS:
        return 10 ** (values / (10 * _SIGNS[unit]))
    return values if unit == "power" else values.real**2 + values.imag**2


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
    if options.missing is not None:
        return
    for extreme, side in ((present.min(), 1), (present.max(), -1)):
        rest = present[present != extreme]
        count = len(present) - len(rest)
        if unit in _SIGNS:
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
