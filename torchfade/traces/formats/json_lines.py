"""JSON lines: one object a line. A list of such objects is read too."""

import itertools
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torchfade.traces.formats.decoding import decoded, encoding_of, file_opener
from torchfade.traces.formats.table import Chunk, Table
from torchfade.traces.options import ReadOptions, check_samples, check_size

_MOST_COLUMNS = 4096


def _flat(value: Any, name: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from _flat(inner, f"{name}.{key}" if name else key)
    elif isinstance(value, list):
        for index, inner in enumerate(value):
            yield from _flat(inner, f"{name}_{index}")
    else:
        yield name, value


def _records(path: Path, encoding: str) -> Iterator[tuple[int, dict[str, Any]]]:
    with decoded(file_opener(path), encoding) as file:
        listed = file.read(4096).lstrip("\ufeff \t\n").startswith("[")
    with decoded(file_opener(path), encoding) as file:
        number = 0
        try:
            if listed:
                check_size("as Python objects, it", 10 * path.stat().st_size)
                yield from (
                    (place, dict(_flat(row))) for place, row in enumerate(json.loads(file.read().lstrip("\ufeff")), 1)
                )
            for number, line in enumerate(file, 1):
                if text := line.strip("\ufeff\x1a \t\n"):
                    yield number, dict(_flat(json.loads(text)))
        except (json.JSONDecodeError, RecursionError):
            raise ValueError(
                f"{f'row {number}' if number else 'it'} is cut off, or is not JSON. Mend or delete it."
            ) from None


def _column(values: list[Any]) -> np.ndarray:
    kinds = set(map(type, values))
    try:
        return np.array(
            values, dtype=np.int64 if kinds == {int} else float if kinds <= {int, float, type(None)} else object
        )
    except OverflowError:
        return np.array(values, dtype=object)


def read(path: Path, options: ReadOptions) -> Table:
    encoding = encoding_of(file_opener(path))
    names = list(
        dict.fromkeys(name for _, record in itertools.islice(_records(path, encoding), 5000) for name in record)
    )
    if not 0 < len(names) <= _MOST_COLUMNS:
        raise ValueError(f"it must hold objects of 1 to {_MOST_COLUMNS:,} values. Save one object a line.")

    def chunks(rows: int = 2**18 // len(names) + 200) -> Iterator[Chunk]:
        records, count = _records(path, encoding), 0
        while True:
            # Columns, as records that are held would keep the garbage collector busy.
            numbers: list[int] = []
            columns: dict[str, list[Any]] = {name: [] for name in names}
            for number, record in itertools.islice(records, rows):
                numbers.append(number)
                for name, cells in columns.items():
                    cells.append(record.get(name))
            if not numbers:
                return
            check_samples(count := count + len(numbers))
            yield np.array(numbers), list(map(_column, columns.values()))

    return Table(names, next(chunks(min(5000, 2**20 // len(names))))[1], chunks)
