"""Named arrays as a table, for every format that holds arrays, and for those that a caller passes."""

import contextlib
import math
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from torchfade.support.warning import filtered
from torchfade.traces.formats.table import Chunk, Grid, Table, table_of
from torchfade.traces.options import AXES, ReadOptions

RATE_NAMES = {"fs", "rate", "sample_rate", "samplerate", "sampling_rate", "samp_rate", "sampling_frequency"}
CHUNK_VALUES = 2**20
_MAX_COLUMNS, _MOST_PARTS = 4096, 2**14
_PARTS = ({"r", "i"}, {"re", "im"}, {"real", "imag"}, {"i", "q"})


class Refusal(ValueError):
    """Our own message, as against whatever a library raises on a damaged file."""


@contextlib.contextmanager
def parsing(kind: str) -> Iterator[None]:
    try:
        with filtered("error", category=UserWarning):
            yield
    except Exception as error:
        if isinstance(error, Refusal) or any(own in str(error) for own in ("limit of", "trace.", "its extra")):
            raise
        cause = (str(error).splitlines() or [type(error).__name__])[0][:150]
        raise ValueError(f"it is cut off, damaged, or not {kind} ({cause}). Save it again.") from None


def _columns(name: str, block: np.ndarray) -> list[tuple[str, np.ndarray]]:
    """Return the series in a block whose first axis is time. No two channels are ever joined."""
    if fields := block.dtype.names:
        if {field.lower() for field in fields} in _PARTS:
            # The power is the same whichever of the two is the real part.
            return _columns(name, block[fields[0]] + 1j * block[fields[1]])
        return [column for field in fields for column in _columns(field, block[field])]
    if np.ma.isMaskedArray(block):
        block = np.ma.filled(
            block.astype(np.result_type(block, float)) if block.dtype.kind in "iu" else block, _blank(block)
        )
    if block.dtype.kind not in "fiucMmUSO":
        return []
    series = np.asarray(block.astype(str) if block.dtype.kind == "S" else block).reshape(len(block), -1).T
    return [(f"{name}_{index}" if name and len(series) > 1 else name, column) for index, column in enumerate(series)]


def _blank(block: np.ndarray) -> Any:
    return {"M": np.datetime64("NaT"), "m": np.timedelta64("NaT"), "U": "", "S": b""}.get(block.dtype.kind, np.nan)


def short_names(arrays: Mapping[str, Any]) -> dict[str, Any]:
    """Return arrays from a tree of groups under their last names, where those tell them apart."""
    last = Counter(name.rpartition("/")[2] for name in arrays)
    return {leaf if last[leaf := name.rpartition("/")[2]] == 1 else name: array for name, array in arrays.items()}


def _gridded(arrays: Mapping[str, Any], options: ReadOptions) -> tuple[str, int, np.ndarray]:
    """Return the array that `axes` describes, its axis of time, and its series' numbers [antennas, subcarriers]."""
    axes = options.axis_names()
    names = [name for name, array in arrays.items() if len(array.shape) == len(axes) and min(array.shape) > 0]
    names = [name for name in names if options.column in (None, name, name.split(" (")[0])]
    sizes = sorted((math.prod(arrays[name].shape) for name in names), reverse=True)
    if not names or sizes[1:2] == sizes[:1]:
        shapes = ", ".join(f"{name or 'the array'} {list(array.shape)}" for name, array in arrays.items())
        raise Refusal(
            f"trace.axes names {len(axes)} axes, and it has {shapes}. Name them all, and one in trace.column."
        )
    name = max(names, key=lambda each: math.prod(arrays[each].shape))
    sizes_of = {axis: size for axis, size in zip(axes, arrays[name].shape, strict=True) if axis != "time"}
    if math.prod(sizes_of.values()) > _MOST_PARTS:
        raise Refusal(
            f"it has over {_MOST_PARTS:,} antennas times subcarriers. Check the order of trace.axes, or thin them."
        )
    order = [*sizes_of, *(axis for axis in AXES[1:] if axis not in sizes_of)]
    numbers = np.arange(math.prod(sizes_of.values())).reshape([sizes_of.get(axis, 1) for axis in order])
    numbers = numbers.transpose([order.index(axis) for axis in AXES[1:]])
    asked = any(str(key).lower() == "sender" for key, _ in options.conditions())
    sender = int(options.pick("sender", list(map(str, range(numbers.shape[2]))))) if asked else 0
    return name, axes.index("time"), numbers[..., sender]


