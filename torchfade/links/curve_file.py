"""An error curve in a text file, as a lab or a data sheet has it."""

import csv
import re
import unicodedata
from typing import Any

from torchfade.support.files import plain_text, user_path

_MOST_BYTES = 1_000_000
_SNR = re.compile(r"snr|sinr|esn0|esno|cn0?$|cnr|db$")
_PER_BIT = re.compile(r"ebn0|ebno")
_BLOCKS = re.compile(r"bler|^per|^fer|tber|(block|packet|frame)err(or)?(rate|ratio|prob)|errorrate|loss")
_NUMBER = re.compile(r"([+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[+-]?\d+)?) *(db|%)?", re.IGNORECASE)
_BLANK = {"", "-", "nan", "na", "n/a", "null", "none"}


def _number(cell: str) -> float | None:
    if not (match := _NUMBER.fullmatch(cell.strip("' "))):
        return None
    return float(match[1].replace(",", ".")) / (100 if match[2] == "%" else 1)


def _rows(lines: list[str]) -> list[list[str]]:
    """Return the cells of each line, by the first delimiter that gives the most rows of numbers."""
    options = [
        [[cell.strip() for cell in row] for row in csv.reader(lines, delimiter=mark, skipinitialspace=True)]
        for mark in ";\t|"
    ]
    options += [
        [line.split() for line in lines],
        [[cell.strip() for cell in row] for row in csv.reader(lines, skipinitialspace=True)],
    ]
    return max(options, key=lambda rows: sum(map(_holds_numbers, rows)))


def _holds_numbers(row: list[str]) -> bool:
    return sum(_number(cell) is not None and not cell.endswith(",") for cell in row) >= 2


def _columns(header: list[str], rows: list[list[str]]) -> tuple[int, int]:
    """Return the places of the SNR and of the error rate."""
    names = [re.sub(r"[^a-z0-9]", "", name.lower()) for name in header]
    used = [place for place, cell in enumerate(rows[0]) if _number(cell) is not None]
    snrs = [place for place, name in enumerate(names) if _SNR.search(name) and not _PER_BIT.search(name)]
    rates = [place for place, name in enumerate(names) if _BLOCKS.search(name) and not name.startswith("bit")]
    if not snrs and any(map(_PER_BIT.search, names)):
        raise ValueError("is against Eb/N0. Add 10 log10(bits a symbol) to it, and name the column snr_db")
    if not rates and any(re.match(r"ber|biterr", name) for name in names):
        raise ValueError("holds a bit error rate. Give the share of blocks lost, in a column named bler")
    if len(snrs) == len(rates) == 1:
        return snrs[0], rates[0]
    if len(used) == 2:
        return (used[1], used[0]) if snrs == used[1:] or rates == used[:1] else (used[0], used[1])
    raise ValueError("has several columns that may be the SNR or the rate. Keep two, or name them snr_db and bler")


def _pairs(text: str) -> list[list[float]]:
    rows = _rows([line.lstrip("#% ") if re.search("[a-df-z]{3}", line, re.I) else line for line in text.splitlines()])
    numbered = [place for place, row in enumerate(rows) if _holds_numbers(row) and not row[0].startswith(("#", "%"))]
    if not numbered:
        raise ValueError("has no rows of an SNR in dB and an error rate. Give a CSV file of those two columns")
    width = len(rows[numbered[-1]])
    first = next(place for place in numbered if len(rows[place]) == width)
    # A spoilt first row is no header.
    while first and len(rows[first - 1]) == width and _number(rows[first - 1][0]) is not None:
        first -= 1
    above = [row for row in rows[:first] if len(row) == width and any(row)][-2:]
    # A row of units may stand under the names.
    header = [" ".join(cells) for cells in zip(*above, strict=True)]
    columns, pairs = _columns(header, [rows[numbered[-1]]]), []
    for place, row in enumerate(rows[first:], first + 1):
        cells = [row[column] if column < len(row) else "" for column in columns]
        snr, rate = map(_number, cells)
        if snr is not None and rate is not None:
            percent = header and re.search("%|percent", header[columns[1]], re.I) and "%" not in cells[1]
            pairs.append([snr, rate / (100 if percent else 1)])
        elif (snr is not None and cells[1].lower() not in _BLANK) or (rate is not None and place <= numbered[-1] + 1):
            raise ValueError(f"has {cells} in line {place}, which are not two numbers. Mend or delete that line")
    return pairs


def read_curve(path: Any) -> list[list[float]]:
    """Return pairs of an SNR in dB and an error rate. Columns are found by their names, or else by their order."""
    try:
        place = user_path(path)
        if place.is_file() and place.stat().st_size > _MOST_BYTES:
            raise ValueError("is over 1 MB. Give one curve, as a CSV file")
        return _pairs(unicodedata.normalize("NFKC", plain_text(place, _MOST_BYTES, tabs=True)))
    except (ValueError, csv.Error) as error:
        raise ValueError(f"error_curve={path} {error}.") from None
