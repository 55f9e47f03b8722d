"""Delimited text, as people save it: its encoding and layout are worked out here, and pandas reads it."""

import codecs
import csv
import gzip
import io
import re
import warnings
import zlib
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, cast

import numpy as np

from torchfade import checks
from torchfade.traces.options import ReadOptions, check_samples, check_size, reader
from torchfade.traces.reading.table import MISSING_WORDS, Chunk, Table, table_of

_DELIMITERS = {"tab": "\t", "semicolon": ";", "bar": "|", "comma": ",", "space": " "}
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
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
# A spreadsheet's error, such as #DIV/0!, is a cell and no comment.
_COMMENT = re.compile(r"(?m)^[ \t]*(#(?!N/A|[A-Z/0]{3,6}[!?])|%|//).*$")
_NUMBER = r"(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?"
_DATUM = re.compile(
    rf"\(?[+-]?{_NUMBER}([+-]{_NUMBER})?[ij]?\)?|[+-]?inf"
    r"|\d([\d./-]+|\d?[ -][a-z]{3,9}[ -]\d+)\d[T ]\d+:[\w:.,+ -]+|\d+[:/-]\d[\d:.,/-]+",
    re.I,
)
_HEAD = 2**18


def _open(path: Path) -> IO[bytes]:
    with path.open("rb") as file:
        packed = file.read(2) == b"\x1f\x8b"
    return cast(IO[bytes], gzip.open(path)) if packed else path.open("rb")


def _encoding(path: Path) -> str:
    """Return the encoding, after one pass over the file that also bounds its unpacked size."""
    decoder, size, is_utf8, has_zero = codecs.getincrementaldecoder("utf-8")(), 0, True, False
    try:
        with _open(path) as file:
            block = head = file.read(_HEAD)
            while block:
                check_size("unpacked, it", size := size + len(block))
                has_zero = has_zero or b"\0" in block
                try:
                    is_utf8 = is_utf8 and (block.isascii() or decoder.decode(block) is not None)
                except UnicodeDecodeError:
                    is_utf8 = False
                block = file.read(2**24)
    except (EOFError, gzip.BadGzipFile, zlib.error):
        raise ValueError("it is a cut-off or damaged gzip file. Copy it again.") from None
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS.items() if head.startswith(mark)), None)
    for offset, name in enumerate(("utf-16-be", "utf-16-le")):
        if not encoding and head[offset::2].count(0) > 0.45 * len(head):
            encoding = name
    # Numbers are the same in every Windows code page, so a wrong guess among those can only garble a name.
    encoding = encoding or ("utf-8" if is_utf8 else "cp1252")
    if re.search("[\0-\x08\x0e-\x19]", head.decode(encoding, "replace")) or (
        has_zero and encoding[4:6] not in ("16", "32")
    ):
        raise ValueError("it holds binary data, not text. Save it as delimited text, .npy, .npz, .mat or SigMF.")
    return encoding


def _plain(text: str) -> str:
    if not text.isascii() or "\x1a" in text:
        for fancy, plain in _PLAIN.items():
            text = text.replace(fancy, plain)
    return text


class _Lines(io.TextIOBase):
    """The text after `skip` lines, with plain signs and with comments blanked, so that line numbers hold."""

    def __init__(self, path: Path, encoding: str, skip: int = 0) -> None:
        self.file = io.TextIOWrapper(_open(path), encoding, errors="replace")
        self.tail = ""
        for _ in range(skip):
            self.file.readline()

    def raw(self, size: int) -> str:
        text = _plain(self.file.read(size) + self.file.readline())
        self.tail = text[text.rfind("\n") + 1 :] if text else self.tail
        return text

    def read(self, size: int | None = -1, /) -> str:
        text = self.raw(size or -1)
        if "#" in text or "%" in text or "//" in text:
            text = _COMMENT.sub("", text)
        # This is how a lone column's missing value is told from an empty line.
        return re.sub('(?m)^""$', "nan", text) if '""' in text else text

    def close(self) -> None:
        self.file.close()


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        cells = [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+(?: +[(\[][^)\]\d]*[)\]])?', line)]
    elif '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True), [])
    else:
        cells = line.split(delimiter)
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _data_cells(cells: list[str]) -> int:
    return sum(bool(_DATUM.fullmatch(cell)) for cell in cells[:300])


