"""MATLAB's .mat up to version 7: arrays, and structs of them."""

import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from torchfade.traces.formats.arrays import array_table, parsing, short_names
from torchfade.traces.formats.table import Table
from torchfade.traces.options import ReadOptions, check_size

_KINDS = {"struct", "double", "single", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))}
_COMPRESSED = 15


def _check_unpacked(path: Path) -> None:
    """A struct hides its size, so its bytes are unpacked and counted before any is kept."""
    total = 0
    with path.open("rb") as file:
        order = {b"IM": "<", b"MI": ">"}.get(file.read(128)[126:])
        while order and len(tag := file.read(8)) == 8:
            kind, size = struct.unpack(f"{order}II", tag)
            stream, end = zlib.decompressobj(), file.tell() + size
            while kind == _COMPRESSED and (block := file.read(min(2**14, end - file.tell()))):
                check_size("unpacked, it", total := total + len(stream.decompress(block)))
            file.seek(end)


def _arrays(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    if isinstance(value, list) and value and all(isinstance(each, dict) for each in value):
        # An array of structs holds one row in each.
        rows = all(np.ndim(cell) == 0 for cell in value[0].values())
        value = (
            {key: np.array([row[key] for row in value]) for key in value[0]}
            if rows
            else {f"{name}{index}": each for index, each in enumerate(value, 1)}
        )
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from _arrays(f"{name}/{key}", inner)
    elif (array := np.asarray(value)).dtype.kind in "fiucU":
        yield name, array


def read(path: Path, options: ReadOptions) -> Table:
    check_size("it", path.stat().st_size)
    with parsing("a .mat file"):
        _check_unpacked(path)
        shapes = {name: shape for name, shape, kind in scipy.io.whosmat(str(path)) if kind in _KINDS}
        check_size("unpacked, it", 16 * sum(map(math.prod, shapes.values())))
        loaded = scipy.io.loadmat(str(path), variable_names=list(shapes), simplify_cells=True) if shapes else {}
        arrays = short_names(dict(pair for name in shapes for pair in _arrays(name, loaded[name])))
        return array_table(arrays, "a .mat file", None, options)
