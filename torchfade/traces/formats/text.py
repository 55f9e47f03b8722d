"""Delimited text, as people save it: once its encoding and layout are known, pandas reads it."""

import io
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torchfade.support import checks
from torchfade.support.warning import filtered
from torchfade.traces.formats.decoding import Opener, decoded, encoding_of, file_opener
from torchfade.traces.formats.layout import COMMENT, DELIMITERS, Layout, data_cells, find_layout, split
from torchfade.traces.formats.table import MISSING_WORDS, Chunk, Grid, Table, table_of
from torchfade.traces.formats.wifi import SPACING
from torchfade.traces.options import ReadOptions, check_samples, reader

_PLAIN = {
    "\u2212": "-",
    "\u2013": "-",
    "\xa0": " ",
    "\u202f": " ",
    "\u2009": " ",
    "\u200b": "",
    "\ufeff": "",
    "\x1a": "",
}
_HEAD = 2**18
# A list of numbers that ends a row, with the separator before it.
_LIST = re.compile(r'(?m)([,;\t| ])[ "]?\[([-+\d.eE,;|\t "]*)\]"?[,;\t| ]*$')


def _plain(text: str) -> str:
    if not text.isascii() or "\x1a" in text:
        for fancy, plain in _PLAIN.items():
            text = text.replace(fancy, plain)
    return text


def _items(match: re.Match) -> list[str]:
    return re.findall(r"[-+\d.eE]+", match[2])


def _list_length(text: str) -> int:
    """Return the usual length of the lists that end the rows, as in Wi-Fi CSI logs, or 0 if they have none."""
    lines = [line for line in text.split("\n")[:300] if "[" in line and len(line) < 10**5]
    lengths = Counter(len(_items(match)) for line in lines if (match := _LIST.search(line)))
    return lengths.most_common(1)[0][0] if lengths.total() >= 3 else 0


def _unlisted(text: str, length: int) -> str:
    """Turn each row's list into columns. One of another length, from another kind of packet, counts as missing."""

    def cells(match: re.Match) -> str:
        items = _items(match)
        return match[1] + match[1].join(items if len(items) == length else ["nan"] * length)

    return _LIST.sub(cells, text) if length else text


class _Lines(io.TextIOBase):
    """The text after `skip` lines, with plain signs and with comments blanked, so that line numbers hold."""

    def __init__(self, opener: Opener, encoding: str, skip: int = 0, listed: int = 0) -> None:
        self.file = decoded(opener, encoding)
        self.tail, self.listed = "", listed
        for _ in range(skip):
            self.file.readline()

    def raw(self, size: int) -> str:
        text = _unlisted(_plain(self.file.read(size) + self.file.readline()), self.listed)
        self.tail = text[text.rfind("\n") + 1 :] if text else self.tail
        return text

    def read(self, size: int | None = -1, /) -> str:
        text = self.raw(size or -1)
        if any(mark in text for mark in ("#", "%", "//", "```")):
            text = COMMENT.sub("", text)
        # This is how a lone column's missing value is told from an empty line.
        return re.sub('(?m)^""$', "nan", text) if '""' in text else text

    def close(self) -> None:
        self.file.close()


