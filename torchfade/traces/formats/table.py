"""What every kind of file is read into."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

MISSING_WORDS = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "?"}
CELL_UNIT = r"dBm|dBW|dB|[munµ]?[sW]"

# Row numbers from 1, and the columns. A column is numbers, or text where not every cell is a number.
Chunk = tuple[np.ndarray, list[np.ndarray]]


class Grid(NamedTuple):
    """The `columns` [antennas, subcarriers, 1], or [..., 2] for I and Q, and the subcarriers' Hz if they are known."""

    columns: np.ndarray
    frequencies: np.ndarray | None = None


@dataclass
class Table:
    """Columns that can be read in chunks.

    `names` is empty text for a column without one. `head` holds the first rows. `ends_openly` marks text whose last
    line has no line end, and may have been cut. A table that knows its `length` and `size` in bytes is read only
    as its chunks are asked for. `breaks` says that a missing row marks a pause. `numbered` holds the names that were
    made up for the columns of a matrix, and `picked` the keys of `where` that chose this part of the file.
    `listed` are the columns of a list that ends each row, and `grid` those of a file that knows its antennas and band.
    """

    names: list[str]
    head: list[np.ndarray]
    chunks: Callable[[], Iterator[Chunk]]
    sample_rate: float | None = None
    decimal: str = "."
    ends_openly: bool = False
    notes: list[str] = field(default_factory=list)
    length: int = 0
    size: int = 0
    breaks: bool = False
    numbered: frozenset[str] = frozenset()
    picked: tuple[str, ...] = ()
    listed: list[int] = field(default_factory=list)
    grid: Grid | None = None

    def label(self, index: int) -> str:
        return f"column {self.names[index][:60]!r}" if self.names[index] else f"column {index}"


def table_of(columns: list[np.ndarray], names: list[str], sample_rate: float | None = None) -> Table:
    rows = np.arange(1, len(columns[0]) + 1)
    return Table(names, [column[:5000] for column in columns], lambda: iter([(rows, columns)]), sample_rate)
