"""Named arrays as a table, for every format that holds arrays."""

import contextlib
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from torchfade.traces.options import check_samples
from torchfade.traces.reading.table import Table, table_of

_RATE_NAMES = {"fs", "rate", "sample_rate", "samplerate", "sampling_rate", "samp_rate", "sampling_frequency"}
_MAX_COLUMNS = 256


class Refusal(ValueError):
    """Our own message, as against whatever a library raises on a damaged file."""


@contextlib.contextmanager
def parsing(kind: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="error", category=UserWarning):
            yield
    except Exception as error:
        if isinstance(error, Refusal) or "limit of" in str(error):
            raise
        cause = (str(error).splitlines() or [type(error).__name__])[0][:150]
        raise ValueError(f"it is cut off, damaged, or not {kind} ({cause}). Save it again.") from None


def array_table(arrays: Mapping[str, Any]) -> Table:
    """Return named arrays as columns. A matrix's longer axis is time, and a lone number named like fs is the rate."""
    columns: list[tuple[str, np.ndarray]] = []
    rate = None
    for name, stored in arrays.items():
        array = np.squeeze(stored)
        if array.dtype.names:
            columns += [(field, np.ravel(array[field])) for field in array.dtype.names]
        elif array.ndim == 0:
            rate = float(array) if name.lower() in _RATE_NAMES and array.dtype.kind in "fiu" else rate
        elif array.ndim == 1:
            columns.append((name, array))
        elif array.ndim == 2 and min(array.shape) <= _MAX_COLUMNS:
            series = array.T if array.shape[0] >= array.shape[1] else array
            columns += [(f"{name}_{index}" if name else "", column) for index, column in enumerate(series)]
    columns = [(name, column) for name, column in columns if column.dtype.kind in "fiucMmU"]
    length = max((len(column) for _, column in columns), default=0)
    if not length:
        raise Refusal(f"it holds no series of numbers. Save a vector, or a matrix of up to {_MAX_COLUMNS} columns.")
    check_samples(length)
    names, kept = zip(*((name, column) for name, column in columns if len(column) == length), strict=True)
    table = table_of(list(kept), list(names), rate)
    if shorter := [name for name, column in columns if len(column) < length]:
        table.notes.append(f"Left out, as they are shorter than the rest: {shorter[:5]}.")
    return table
