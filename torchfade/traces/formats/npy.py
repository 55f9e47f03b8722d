"""NumPy's .npy. Nothing is ever unpickled."""

import math
from pathlib import Path
from typing import IO, Any

import numpy as np

from torchfade.traces.formats.arrays import Refusal, array_table, parsing
from torchfade.traces.formats.table import Table
from torchfade.traces.options import ReadOptions, check_size


def declared_bytes(file: IO[bytes]) -> int:
    """Return the size that an .npy header announces, before anything of that size is allocated."""
    version = np.lib.format.read_magic(file)
    read = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    if dtype.hasobject:
        raise Refusal("it holds pickled Python objects, which are never loaded. Save a plain array of numbers.")
    return math.prod(shape) * dtype.itemsize


class _Stored:
    """An array that is mapped anew for each slice, so that none of it stays in memory."""

    def __init__(self, path: Path) -> None:
        self.path, mapped = path, np.load(path, mmap_mode="r", allow_pickle=False)
        self.shape, self.dtype = mapped.shape, mapped.dtype

    def __getitem__(self, place: Any) -> np.ndarray:
        return np.array(np.load(self.path, mmap_mode="r", allow_pickle=False)[place])


def read(path: Path, options: ReadOptions) -> Table:
    with parsing("an .npy file"):
        with path.open("rb") as file:
            size = declared_bytes(file)
        if options.average is None:
            check_size("its array", size, "Set trace.average, or cut out the part that you need.")
        return array_table({"": _Stored(path)}, "an .npy file", None, options)
