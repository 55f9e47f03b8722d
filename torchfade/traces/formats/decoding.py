"""From bytes to text: gzip, and the encodings that people save in."""

import codecs
import gzip
import io
import itertools
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO, cast

from torchfade.traces.options import check_size

Opener = Callable[[], IO[bytes]]

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def file_opener(path: Path) -> Opener:
    with path.open("rb") as file:
        head = file.read(4096)
    # Bare samples of any size get the remedy that suits them.
    if b"\0" not in head:
        check_size("it", path.stat().st_size)
    return lambda: cast(IO[bytes], gzip.open(path)) if head.startswith(b"\x1f\x8b") else path.open("rb")


def decoded(opener: Opener, encoding: str) -> io.TextIOWrapper:
    return io.TextIOWrapper(opener(), encoding, errors="replace")


def _wide(head: bytes) -> str | None:
    """Return the encoding that a byte-order mark, or every other byte being 0, gives away."""
    marked = (name for mark, name in _BYTE_ORDER_MARKS.items() if head.startswith(mark))
    pairs = enumerate(("utf-16-be", "utf-16-le"))
    return next(itertools.chain(marked, (name for at, name in pairs if head[at::2].count(0) > 0.45 * len(head))), None)


def _is_binary(head: bytes) -> bool:
    return bool(re.search("[\0-\x08\x0e-\x19]", head.decode(_wide(head) or "latin-1", "replace")))


def encoding_of(opener: Opener) -> str:
    """Return the encoding, after one pass over the file that also bounds its unpacked size."""
    decoder, size, is_utf8, has_zero = codecs.getincrementaldecoder("utf-8")(), 0, True, False
    try:
        with opener() as file:
            block = head = file.read(2**18)
            while block and not _is_binary(head):
                check_size("unpacked, it", size := size + len(block))
                has_zero = has_zero or b"\0" in block
                try:
                    is_utf8 = is_utf8 and (block.isascii() or decoder.decode(block) is not None)
                except UnicodeDecodeError:
                    is_utf8 = False
                block = file.read(2**24)
    except (EOFError, gzip.BadGzipFile, zlib.error):
        raise ValueError("it is a cut-off or damaged gzip file. Copy it again.") from None
    # Numbers are the same in every Windows code page, so a wrong guess among those can only garble a name.
    encoding = _wide(head) or ("utf-8" if is_utf8 else "cp1252")
    if _is_binary(head) or (has_zero and encoding[4:6] not in ("16", "32")):
        raise ValueError(
            "it holds binary data in no known format. If those are bare samples, set trace.datatype, as in cf32_le."
        )
    return encoding