@dataclass
class _Layout:
    delimiter: str
    decimal: str
    skip: int
    names: list[str]


def _choose_delimiter(lines: list[str]) -> str:
    """Return the delimiter that makes the most cells numbers; in a tie, the one least likely to be anything else."""

    def merit(delimiter: str) -> tuple[bool, float]:
        rows = [_split(line[:5000], delimiter) for line in lines]
        cells = sum(cell.lower() not in MISSING_WORDS for row in rows for cell in row[:300])
        data = sum(map(_data_cells, rows))
        return data > 0 and sum(len(row) > 1 for row in rows) > len(rows) / 2, round(data / max(1, cells), 1)

    return max(_DELIMITERS.values(), key=merit)


def _find_layout(lines: list[str], options: ReadOptions) -> _Layout:
    content = [line for line in lines if re.search(r"\d", line) and not _COMMENT.match(line)]
    longest = max(content, key=len, default="")
    sample = [longest] if len(longest) > 400 and len(content) < 20 else content[-200:]
    delimiter = _DELIMITERS[options.delimiter] if options.delimiter else _choose_delimiter(sample)
    if options.decimal == "comma" and not options.delimiter and all(line.count(",") <= 1 for line in sample):
        delimiter = ";" if delimiter == "," and '"' not in longest else delimiter
    rows = [_split(line, delimiter) for line in sample]
    usual = Counter(map(_data_cells, rows)).most_common(1)[0][0] if rows else 0
    if not usual:
        raise ValueError("it holds no rows of numbers. Check that it is the right file, or set trace.delimiter.")
    width = Counter(map(len, rows)).most_common(1)[0][0]
    numeric = [
        index
        for index in range(min(width, 300))
        if sum(_data_cells(row[index : index + 1]) for row in rows) > len(rows) / 2
    ]

    def is_data(line: str) -> bool:
        cells = [] if _COMMENT.match(line) else _split(line, delimiter)
        wanted = [cells[index] for index in numeric if index < len(cells)]
        fits = all(_data_cells([cell]) or cell.lower() in MISSING_WORDS for cell in wanted)
        return (
            any(wanted) and fits and (len(cells) > width / 2 or width == 2) and (width == 1 or _data_cells(cells) > 0)
        )

    skip = _below_header(lines, next((number for number, line in enumerate(lines) if is_data(line)), 0), delimiter)
    above = [cells for line in lines[:skip] if (cells := _split(line.lstrip("#%/ "), delimiter))]
    if delimiter == "," and width == 2 and above and len(above[-1]) == 1 and not options.delimiter:
        # One name over "-71,3" is one column with a decimal comma, unless the first part counts up like a time.
        leading = [row[0] for row in rows]
        if all(re.fullmatch(r"-?\d+(,\d+(e[+-]?\d+)?)?", line.strip(), re.I) for line in sample) and leading != sorted(
            set(leading), key=float
        ):
            delimiter, width, rows = ";", 1, [[line.strip()] for line in sample]
    decimal = options.decimal or _decimal_mark([cell for row in rows for cell in row[:300]])
    return _Layout(delimiter, "," if decimal == "comma" else ".", skip, _names(above, width, delimiter))


def _below_header(lines: list[str], first_clean: int, delimiter: str) -> int:
    """Return the first line of data. Spoilt rows just below the header must not pass for titles."""
    width = len(_split(lines[first_clean], delimiter))
    for number in reversed(range(first_clean)):
        cells = _split(lines[number], delimiter)
        if len(cells) != width or _COMMENT.match(lines[number]):
            break
        if not _data_cells(cells):
            return number + 1
    return first_clean


