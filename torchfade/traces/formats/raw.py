"""Bare samples, as GNU Radio's file sink and SDR tools write them, and as SigMF and WAV files hold them."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from torchfade.traces.formats.arrays import CHUNK_VALUES, Refusal
from torchfade.traces.formats.table import Chunk, Table
from torchfade.traces.options import ReadOptions

ENDINGS = {
    **dict.fromkeys((".c64", ".cf32", ".fc32", ".cfile", ".complex64", ".complex"), "cf32_le"),
    **dict.fromkeys((".c128", ".cf64", ".fc64"), "cf64_le"),
    **dict.fromkeys((".cs16", ".ci16", ".sc16"), "ci16_le"),
    **dict.fromkeys((".cs8", ".ci8", ".sc8"), "ci8"),
    ".cu8": "cu8",
    ".f32": "rf32_le",
}


def parts_of(datatype: str) -> tuple[np.dtype, int]:
    """Return the type of one number, and the numbers in a sample."""
    match = re.fullmatch(r"([cr])(f32|f64|[iu](?:8|16|32))(_le|_be)?", str(datatype).lower())
    if not match:
        raise Refusal(
            f"{datatype!r} is no type of sample. trace.datatype takes cf32_le, ci16_le, cu8, rf32_le and the like."
        )
    return np.dtype(f"{'>' if match[3] == '_be' else '<'}{match[2][0]}{int(match[2][1:]) // 8}"), 1 + (match[1] == "c")


def sample_table(
    path: Path, datatype: str, channels: int, spans: Sequence[tuple[int, int]], rate: float | None
) -> Table:
    """Return the samples in `spans` of (first byte, samples), with one missing sample between two spans."""
    number, parts = parts_of(datatype)
    width, rows = channels * parts, max(200, CHUNK_VALUES // channels)

    def block(offset: int, count: int) -> list[np.ndarray]:
        values = np.fromfile(path, number, count * width, offset=offset).astype(
            np.result_type(number, np.float32).newbyteorder("=")
        )
        if parts == 2 and number.kind in "iu":
            # A gain's full scale is 1. Real integers are levels, and stay as they are.
            full = 2 ** (8 * number.itemsize - 1)
            values = (values - (full - 0.5) * (number.kind == "u")) / full
        return list(
            (values.view(np.result_type(values, np.complex64)) if parts == 2 else values).reshape(-1, channels).T
        )

    def chunks() -> Iterator[Chunk]:
        done = 0
        for offset, count in spans:
            if done:
                yield np.array([done]), [np.full(1, np.nan, dtype=column.dtype) for column in head]
            for start in range(0, count, rows):
                size = min(rows, count - start)
                yield done + start + 1 + np.arange(size), block(offset + start * width * number.itemsize, size)
            done += count

    head, length = block(spans[0][0], min(max(spans[0][1], 3), 5000, rows)), sum(count for _, count in spans)
    return Table(
        [""] * channels, head, chunks, rate, length=length, size=length * width * number.itemsize, breaks=len(spans) > 1
    )


def read(path: Path, options: ReadOptions) -> Table:
    datatype = options.datatype or ENDINGS[path.suffix.lower()]
    number, parts = parts_of(datatype)
    samples, extra = divmod(path.stat().st_size, number.itemsize * parts)
    table = sample_table(path, datatype, 1, [(0, samples)], None)
    table.notes.append(
        f"Its samples are taken as {datatype}{f', and its last {extra} bytes are left out' * bool(extra)}."
    )
    return table
