"""Classic netCDF. Version 4 is HDF5."""

from pathlib import Path

from scipy.io import netcdf_file

from torchfade.traces.formats.arrays import array_table, parsing
from torchfade.traces.formats.attributes import Unpacked, stated_rates, with_unit
from torchfade.traces.formats.table import Table
from torchfade.traces.options import ReadOptions, check_size


def read(path: Path, options: ReadOptions) -> Table:
    check_size("it", path.stat().st_size)
    with parsing("a netCDF file"), netcdf_file(path, mmap=False) as file:
        described = [(name, each.data, each._attributes) for name, each in file.variables.items()]
        arrays = {with_unit(name, said): Unpacked(data, said) for name, data, said in described}
        rates = {rate for said in (file._attributes, *(each[2] for each in described)) for rate in stated_rates(said)}
        return array_table(arrays, "a netCDF file", rates.pop() if len(rates) == 1 else None, options)
