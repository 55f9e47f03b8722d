"""Excel workbooks. A sheet is laid out as text is, so it is read as text. No formula is evaluated."""

import csv
import datetime
import io
import itertools
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchfade.support.warning import filtered
from torchfade.traces.formats.arrays import parsing
from torchfade.traces.formats.table import Table
from torchfade.traces.formats.text import read_text
from torchfade.traces.options import MIN_SAMPLES, ReadOptions, check_size, reader

_ROWS, _COLUMNS = 2**20, 2**14  # Excel's own limits.


def _cell(value: Any) -> str:
    if isinstance(value, datetime.timedelta):
        return repr(value.total_seconds())
    if isinstance(value, datetime.datetime | datetime.time):
        return value.isoformat(timespec="milliseconds")
    return "" if value is None else " ".join(str(value).split())


def _rows(sheet: Any, most: int) -> Any:
    # The size that a sheet declares is often wrong.
    sheet.reset_dimensions()
    return itertools.islice(sheet.iter_rows(values_only=True), most)


def read(path: Path, options: ReadOptions) -> Table:
    openpyxl, text = reader("openpyxl"), io.StringIO()
    with parsing("an xlsx workbook"), path.open("rb") as file, filtered():
        check_size("unpacked, it", sum(member.file_size for member in zipfile.ZipFile(file).infolist()))
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        filled = {
            sheet.title: sum(sum(cell is not None for cell in row) for row in _rows(sheet, 300))
            for sheet in book.worksheets
        }
        sheets = [name for name, cells in filled.items() if cells >= MIN_SAMPLES] or list(filled)[:1]
        name, writer = options.pick("sheet", sheets), csv.writer(text, delimiter="\t", lineterminator="\n")
        for row in _rows(book[name], _ROWS):
            writer.writerow(map(_cell, row[:_COLUMNS]))
            check_size("unpacked, it", text.tell())
    content = text.getvalue().encode()
    table = read_text(
        lambda: io.BytesIO(content), replace(options, delimiter="tab" if b"\t" in content else options.delimiter)
    )
    table.picked = ("sheet",)
    table.notes += [f"Took the sheet {name!r}."] * (len(filled) > 1)
    return table