def _decimal_mark(cells: list[str]) -> str:
    commas, points = (
        [cell for cell in cells if re.fullmatch(rf"[+-]?\d*{mark}\d+([eE].*)?", cell)] for mark in (",", r"\.")
    )
    if points or not commas:
        return "point"
    if all(re.fullmatch(r"[1-9]\d{0,2},\d{3}", cell) for cell in commas):
        raise ValueError(
            f"the comma in {commas[0]!r} may mark decimals or thousands. Set trace.decimal=comma, or save the file "
            "without thousands marks."
        )
    return "comma"


def _names(above: list[list[str]], width: int, delimiter: str) -> list[str]:
    """Return the names in the lines above the data, joined with a line of units if there is one."""
    if width == 1:
        return [delimiter.join(above[-1]) if above else ""]
    header = [cells for cells in above[-3:] if width <= len(cells) < 2 * width]
    if not header:
        return [""] * width
    if len(header) > 1 and all(re.fullmatch(r"\W*([mnuµμ]?[swv]|db\w?|)\W*", cell, re.I) for cell in header[-1]):
        return [f"{name} {unit}" for name, unit in zip(header[-2], header[-1], strict=False)]
    return header[-1]


def _chunks(path: Path, encoding: str, layout: _Layout, table: Table | None, rows: int) -> Iterator[Chunk]:
    pandas, width, empty, count = reader("pandas"), len(layout.names), 0, 0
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
    with _Lines(path, encoding, layout.skip) as lines, warnings.catch_warnings(action="ignore"):
        try:
            for frame in pandas.read_csv(lines, chunksize=rows, **settings):
                present = frame.notna().to_numpy()
                filled = present.any(axis=1)
                numbers = frame.index.to_numpy() + layout.skip + 1
                if (extra := present[:, width:].any(axis=1)).any():
                    raise ValueError(
                        f"row {numbers[extra][0]} has more than {width} values. Mend it, or set trace.delimiter."
                    )
                check_samples(count := count + len(frame))
                empty += int((~filled).sum())
                if filled.any():
                    last = numbers[-1]
                    yield numbers[filled], [frame[index].to_numpy()[filled] for index in range(width)]
        except pandas.errors.ParserError as error:
            row = re.search(r"(?:line|row) (\d+)", str(error))
            place = f"row {int(row[1]) + layout.skip}" if row else "a row"
            raise ValueError(f"{place} has too many values or an open quote. Mend it.") from None
        tail = "" if _COMMENT.match(lines.tail) else lines.tail.strip()
    if table is not None:
        table.ends_openly = bool(tail)
        if tail and len(tail.split(layout.delimiter.strip() or None)) < width:
            raise ValueError(f"it is cut off in row {last}, which has too few values. Delete that row.")
        if empty:
            table.notes.append(f"{empty:,} empty or comment rows were skipped.")


def _long_rows(lines: list[str], layout: _Layout) -> Table:
    """Return a file that holds each series in a row."""
    rows = [cells for line in lines if not _COMMENT.match(line) and len(cells := _split(line, layout.delimiter)) >= 50]
    rows = [row for row in rows if _data_cells(row) > 1]
    names = [
        row.pop(0)
        if re.search("[a-z]", row[0], re.I) and not _data_cells(row[:1]) and row[0].lower() not in MISSING_WORDS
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
    if options.delimiter:
        checks.choice("trace.delimiter", options.delimiter, _DELIMITERS)
    if options.decimal:
        checks.choice("trace.decimal", options.decimal, ("point", "comma"))
    encoding = _encoding(path)
    with _Lines(path, encoding) as source:
        lines = source.raw(_HEAD).split("\n")
        if not any(line.strip() for line in lines):
            raise ValueError("it is empty. Check that it is the right file.")
        layout = _find_layout(lines, options)
        if len(layout.names) >= 50 and sum(bool(line.strip()) for line in lines[layout.skip :]) < 20:
            return _long_rows(lines + source.raw(-1).split("\n"), layout)
    _, head = next(_chunks(path, encoding, layout, None, 5000))
    table = Table(layout.names, head, lambda: _chunks(path, encoding, layout, table, 500_000), decimal=layout.decimal)
    return table
