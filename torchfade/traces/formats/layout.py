"""Where the data of a text file begins, what separates its cells, and what its columns are called."""

import csv
import re
from collections import Counter
from dataclasses import dataclass

from torchfade.traces.formats.table import CELL_UNIT, MISSING_WORDS
from torchfade.traces.options import ReadOptions

DELIMITERS = {"tab": "\t", "semicolon": ";", "bar": "|", "comma": ",", "space": " "}
# A spreadsheet's error, such as #DIV/0!, is a cell and no comment.
COMMENT = re.compile(r"(?m)^[ \t]*(#(?!N/A|[A-Z/0]{3,6}[!?])|%|//|```).*$")
_NUMBER = r"(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?"
_DATUM = re.compile(
    rf"\(?[+-]?{_NUMBER}([+-]{_NUMBER})?[ij]?\)?|[+-]?inf|{_NUMBER}-|[+-]?{_NUMBER} ?(?-i:{CELL_UNIT})"
    r"|(\d[\d./-]+|\d\d?\.?[ -][a-z]{3,9}\.?[ -]\d+|[a-z]{3,9}\.? \d\d?,? \d+)\d,?[T _]+\d+[:.][\w:.,+ -]+"
    r"|\d+[:/-]\d[\d:.,/-]+( ?[ap]m)?|\d+\.\d+\.\d+|\d{8}[T_-]\d{6}[\d.]*",
    re.I,
)


def split(line: str, delimiter: str) -> list[str]:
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


def data_cells(cells: list[str]) -> int:
    return sum(bool(_DATUM.fullmatch(cell)) for cell in cells[:300])


@dataclass
class Layout:
    delimiter: str
    decimal: str
    skip: int
    names: list[str]
    listed: int
    notes: list[str]


def _choose_delimiter(lines: list[str]) -> str:
    """Return the delimiter that makes the most cells numbers; in a tie, the one least likely to be anything else."""

    def merit(delimiter: str) -> tuple[bool, float]:
        rows = [split(line[:5000], delimiter) for line in lines]
        cells = sum(cell.lower() not in MISSING_WORDS for row in rows for cell in row[:300])
        data = sum(map(data_cells, rows))
        return data > 0 and sum(len(row) > 1 for row in rows) > len(rows) / 2, round(data / max(1, cells), 1)

    return max(DELIMITERS.values(), key=merit)


def find_layout(lines: list[str], options: ReadOptions, listed: int) -> Layout:
    content = [line for line in lines if re.search(r"\d", line) and not COMMENT.match(line)]
    longest = max(content, key=len, default="")
    sample = [longest] if len(longest) > 400 and len(content) < 20 else content[-200:]
    delimiter = DELIMITERS[options.delimiter] if options.delimiter else _choose_delimiter(sample)
    # A time with every value empty has one cell, whatever the delimiter.
    if (
        len(ends := {line.rstrip("\r ")[-1:] for line in sample}) == 1
        and ends < {",", ";", "\t"}
        and not options.delimiter
    ):
        delimiter = ends.pop() if all(line.count(line.rstrip("\r ")[-1]) == 1 for line in sample) else delimiter
    if options.decimal == "comma" and not options.delimiter and all(line.count(",") <= 1 for line in sample):
        delimiter = ";" if delimiter == "," and '"' not in longest else delimiter
    rows = [split(line, delimiter) for line in sample]
    usual = Counter(map(data_cells, rows)).most_common(1)[0][0] if rows else 0
    if not usual:
        raise ValueError("it holds no rows of numbers. Check that it is the right file, or set trace.delimiter.")
    width = Counter(map(len, rows)).most_common(1)[0][0]
    columns = [[row[index] for row in rows if len(row) == width] for index in range(min(width, 300))]
    numbers = [sum(data_cells([cell]) for cell in cells) for cells in columns]
    gaps = [sum(cell.lower() in MISSING_WORDS for cell in cells) for cells in columns]
    numeric = [index for index, count in enumerate(numbers) if count > len(columns[0]) / 2]
    # Some addresses in a column of them may look like numbers.
    numeric = [index for index in numeric if numbers[index] + gaps[index] > 0.95 * len(columns[0])] or numeric

    def is_data(line: str) -> bool:
        cells = [] if COMMENT.match(line) else split(line, delimiter)
        wanted = [cells[index] for index in numeric if index < len(cells)]
        fits = all(data_cells([cell]) or cell.lower() in MISSING_WORDS for cell in wanted)
        return any(wanted) and fits and (len(cells) > width / 2 or width == 2) and (width == 1 or data_cells(cells) > 0)

    skip = _below_header(lines, next((number for number, line in enumerate(lines) if is_data(line)), 0), delimiter)
    above = [cells for line in lines[:skip] if (cells := split(line.lstrip("#%/ "), delimiter))]
    if width == 1 and above and len(above[-1]) == 2 and all(line.rstrip("\r ").endswith(delimiter) for line in sample):
        width = 2
    if delimiter == "," and width == 2 and above and len(above[-1]) == 1 and not options.delimiter:
        # One name over "-71,3" is one column with a decimal comma, unless the first part counts up like a time.
        leading = [row[0] for row in rows]
        if all(re.fullmatch(r"-?\d+(,\d+(e[+-]?\d+)?)?", line.strip(), re.I) for line in sample) and leading != sorted(
            set(leading), key=float
        ):
            delimiter, width, rows = ";", 1, [[line.strip()] for line in sample]
    if listed and above and len(above[-1]) == width - listed + 1:
        above[-1][-1:] = [f"{above[-1][-1]}_{index}" for index in range(listed)]
    if delimiter == " " and width > 1:
        # Spaces leave no mark of an empty last column, so a line with more words than any row is a title.
        above = [cells for cells in above if len(cells) <= max(map(len, rows))]
    decimal = options.decimal or _decimal_mark([cell for row in rows for cell in row[:300]])
    names = _names(above, width, delimiter)
    if short := not any(names) and _short_header(above, [row for row in rows if len(row) == width]):
        names = short
    notes = [f"Its header has {len(above[-1])} names for {width} columns. They are taken as {short}."] if short else []
    return Layout(delimiter, "," if decimal == "comma" else ".", skip, names, listed, notes)


def _short_header(above: list[list[str]], rows: list[list[str]]) -> list[str]:
    """Return the names of a header that leaves some columns out, or nothing if the line above is a title."""
    names, width = above[-1] if above else [], len(rows[0])
    if not max(2, min(3, width - 1)) <= len(names) < width or re.search("[:=]", "".join(names)) or data_cells(names):
        return []
    if re.fullmatch(r"\d+[-/.]\d+[-/.]\d+", rows[0][0]) and ":" in rows[0][1]:
        names = ["date", *names]
    elif len(names) == width - 1 and all(row[0].isdigit() for row in rows) and not re.search("(?i)time|^t$", names[0]):
        # R names no column of row numbers.
        names = [""] * all(int(b[0]) == int(a[0]) + 1 for a, b in zip(rows, rows[1:], strict=False)) + names
    return names + [""] * (width - len(names))


def _below_header(lines: list[str], first_clean: int, delimiter: str) -> int:
    """Return the first line of data. Spoilt rows just below the header must not pass for titles."""
    width = len(split(lines[first_clean], delimiter))
    for number in reversed(range(first_clean)):
        cells = split(lines[number], delimiter)
        if len(cells) != width or COMMENT.match(lines[number]):
            break
        if not data_cells(cells):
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
