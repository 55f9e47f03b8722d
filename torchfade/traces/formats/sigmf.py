"""SigMF recordings and archives, by version 1.2 of its specification."""

import hashlib
import json
import tarfile
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from torchfade.traces.formats.arrays import Refusal, parsing
from torchfade.traces.formats.raw import Samples, parts_of
from torchfade.traces.formats.table import Table
from torchfade.traces.options import ReadOptions, check_size

_META = ".sigmf-meta"


class _Recording(NamedTuple):
    """The metadata, and where the dataset lies within a file."""

    meta: dict[str, Any]
    path: Path
    offset: int
    size: int


def _dataset_name(meta: dict[str, Any], stem: str) -> str:
    name = meta["global"].get("core:dataset") or f"{stem}.sigmf-data"
    if "/" in name or "\\" in name:
        raise Refusal(f"core:dataset is {name[:80]!r}, and must be a bare file name. Put the data beside the metadata.")
    return name


def _loose(path: Path) -> _Recording:
    described = path.with_suffix(_META) if path.suffix.lower() == ".sigmf-data" else path
    if not described.is_file():
        raise Refusal(
            f"{described.name} is missing. Put it beside the data, or set trace.datatype and trace.sample_rate."
        )
    check_size("its metadata", 10 * described.stat().st_size)
    meta = json.loads(described.read_bytes())
    data = described.with_name(_dataset_name(meta, described.stem))
    if not data.is_file() or ("core:dataset" in meta["global"] and data.resolve().parent != described.resolve().parent):
        raise Refusal(f"its dataset {data.name[:80]!r} is not a file in its own folder. Put it beside the metadata.")
    return _Recording(meta, data, 0, data.stat().st_size)


def _archived(path: Path, options: ReadOptions) -> _Recording:
    with tarfile.open(path, "r:") as archive:
        # Links are passed over: they could lead anywhere.
        members = {PurePosixPath(each.name): each for each in archive if each.isreg() and not each.issparse()}
        metas = [name for name in members if name.suffix == _META and not name.name.startswith("._")]
        named = {
            name.stem if sum(name.stem == other.stem for other in metas) == 1 else str(name): name for name in metas
        }
        name = named[options.pick("recording", list(named))]
        check_size("its metadata", 10 * members[name].size)
        meta = json.load(archive.extractfile(members[name]))  # type: ignore[arg-type]
    data = members[name.with_name(_dataset_name(meta, name.stem))]
    return _Recording(meta, path, data.offset_data, data.size)


def _check_sum(recording: _Recording) -> None:
    digest, remaining = hashlib.sha512(), recording.size
    with recording.path.open("rb") as file:
        file.seek(recording.offset)
        while block := file.read(min(remaining, 2**22)):
            digest.update(block)
            remaining -= len(block)
    if digest.hexdigest() != recording.meta["global"]["core:sha512"].lower():
        raise ValueError("its checksum does not match")


def _captures(recording: _Recording, sample_bytes: int) -> list[tuple[str, int, int]]:
    """Return each capture's carrier, first byte and samples."""
    shared, captures = recording.meta["global"], recording.meta.get("captures") or [{}]
    starts = [int(capture.get("core:sample_start", 0)) for capture in captures]
    # Indices count from core:offset, though some tools count from the file's start.
    offset = int(shared.get("core:offset", 0))
    starts = [0, *(start - offset * (starts[0] >= offset) for start in starts[1:])]
    headers = [int(capture.get("core:header_bytes", 0)) for capture in captures]
    total, extra = divmod(recording.size - sum(headers) - int(shared.get("core:trailing_bytes", 0)), sample_bytes)
    if (
        extra
        or starts != sorted(starts)
        or starts[-1] >= total
        or min(headers) < 0
        or total * sample_bytes > recording.size
    ):
        raise ValueError("its data does not match its captures")
    found, position, carrier = [], recording.offset, "none"
    for capture, header, start, end in zip(captures, headers, starts, [*starts[1:], total], strict=True):
        carrier = f"{capture['core:frequency']:.12g}" if "core:frequency" in capture else carrier
        found += [(carrier, position + header, end - start)] * (end > start)
        position += header + (end - start) * sample_bytes
    return found


def read(path: Path, options: ReadOptions) -> Table:
    if path.suffix.lower() in (".gz", ".xz", ".zip"):
        raise ValueError("it is a compressed SigMF archive, whose size cannot be checked. Unpack it first.")
    with parsing("a SigMF recording"):
        packed = path.suffix.lower() != ".sigmf-data" and tarfile.is_tarfile(path)
        recording = _archived(path, options) if packed else _loose(path)
        shared = recording.meta["global"]
        (number, parts), channels = parts_of(shared["core:datatype"]), int(shared.get("core:num_channels", 1))
        if not 1 <= channels <= 4096:
            raise ValueError(f"it has {channels} channels")
        if options.average is None:
            check_size("its data", recording.size, "Set trace.average, or cut out the part that you need.")
        if "core:sha512" in shared:
            _check_sum(recording)
        captures = _captures(recording, number.itemsize * parts * channels)
        carrier = options.pick("frequency", list(dict.fromkeys(each[0] for each in captures)))
        # A new capture may follow a pause, so no fade or lag may run across its start.
        spans = [each[1:] for each in captures if each[0] == carrier]
        table = Samples(recording.path, shared["core:datatype"], channels).table(spans, shared.get("core:sample_rate"))
    table.picked = ("recording", "frequency")
    if len(spans) > 1:
        table.notes.append(f"Its {len(spans)} captures are kept apart by one missing sample each.")
    return table
