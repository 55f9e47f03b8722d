"""One module a file format. Each has `read(path, options) -> Table`, and a line in `_FORMATS`."""

import importlib
import re
import zipfile
from pathlib import Path

from torchfade.traces.formats.raw import ENDINGS
from torchfade.traces.formats.table import Table
from torchfade.traces.formats.wifi import card_of
from torchfade.traces.options import ReadOptions

# How a file of each format begins, and its endings. The first that fits is taken, by content before ending.
_FORMATS = {
    "npy": (rb"\x93NUMPY", (".npy",)),
    "hdf5": (rb"(.{512}|.{1024}|.{2048})?\x89HDF\r\n", (".h5", ".hdf5", ".hdf", ".nc")),
    "netcdf": (rb"CDF[\x01\x02]", ()),
    "mat": (rb"MATLAB 5.{118}(IM|MI)", (".mat",)),
    "parquet": (rb"PAR1", (".parquet", ".pq")),
    "wav": (rb"(RIFF|RIFX|RF64).{4}WAVE", (".wav",)),
    "sigmf": (
        rb".{257}ustar|\s*\{.*\"core:datatype\"",
        (".sigmf", ".sigmf-meta", ".sigmf-data", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip"),
    ),
    "json_lines": (rb"(\xef\xbb\xbf|\xff\xfe)?[\s\0]*(\[[\s\0]*)?\{[\s\0]*\"", (".jsonl", ".ndjson", ".json")),
    "npz": (None, (".npz",)),
    "xlsx": (None, (".xlsx", ".xlsm")),
    "raw": (None, tuple(ENDINGS)),
}


def _format(path: Path, options: ReadOptions) -> str:
    with path.open("rb") as file:
        head = file.read(2**14)
    if options.datatype:
        return "raw"
    named = next((name for name, (_, endings) in _FORMATS.items() if path.name.lower().endswith(endings)), "text")
    if named == "sigmf":
        return named
    if head.startswith(b"PK\x03\x04") and zipfile.is_zipfile(path):
        return "xlsx" if re.search(rb"\[Content_Types]|xl/|docProps/|_rels/", head[:200]) or named == "xlsx" else "npz"
    if found := next((name for name, (start, _) in _FORMATS.items() if start and re.match(start, head, re.S)), None):
        return found
    if named == "text" and card_of(head):
        return "wifi"
    # Instruments write text under any ending.
    return "text" if re.fullmatch(rb"[^\0-\x08\x0e-\x19]*", head[:4096]) and head[:4096].count(b"\n") > 5 else named


def open_table(path: Path, options: ReadOptions) -> Table:
    """Return the file's columns. A file that no format claims is taken for text."""
    if not path.is_file():
        raise ValueError("it is not a file. Check trace.path.")
    if not path.stat().st_size:
        raise ValueError("it is empty. Check that it is the right file.")
    return importlib.import_module(f"{__name__}.{_format(path, options)}").read(path, options)
