"""HDF5, and with it MATLAB 7.3. Links, and data that lies in other files, are never followed."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from torchfade.traces.formats.arrays import RATE_NAMES, array_table, parsing, short_names
from torchfade.traces.formats.table import Table
from torchfade.traces.options import ReadOptions, check_size, reader


def read(path: Path, options: ReadOptions) -> Table:
    h5py, arrays, outside = reader("h5py"), {}, []
    rates: set[float] = set()

    def visit(name: str, item: Any) -> None:
        stated = (np.ravel(item.attrs[key]) for key in item.attrs if key.lower() in RATE_NAMES)
        rates.update(float(value[0]) for value in stated if value.size == 1 and value.dtype.kind in "fiu")
        if (
            not isinstance(item, h5py.Dataset)
            or name.startswith("#")
            or item.attrs.get("MATLAB_class") in (b"char", "char")
        ):
            return
        if item.external or item.is_virtual:
            outside.append(name)
        elif item.shape is not None and not item.dtype.hasobject:
            check_size("unpacked, one block of it", math.prod(item.chunks or (1,)) * item.dtype.itemsize)
            arrays[name] = item

    with parsing("an HDF5 file"):
        # The datasets keep the file open for as long as the table lives.
        file = h5py.File(path, "r")
        visit("", file)
        file.visititems(visit)
        table = array_table(short_names(arrays), "an HDF5 file", rates.pop() if len(rates) == 1 else None)
    if outside:
        table.notes.append(f"Left out, as their data lies in other files: {outside[:5]}.")
    return table
