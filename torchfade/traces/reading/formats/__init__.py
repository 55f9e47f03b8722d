"""One module a file format. Each has `read(path, options) -> Table`, and a line in `_ENDINGS`."""

import importlib
from pathlib import Path

from torchfade.traces.options import ReadOptions, check_size
from torchfade.traces.reading.table import Table

_ENDINGS = {
    "npy": (".npy",),
    "npz": (".npz",),
    "mat": (".mat",),
    "sigmf": (".sigmf", ".sigmf-meta", ".sigmf-data", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip"),
}


def open_table(path: Path, options: ReadOptions) -> Table:
    """Return the file's columns. A file with an ending that no format claims is taken for text."""
    if not path.is_file():
        raise ValueError("it is not a file. Check trace.path.")
    check_size("it", path.stat().st_size)
    if not path.stat().st_size:
        raise ValueError("it is empty. Check that it is the right file.")
    name = next((name for name, endings in _ENDINGS.items() if path.name.lower().endswith(endings)), "text")
    return importlib.import_module(f"{__name__}.{name}").read(path, options)
