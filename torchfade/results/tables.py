"""Results as plain data and as text."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any


def plain(value: Any) -> Any:
    """Return tensors, arrays and dataclasses as lists, numbers and dicts."""
    if dataclasses.is_dataclass(value):
        fields = ((field.name, getattr(value, field.name)) for field in dataclasses.fields(value))
        return {name: plain(item) for name, item in fields if not callable(item)}
    if isinstance(value, Mapping):
        return {name: plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


def aligned(columns: Mapping[str, Sequence[str]]) -> str:
    """Return a plain-text table."""
    cells = [[name, *values] for name, values in columns.items()]
    widths = [max(map(len, column)) for column in cells]
    rows = zip(*cells, strict=True)
    return "\n".join("  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)) for row in rows)
