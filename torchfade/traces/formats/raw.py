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


class Samples:
    """Samples in a file. `zero` is where unsigned gains of 8 bits have their centre."""

    def __init__(self, path: Path, datatype: str, channels: int, zero: float = 127.5) -> None:
        # A number of 24 bits is read as the upper part of one of 32.
        self.number, self.parts = parts_of(datatype.replace("i24", "i32"))
        self.path, self.channels, self.zero = path, channels, zero
        self.size, self.low_first = 3 if "i24" in datatype else self.number.itemsize, "_be" not in datatype

    def block(self, offset: int, count: int) -> np.ndarray:
        """Return [samples, channels]."""
        number, stored = self.number, np.fromfile(self.path, np.uint8, count * self.bytes, offset=offset)
        if self.size == 3:
            stored = np.pad(stored.reshape(-1, 3), ((0, 0), (1, 0) if self.low_first else (0, 1))).ravel()
        values = stored[: len(stored) - len(stored) % number.itemsize].view(number)
        values = values.astype(np.result_type(number, np.float32).newbyteorder("="))
        if self.parts == 2 and number.kind in "iu":
            # A gain's full scale is 1. Real integers are levels, and stay as they are.
            full = 2 ** (8 * number.itemsize - 1)
            values = (values - (full - 128 + self.zero) * (number.kind == "u")) / full
        return (values.view(np.result_type(values, np.complex64)) if self.parts == 2 else values).reshape(
            -1, self.channels
        )

    @property
    def bytes(self) -> int:
        """Those of one sample of all channels."""
        return self.channels * self.parts * self.size

    def table(self, spans: Sequence[tuple[int, int]], rate: float | None, joined: bool = False) -> Table:
        """Return the samples in `spans` of (first byte, samples). Unless `joined`, one is missing between two spans."""

        def chunks(rows: int = max(200, CHUNK_VALUES // self.channels)) -> Iterator[Chunk]:
            done, held, size = 0, list[np.ndarray](), 0
            for place, (offset, count) in enumerate(spans):
                if place and not joined:
                    held, size = [*held, np.full((1, self.channels), np.nan, dtype=np.float32)], size + 1
                for start in range(0, count, rows):
                    held.append(self.block(offset + start * self.bytes, min(rows, count - start)))
                    if (size := size + len(held[-1])) >= rows:
                        yield done + 1 + np.arange(size), list(np.concatenate(held).T)
                        done, held, size = done + size, [], 0
            if held:
                yield done + 1 + np.arange(size), list(np.concatenate(held).T)

        length, head = sum(count for _, count in spans), next(chunks(min(5000, CHUNK_VALUES // self.channels)), None)
        columns, breaks = head[1] if head else [np.zeros(0)] * self.channels, len(spans) > 1 and not joined
        return Table(
            [""] * self.channels, columns, chunks, rate, length=length, size=length * self.bytes, breaks=breaks
        )


def read(path: Path, options: ReadOptions) -> Table:
    datatype = options.datatype or ENDINGS[path.suffix.lower()]
    number, parts = parts_of(datatype)
    samples, extra = divmod(path.stat().st_size, number.itemsize * parts)
    table = Samples(path, datatype, 1).table([(0, samples)], None)
    table.notes.append(
        f"Its samples are taken as {datatype}{f', and its last {extra} bytes are left out' * bool(extra)}."
    )
    return table
