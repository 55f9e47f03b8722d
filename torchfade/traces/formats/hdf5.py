"""HDF5, and with it MATLAB 7.3, netCDF 4 and Digital RF. Links, and data in other files, are never followed."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from torchfade.traces.formats.arrays import array_table, parsing, short_names
from torchfade.traces.formats.attributes import Unpacked, stated_rates, with_unit
from torchfade.traces.formats.table import Table
from torchfade.traces.options import ReadOptions, check_samples, check_size, reader


def read(path: Path, options: ReadOptions) -> Table:
    h5py, arrays, outside = reader("h5py"), dict[str, Any](), []
    rates: set[float] = set()

    def visit(name: str, item: Any) -> None:
        rates.update(stated_rates(item.attrs))
        if (
            not isinstance(item, h5py.Dataset)
            or name.startswith("#")
            or item.attrs.get("MATLAB_class") in (b"char", "char")
            or b"not a netCDF variable" in np.ravel(item.attrs.get("NAME", b"")).astype("S").tobytes()
        ):
            return
        if item.external or item.is_virtual:
            outside.append(name)
        elif item.shape is not None and not item.dtype.hasobject:
            check_size("unpacked, one block of it", math.prod(item.chunks or (1,)) * item.dtype.itemsize)
            arrays[with_unit(name, item.attrs)] = Unpacked(item, item.attrs)

    with parsing("an HDF5 file"):
        # The datasets keep the file open for as long as the table lives.
        file = h5py.File(path, "r")
        visit("", file)
        file.visititems(visit)
        rate = rates.pop() if len(rates) == 1 else None
        if (index := arrays.pop("rf_data_index", None)) is not None and index.shape[0] > 1 and rate:
            # Digital RF lists where each stretch begins: among all samples, and in this file.
            check_samples(length := arrays["rf_data"].shape[0])
            among, within = index[:].astype(np.int64).T
            arrays["time (s)"] = (
                np.arange(length) + np.repeat(among - among[0] - within, np.diff(within, append=length))
            ) / rate
        table = array_table(short_names(arrays), "an HDF5 file", rate, options)
    if outside:
        table.notes.append(f"Left out, as their data lies in other files: {outside[:5]}.")
    return table
