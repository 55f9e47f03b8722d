"""Arrays, and the binary files that hold them: .npy, .npz, .mat and SigMF. Nothing is ever unpickled."""

import contextlib
import math
import tarfile
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io

from torchfade.traces.options import check_samples, check_size, reader
from torchfade.traces.table import Table, table_of

_RATE_NAMES = {"fs", "rate", "sample_rate", "samplerate", "sampling_rate", "samp_rate", "sampling_frequency"}
_MAT_NUMBERS = {"double", "single", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))}
_MAX_COLUMNS = 256


class _Refusal(ValueError):
    """Our own message, as against whatever a library raises on a damaged file."""


@contextlib.contextmanager
def _parsing(kind: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="error", category=UserWarning):
            yield
    except Exception as error:
        if isinstance(error, _Refusal) or "limit of" in str(error):
            raise
        cause = (str(error).splitlines() or [type(error).__name__])[0][:150]
        raise ValueError(f"it is cut off, damaged, or not {kind} ({cause}). Save it again.") from None


def array_table(arrays: Mapping[str, Any]) -> Table:
    """Return named arrays as columns. A matrix's longer axis is time, and a lone number named like fs is the rate."""
    columns: list[tuple[str, np.ndarray]] = []
    rate = None
    for name, stored in arrays.items():
        array = np.squeeze(stored)
        if array.dtype.names:
            columns += [(field, np.ravel(array[field])) for field in array.dtype.names]
        elif array.ndim == 0:
            rate = float(array) if name.lower() in _RATE_NAMES and array.dtype.kind in "fiu" else rate
        elif array.ndim == 1:
            columns.append((name, array))
        elif array.ndim == 2 and min(array.shape) <= _MAX_COLUMNS:
            series = array.T if array.shape[0] >= array.shape[1] else array
            columns += [(f"{name}_{index}" if name else "", column) for index, column in enumerate(series)]
    columns = [(name, column) for name, column in columns if column.dtype.kind in "fiucMmU"]
    length = max((len(column) for _, column in columns), default=0)
    if not length:
        raise _Refusal(f"it holds no series of numbers. Save a vector, or a matrix of up to {_MAX_COLUMNS} columns.")
    check_samples(length)
    names, kept = zip(*((name, column) for name, column in columns if len(column) == length), strict=True)
    table = table_of(list(kept), list(names), rate)
    if shorter := [name for name, column in columns if len(column) < length]:
        table.notes.append(f"Left out, as they are shorter than the rest: {shorter[:5]}.")
    return table


def _declared_bytes(file: IO[bytes]) -> int:
    """Return the size that an .npy header announces, before anything of that size is allocated."""
    version = np.lib.format.read_magic(file)
    read = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    if dtype.hasobject:
        raise _Refusal("it holds pickled Python objects, which are never loaded. Save a plain array of numbers.")
    return math.prod(shape) * dtype.itemsize


def read_npy(path: Path) -> Table:
    with _parsing("an .npy file"):
        with path.open("rb") as file:
            check_size("its array", _declared_bytes(file))
        return array_table({"": np.load(path, allow_pickle=False)})


def read_npz(path: Path) -> Table:
    with _parsing("an .npz file"):
        with zipfile.ZipFile(path) as archive:
            check_size("unpacked, it", sum(member.file_size for member in archive.infolist()))
            check_size("unpacked, it", sum(_declared_bytes(archive.open(member)) for member in archive.infolist()))
        with np.load(path, allow_pickle=False) as arrays:
            return array_table(dict(arrays))


def read_mat(path: Path) -> Table:
    with _parsing("a .mat file"):
        if scipy.io.matlab.matfile_version(str(path))[0] == 2:
            raise _Refusal("it is a MATLAB 7.3 file. Save it with save(name, '-v7').")
        # Cells and structs hide their size, so only plain arrays are loaded.
        shapes = {name: shape for name, shape, kind in scipy.io.whosmat(str(path)) if kind in _MAT_NUMBERS}
        check_size("unpacked, it", 16 * sum(map(math.prod, shapes.values())))
        loaded = scipy.io.loadmat(str(path), variable_names=list(shapes)) if shapes else {}
        return array_table({name: loaded[name] for name in shapes})


def read_sigmf(path: Path) -> Table:
    sigmf = reader("sigmf")
    with _parsing("a SigMF recording"):
        if path.suffix.lower() == ".sigmf":
            # The library would unpack a compressed archive whatever its size.
            tarfile.open(path, "r:").close()
        # The size is checked first, as the checksum reads all of the data.
        unchecked = sigmf.fromfile(str(path), skip_checksum=True)
        check_size("its data", 8 * unchecked.sample_count * unchecked.get_global_field("core:num_channels", 1))
        check_samples(unchecked.sample_count)
        recording = sigmf.fromfile(str(path))
        samples = recording.read_samples()
        starts = [capture["core:sample_start"] for capture in recording.get_captures()[1:]]
        # A new capture may follow a pause, so no fade or lag may run across its start.
        table = array_table({"": np.insert(samples, starts, np.nan, axis=0) if starts else samples})
        table.sample_rate = recording.get_global_field("core:sample_rate")
        if starts:
            table.notes.append(f"Its {len(starts) + 1} captures are kept apart by one missing sample each.")
        return table
