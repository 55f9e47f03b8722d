"""Parquet."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torchfade.traces.formats.arrays import Refusal, frame_columns, parsing
from torchfade.traces.formats.table import Chunk, Table
from torchfade.traces.options import ReadOptions, check_size, reader


def _indexed(batch: Any, first: int) -> Any:
    """Return rows as a frame. An even index is stored as its start and step alone, which pandas applies to no batch."""
    frame = batch.to_pandas()
    for index in (batch.schema.pandas_metadata or {}).get("index_columns", []):
        if isinstance(index, dict) and index["kind"] == "range":
            start, step = index["start"] + first * index["step"], index["step"]
            frame.index = reader("pandas").RangeIndex(start, start + step * len(frame), step, name=index["name"])
    return frame


def read(path: Path, options: ReadOptions) -> Table:
    library, _ = reader("pyarrow.parquet"), reader("pandas")

    def batches(rows: int) -> Iterator[list[tuple[str, np.ndarray]]]:
        stored, done = file.iter_batches(rows), 0
        while True:
            with parsing("a Parquet file"):
                batch = next(stored, None)
                columns = None if batch is None else frame_columns(_indexed(batch, done))
                done += len(batch or ())
            if columns is None:
                return
            yield columns

    def chunks() -> Iterator[Chunk]:
        done = 0
        for columns in batches(2**18):
            if [name for name, _ in columns] != table.names:
                raise Refusal("its lists differ in length from row to row. Save each series as a column.")
            yield done + 1 + np.arange(len(columns[0][1])), [cells for _, cells in columns]
            done += len(columns[0][1])

    with parsing("a Parquet file"):
        file = library.ParquetFile(path)
        groups = [file.metadata.row_group(index) for index in range(file.num_row_groups)]
        # Runs of one value take next to no room in the file.
        values = sum(group.column(index).num_values for group in groups for index in range(group.num_columns))
        check_size("unpacked, it", max(8 * values, sum(group.total_byte_size for group in groups)))
    if not (head := next(batches(5000), None)):
        raise Refusal("it holds no rows. Check that it is the right file.")
    table = Table([name for name, _ in head], [cells for _, cells in head], chunks, length=file.metadata.num_rows)
    return table
