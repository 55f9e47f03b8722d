"""NumPy's .npz. Nothing is ever unpickled."""

import zipfile
from pathlib import Path

import numpy as np

from torchfade.traces.formats.arrays import array_table, parsing
from torchfade.traces.formats.npy import declared_bytes
from torchfade.traces.formats.table import Table
from torchfade.traces.options import ReadOptions, check_size


def read(path: Path, options: ReadOptions) -> Table:
    check_size("it", path.stat().st_size)
    with parsing("an .npz file"):
        with zipfile.ZipFile(path) as archive:
            check_size("unpacked, it", sum(member.file_size for member in archive.infolist()))
            check_size("unpacked, it", sum(declared_bytes(archive.open(member)) for member in archive.infolist()))
        with np.load(path, allow_pickle=False) as arrays:
            return array_table(dict(arrays), "an .npz file", None, options)
