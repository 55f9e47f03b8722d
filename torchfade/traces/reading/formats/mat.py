"""MATLAB's .mat."""

import math
from pathlib import Path

import scipy.io

from torchfade.traces.options import ReadOptions, check_size
from torchfade.traces.reading.arrays import Refusal, array_table, parsing
from torchfade.traces.reading.table import Table

_MAT_NUMBERS = {"double", "single", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))}


def read(path: Path, options: ReadOptions) -> Table:
    with parsing("a .mat file"):
        if scipy.io.matlab.matfile_version(str(path))[0] == 2:
            raise Refusal("it is a MATLAB 7.3 file. Save it with save(name, '-v7').")
        # Cells and structs hide their size, so only plain arrays are loaded.
        shapes = {name: shape for name, shape, kind in scipy.io.whosmat(str(path)) if kind in _MAT_NUMBERS}
        check_size("unpacked, it", 16 * sum(map(math.prod, shapes.values())))
        loaded = scipy.io.loadmat(str(path), variable_names=list(shapes)) if shapes else {}
        return array_table({name: loaded[name] for name in shapes})
