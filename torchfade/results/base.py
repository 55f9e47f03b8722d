"""What every result can do: be a table, be drawn, and be saved."""

import html
import importlib
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

from torchfade import plots
from torchfade.results.tables import aligned, plain
from torchfade.support.files import write_result


class Result:
    """A subclass is a dataclass with `repr=False`, which supplies `columns` and the function that draws it."""

    drawn_by: ClassVar[Any] = staticmethod(plots.plot_columns)
    shown_rows: ClassVar[int] = 12

    def columns(self) -> Mapping[str, Sequence[Any]]:
        raise NotImplementedError

    def headline(self) -> str:
        return type(self).__name__

    def to_record(self) -> dict[str, Any]:
        return plain(self)

    def to_frame(self) -> Any:
        """Return the result's table as a pandas DataFrame."""
        try:
            pandas = importlib.import_module("pandas")
        except ImportError:
            raise ImportError("to_frame needs pandas. Install it, or torchfade's extra: '.[traces]'.") from None
        return pandas.DataFrame(dict(self.columns()))

    def plot(self, ax: Any = None) -> Any:
        """Draw the result on these matplotlib axes, or on new ones, and return them."""
        return self.drawn_by(self, ax)

    def save(self, path: str | os.PathLike) -> Path:
        """Write the result as JSON, for `load_result`. A folder gets a result.json."""
        place = Path(path).expanduser()
        place = place / "result.json" if place.is_dir() else place
        place.parent.mkdir(parents=True, exist_ok=True)
        write_result(place, {"result": type(self).__name__, **self.to_record()})
        return place

    def _shown(self) -> tuple[dict[str, list[str]], list[str]]:
        columns = self.columns()
        count = len(next(iter(columns.values()), ()))
        rows = sorted({*range(0, count, -(-count // self.shown_rows)), count - 1}) if count else []
        cells = {name: [_cell(values[row]) for row in rows] for name, values in columns.items()}
        remarks = [f"({len(rows)} of {count} rows)"] * (len(rows) < count)
        for kind in ("note", "warning"):
            remarks += [f"{kind}: {line}" for line in getattr(self, f"{kind}s", ())]
        return cells, remarks

    def __repr__(self) -> str:
        cells, remarks = self._shown()
        return "\n".join(filter(None, [self.headline(), aligned(cells), *remarks]))

    def _repr_html_(self) -> str:
        cells, remarks = self._shown()

        def tagged(tag: str, text: str) -> str:
            # Jupyter reads text between dollar signs as mathematics, unless they lie in different elements.
            return f"<{tag}>{html.escape(text).replace('$', '<span>$</span>')}</{tag}>"

        rows = [[tagged("th", name) for name in cells]]
        rows += [[tagged("td", cell) for cell in row] for row in zip(*cells.values(), strict=True)]
        table = "".join(f"<tr>{''.join(row)}</tr>" for row in rows)
        lines = "".join(tagged("div", line) for line in remarks)
        return f'<div class="tex2jax_ignore">{tagged("b", self.headline())}<table>{table}</table>{lines}</div>'


def _cell(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else "" if value is None else str(value)