def array_table(
    arrays: Mapping[str, Any],
    kind: str,
    rate: float | None,
    options: ReadOptions,
    frequencies: np.ndarray | None = None,
) -> Table:
    """Return named arrays as columns. An array's longest axis is time, unless `options` names the axes.

    A lone number named like fs is the rate. An array needs only a shape, a dtype and slices: it may stay in its file.
    """
    for name, array in arrays.items():
        if math.prod(array.shape) == 1 and name.lower() in RATE_NAMES and array.dtype.kind in "fiu":
            rate = float(np.ravel(array[()])[0])
    series = {
        name: array
        for name, array in arrays.items()
        if 1 < math.prod(array.shape) <= _MAX_COLUMNS * max(array.shape, default=1)
    }
    length = max((max(array.shape) for array in series.values()), default=0)
    kept = {name: array for name, array in series.items() if max(array.shape) == length}
    axes, grid = {name: array.shape.index(length) for name, array in kept.items()}, None
    if options.axes is not None and any(
        min(each.shape[:2], default=0) and len(each.shape) > 1 for each in arrays.values()
    ):
        name, time, numbers = _gridded(arrays, options)
        length, grid = arrays[name].shape[time], Grid(numbers[..., None], frequencies)
        beside = {key: each for key, each in series.items() if math.prod(each.shape) == length == max(each.shape)}
        kept = series = {name: arrays[name], **beside}
        axes = {**{key: each.shape.index(length) for key, each in beside.items()}, name: time}

    def block(start: int, stop: int) -> list[tuple[str, np.ndarray]]:
        with parsing(kind):
            parts = {name: array[(slice(None),) * axes[name] + (slice(start, stop),)] for name, array in kept.items()}
            return [
                column for name, part in parts.items() for column in _columns(name, np.moveaxis(part, axes[name], 0))
            ]

    size = sum(math.prod(array.shape) * array.dtype.itemsize for array in kept.values())
    rows = max(200, 8 * CHUNK_VALUES * length // max(1, size))
    if not (head := block(0, min(5000, rows))):
        raise Refusal(f"it holds no series of numbers. Save a vector, or a matrix of up to {_MAX_COLUMNS} columns.")

    def chunks() -> Iterator[Chunk]:
        for start in range(0, length, rows):
            yield np.arange(start, min(length, start + rows)) + 1, [column for _, column in block(start, start + rows)]

    names, columns = map(list, zip(*head, strict=True))
    fields = {field for array in kept.values() for field in array.dtype.names or ()}
    table = Table(
        names, columns, chunks, rate, length=length, size=size, numbered=frozenset(names) - kept.keys() - fields
    )
    if grid:
        table.grid, table.picked, spare = grid, ("sender",), math.prod(next(iter(kept.values())).shape) // length
        table.listed = list(range(spare))
        if senders := spare // grid.columns.size - 1:
            table.notes.append(f"One of its {senders + 1} senders is taken: the first, or as in trace.where=sender:1.")
    if shorter := [name for name in series if name not in kept]:
        table.notes.append(f"Left out, as they are shorter than the rest: {shorter[:5]}.")
    return table


def frame_columns(frame: Any) -> list[tuple[str, np.ndarray]]:
    """Return the columns of a pandas DataFrame, and last its index, unless that just counts the rows."""
    found = [(name, frame.iloc[:, place]) for place, name in enumerate(frame.columns)]
    if type(frame.index).__name__ != "RangeIndex" or frame.index.name is not None:
        found += [(name, frame.index.get_level_values(level)) for level, name in enumerate(frame.index.names)]
    columns = []
    for name, values in found:
        label = "" if name is None or isinstance(name, int) else str(name)
        if values.dtype.kind == "M":
            cells = values.to_numpy(dtype="M8[ns]")
        elif values.dtype.kind in "fiu" and not isinstance(values.dtype, np.dtype):
            cells = values.to_numpy(dtype=float, na_value=np.nan)
        else:
            cells = values.to_numpy()
        if cells.dtype.kind == "O" and len(cells) and isinstance(cells[0], list | np.ndarray):
            cells = np.stack(list(cells))
        columns += _columns(label, cells)
    return columns


def given_table(source: Any, options: ReadOptions) -> Table:
    """Return a caller's array, masked array, tensor, list, pandas Series or DataFrame."""
    if hasattr(source, "iloc"):
        columns = frame_columns(source.to_frame() if source.ndim == 1 else source)
        if not columns or not len(source):
            raise Refusal("it holds no series of numbers.")
        return table_of([cells for _, cells in columns], [name for name, _ in columns])
    array = source.detach().cpu().resolve_conj().numpy() if hasattr(source, "detach") else np.asanyarray(source)
    # What is in memory already needs no limit on its bytes.
    return replace(array_table({"": array}, "an array", None, options), size=0)
