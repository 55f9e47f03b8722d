"""Recordings of several antennas or subcarriers: which column is which, and which of them carry a channel."""

from typing import NamedTuple

import numpy as np

from torchfade.support import checks
from torchfade.traces.columns.roles import find_column, rises
from torchfade.traces.formats.numbers import is_numeric
from torchfade.traces.formats.table import Grid, Table
from torchfade.traces.options import ReadOptions, as_list

_NULL = 0.02  # Of the usual subcarrier's power: a weaker one carries nothing.
_STUCK = 0.5  # The share of repeated values past which a subcarrier holds no gain, unless most do.


class Parts(NamedTuple):
    """`values` are complex gains or powers, [samples, antennas, subcarriers], with NaN for a missing sample.

    `frequencies` rise, in Hz, and `bandwidth` is what they cover.
    """

    values: np.ndarray
    frequencies: np.ndarray
    bandwidth: float

    @property
    def powers(self) -> np.ndarray:
        return self.values.real**2 + self.values.imag**2 if np.iscomplexobj(self.values) else self.values


def grid_of(table: Table, options: ReadOptions, timing: list[int]) -> Grid | None:
    """Return the columns of the antennas and subcarriers, or None for a recording of one series."""
    if options.antennas is not None:
        if options.column is not None:
            raise ValueError("trace.antennas names the columns of levels, in place of trace.column. Give one of them.")
        columns = [find_column(table, each, "trace.antennas") for each in as_list(options.antennas)]
        if len(set(columns)) < max(1, len(columns)):
            raise ValueError("trace.antennas must list a column for each antenna, each once, as in [rssi_a,rssi_b].")
        return Grid(np.array(columns)[:, None, None])
    if options.axes is None and (options.column is not None or not table.grid):
        return None
    if table.grid:
        return table.grid
    if len(axes := options.axis_names()) != 2 or axes[0] != "time":
        raise ValueError("a table has a row for each time. Set trace.axes to time,antenna or time,subcarrier.")
    numeric = (at for at, cells in enumerate(table.head) if at not in timing and is_numeric(cells, table.decimal))
    columns = [find_column(table, each, "trace.column") for each in as_list(options.column)]
    columns = columns or table.listed or [at for at in numeric if not rises(table.head[at])]
    pairs = 1 + (options.unit == "gain" and table.head[columns[0]].dtype.kind != "c") if columns else 1
    if not columns or len(columns) % pairs:
        raise ValueError("it has no columns for trace.axes, or none in pairs of I and Q. List them in trace.column.")
    return Grid(np.reshape(columns, (-1, 1, pairs) if axes[1] == "antenna" else (1, -1, pairs)))


def live_parts(values: np.ndarray, grid: Grid, options: ReadOptions) -> tuple[Parts, list[str]]:
    """Return the antennas and subcarriers that carry a channel, and notes on the others."""
    count, frequencies = values.shape[2], grid.frequencies
    if frequencies is None:
        if count > 1 and options.bandwidth is None:
            raise ValueError(
                f"its {count} subcarriers need trace.bandwidth: the Hz that they span, null ones included."
            )
        width = checks.real("trace.bandwidth", options.bandwidth or 0, least=1e3 * (count > 1), most=1e12)
        frequencies = width * ((np.arange(count) + 0.5) / count - 0.5)
    head = values[:: -(-len(values) // 2000)]
    powers = np.nan_to_num(Parts(head, frequencies, 0).powers)
    means, held = powers.mean(0), (head[1:] == head[:-1]).mean(0)
    # A card writes a constant, or nothing, where it has no gain.
    varying = (powers.std(0) > 1e-9 * means) & (held <= max(_STUCK, np.quantile(held, 0.4) + 0.2))
    antennas = varying.any(1) & (means.mean(1) > 1e-4 * means.mean(1).max())
    if not antennas.any():
        raise ValueError("none of its antennas and subcarriers changes, so it has no fades. Check trace.axes.")
    level, varying = means[antennas].mean(0), varying[antennas].all(0)
    usual = np.quantile(level[varying], 0.85) if varying.any() else np.inf
    used = np.flatnonzero(varying & (level > _NULL * usual) & (level < 10 * usual))
    if not len(used):
        raise ValueError("none of its subcarriers changes at every antenna. Check trace.axes.")
    used, notes = used[frequencies[used].argsort()], []
    # An FFT's order puts the guard band in the middle, and the carrier's own null first.
    if grid.frequencies is None and count >= 32 and used[0] == 1 and used[-1] == count - 1 and np.diff(used).max() > 4:
        frequencies = np.fft.fftfreq(count) * width
        used = used[frequencies[used].argsort()]
        notes.append("Its subcarriers are taken to be in an FFT's order, as its guard band lies in the middle.")
    # A few live ones far from all the rest are spurs.
    groups = np.split(used, np.flatnonzero(np.diff(frequencies[used]) > np.ptp(frequencies[used]) / 3) + 1)
    used = np.concatenate([each for each in groups if len(each) >= len(used) / 10])
    if len(used) < count or not antennas.all():
        notes.append(
            f"Left out, as they carry no channel: {count - len(used)} of the subcarriers, {(~antennas).sum()} antennas."
        )
    kept = values[:, antennas][:, :, used]
    kept[~np.isfinite(kept).all((1, 2)) | ~kept.any((1, 2))] = np.nan
    spacing = np.median(np.diff(frequencies[used])) if len(used) > 1 else 0.0
    return Parts(kept, frequencies[used], float(np.ptp(frequencies[used]) + spacing)), notes
