"""NumPy's .npy. Nothing is ever unpickled."""

import math
from pathlib import Path
from typing import IO

import numpy as np

from torchfade.traces.options import ReadOptions, check_size
from torchfade.traces.reading.arrays import Refusal, array_table, parsing
from torchfade.traces.reading.table import Table


def declared_bytes(file: IO[bytes]) -> int:
    """Return the size that an .npy header announces, before anything of that size is allocated."""
    version = np.lib.format.read_magic(file)
    read = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    if dtype.hasobject:
        raise Refusal("it holds pickled Python objects, which are never loaded. Save a plain array of numbers.")
    return math.prod(shape) * dtype.itemsize


def read(path: Path, options: ReadOptions) -> Table:
    with parsing("an .npy file"):
        with path.open("rb") as file:
            check_size("its array", declared_bytes(file))
        return array_table({"": np.load(path, allow_pickle=False)})
