"""WAV files, of either byte order and with any number of data chunks. Two channels are I and Q."""

import struct
from pathlib import Path

from torchfade.traces.formats.arrays import parsing
from torchfade.traces.formats.raw import Samples
from torchfade.traces.formats.table import Table
from torchfade.traces.options import ReadOptions

_WHOLE, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE  # The codes of a sample's type.
_MOST_CHUNKS = 10**6


def _chunks(path: Path) -> tuple[str, bytes, list[tuple[int, int]], list[str]]:
    """Return the byte order, the format chunk, the first byte and the size of each data chunk, and notes."""
    end, described, spans, notes, long_size = path.stat().st_size, b"", list[tuple[int, int]](), [], 0
    with path.open("rb") as file:
        order = {b"RIFF": "<", b"RF64": "<", b"RIFX": ">"}[file.read(12)[:4]]
        for _ in range(_MOST_CHUNKS):
            if len(header := file.read(8)) < 8:
                break
            (name, size), first = struct.unpack(f"{order}4sI", header), file.tell()
            if name == b"RIFF" or name == b"RIFX":
                # A second file has been appended.
                size = 4
            elif not all(32 <= letter < 127 for letter in name):
                if not spans:
                    raise ValueError("a chunk has no name")
                spans[-1] = spans[-1][0], end - spans[-1][0]
                notes.append("Its header tells too short a length, so it is read to its end.")
                break
            elif name == b"ds64":
                long_size = struct.unpack("<QQ", file.read(16))[1]
            elif name == b"fmt ":
                if described not in (b"", new := file.read(min(size, 40))):
                    raise ValueError("its format changes on the way")
                described = new
            elif name == b"data":
                size = long_size if size == 2**32 - 1 and long_size else size
                if first + size > end or not size:
                    size = end - first
                    notes.append("It is cut off or unfinished, and is read as far as it goes.")
                spans.append((first, size))
            file.seek(first + size + size % 2)
        else:
            raise ValueError(f"it has over {_MOST_CHUNKS:,} chunks")
    return order, described, spans, notes


def read(path: Path, options: ReadOptions) -> Table:
    with parsing("a WAV file"):
        order, described, spans, notes = _chunks(path)
        code, channels, rate, _, size, _ = struct.unpack(f"{order}HHIIHH", described[:16])
        code = struct.unpack(f"{order}I", described[24:28])[0] if code == _EXTENSIBLE else code
        if code not in (_WHOLE, _FLOAT) or not 1 <= channels <= 4096 or size % channels or not spans or not rate:
            raise ValueError("its samples are packed, or it has none")
        bits = 8 * size // channels
        number = f"{'f' if code == _FLOAT else 'u' if bits == 8 else 'i'}{bits}_{'le' if order == '<' else 'be'}"
        samples = Samples(path, f"{'c' if channels == 2 else 'r'}{number}", 1 if channels == 2 else channels, zero=128)
        table = samples.table([(first, length // size) for first, length in spans], float(rate), joined=True)
    table.notes += notes + [f"Its {len(spans):,} data chunks are joined."] * (len(spans) > 1)
    return table