def _chunks(opener: Opener, encoding: str, layout: Layout, table: Table | None, rows: int) -> Iterator[Chunk]:
    pandas, width, empty, count, flagged = reader("pandas"), len(layout.names), 0, 0, 0
    settings: dict[str, Any] = {
        "sep": r"\s+" if layout.delimiter == " " else layout.delimiter,
        "decimal": layout.decimal if layout.decimal != layout.delimiter else ".",
        # Spare columns take trailing separators, and show up a row that has too many values.
        "names": range(width + 4),
        "header": None,
        "index_col": False,
        "skipinitialspace": True,
        "skip_blank_lines": False,
        "keep_default_na": False,
        "na_values": [""],
        "low_memory": False,
    }
    with _Lines(opener, encoding, layout.skip, layout.listed) as lines, filtered():
        try:
            for frame in pandas.read_csv(lines, chunksize=rows, **settings):
                present = frame.notna().to_numpy()
                filled = present.any(axis=1)
                numbers = frame.index.to_numpy() + layout.skip + 1
                extra = present[:, width:].any(axis=1)
                # A remark may follow a row. A further number may belong anywhere in it.
                for number, cells in zip(numbers[extra], frame.iloc[extra, width:].to_numpy(str), strict=True):
                    if data_cells(list(cells)):
                        raise ValueError(f"row {number} has more than {width} values. Mend it, or set trace.delimiter.")
                flagged += int(extra.sum())
                check_samples(count := count + len(frame))
                empty += int((~filled).sum())
                if filled.any():
                    last = numbers[-1]
                    yield numbers[filled], [frame[index].to_numpy()[filled] for index in range(width)]
        except pandas.errors.ParserError as error:
            row = re.search(r"(?:line|row) (\d+)", str(error))
            place = f"row {int(row[1]) + layout.skip}" if row else "a row"
            raise ValueError(f"{place} has too many values or an open quote. Mend it.") from None
        tail = "" if COMMENT.match(lines.tail) else lines.tail.strip()
    if table is not None:
        table.ends_openly = bool(tail)
        if tail and len(tail.split(layout.delimiter.strip() or None)) < width:
            raise ValueError(f"it is cut off in row {last}, which has too few values. Delete that row.")
        if flagged:
            table.notes.append(f"{flagged:,} rows end in a remark, which is passed over.")
        if empty:
            table.notes.append(f"{empty:,} empty or comment rows were skipped.")


def _long_rows(lines: list[str], layout: Layout) -> Table:
    """Return a file that holds each series in a row."""
    rows = [cells for line in lines if not COMMENT.match(line) and len(cells := split(line, layout.delimiter)) >= 50]
    rows = [row for row in rows if data_cells(row) > 1]
    names = [
        row.pop(0)
        if re.search("[a-z]", row[0], re.I) and not data_cells(row[:1]) and row[0].lower() not in MISSING_WORDS
        else ""
        for row in rows
    ]
    if len({len(row) for row in rows}) > 1:
        raise ValueError("its long rows differ in length: it may be cut off. Save each series as a column.")
    check_samples(len(rows[0]))
    table = table_of([np.array(row, dtype=object) for row in rows], names)
    table.decimal = layout.decimal
    table.notes.append("Each long row is taken as one series.")
    return table


def read(path: Path, options: ReadOptions) -> Table:
    return read_text(file_opener(path), options)


def read_text(opener: Opener, options: ReadOptions) -> Table:
    if options.delimiter:
        checks.choice("trace.delimiter", options.delimiter, DELIMITERS)
    if options.decimal:
        checks.choice("trace.decimal", options.decimal, ("point", "comma"))
    encoding = encoding_of(opener)
    with _Lines(opener, encoding) as source:
        listed = _list_length(head := source.raw(_HEAD))
        lines = _unlisted(head, listed).split("\n")
        if not any(line.strip() for line in lines):
            raise ValueError("it is empty. Check that it is the right file.")
        layout = find_layout(lines, options, listed)
        if not listed and len(layout.names) >= 50 and sum(bool(line.strip()) for line in lines[layout.skip :]) < 20:
            return _long_rows(lines + source.raw(-1).split("\n"), layout)
    if (first := next(_chunks(opener, encoding, layout, None, 5000), None)) is None:
        raise ValueError("it holds no rows of numbers. Check that it is the right file, or set trace.delimiter.")
    rows = min(500_000, 2**22 // len(layout.names) + 200)
    table = Table(
        layout.names, first[1], lambda: _chunks(opener, encoding, layout, table, rows), decimal=layout.decimal
    )
    table.notes, table.listed = layout.notes, list(range(len(layout.names) - listed, len(layout.names)))
    if listed >= 128 and (layout.names[-1].startswith("CSI_DATA") or first[1][0][0] == "CSI_DATA"):
        # An ESP32 lists the 64 subcarriers of a packet's first training field first, each as Q and I.
        pairs = np.reshape(table.listed[:128], (1, 64, 2))[..., ::-1]
        table.grid = Grid(pairs[:, 2:], np.fft.fftfreq(64, 1 / 64)[2:] * SPACING)
        if "local_timestamp" in table.names and options.sample_rate is None:
            table.names[table.names.index("local_timestamp")] += " (us)"
    return table
