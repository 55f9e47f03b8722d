"""What a task hands back, and how it reaches the terminal, the run folder and TensorBoard."""

import importlib.metadata
import platform
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torchfade
from torchfade.app.run.board import Board
from torchfade.app.run.folder import Table, shown, write_csv
from torchfade.app.run.painter import save_figure
from torchfade.support.files import write_result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass
class Report:
    """A task's answer.

    `text` is printed, as `said` has been.
    `result` goes to the top level of result.json. Each table and figure becomes a file of its name.
    `curves` are the CCDF tables to show in TensorBoard, and `metrics` the numbers beside the job's settings there.
    """

    text: str
    result: dict[str, Any] = field(default_factory=dict)
    tables: dict[str, Table] = field(default_factory=dict)
    figures: dict[str, "Figure | Callable[[], Figure]"] = field(default_factory=dict)
    curves: dict[str, Table] = field(default_factory=dict)
    metrics: dict[str, float] = field(default_factory=dict)
    objective: float | None = None  # The task's main figure, for a sweeper.
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    obsolete: list[Path] = field(default_factory=list)  # Removed once all else is written.
    stopped_by: int | None = None  # The signal that cut the job short.
    said: str = ""


def versions() -> dict[str, str]:
    installed = {name: importlib.metadata.version(name) for name in ("torch", "numpy", "scipy", "hydra-core")}
    return {"torchfade": torchfade.__version__, "python": platform.python_version(), **installed}


def publish(report: Report, settings: Mapping[str, Any], folder: Path, board: Board) -> None:
    notes, warnings = (list(dict.fromkeys(lines)) for lines in (report.notes, report.warnings))
    # Print first: the answer then survives a full disk.
    print("\n".join([report.text, *(f"note: {note}" for note in notes)]), flush=True)
    for warning in warnings:
        print(f"warning: {warning}", file=sys.stderr)
    board.claim()
    header = {"settings": settings, "versions": versions(), "objective": report.objective}
    write_result(folder / "result.json", {**header, **report.result, "notes": notes, "warnings": warnings})
    for name, table in report.tables.items():
        write_csv(folder / f"{name}.csv", table)
    for name, figure in report.figures.items():
        board.picture(f"figure/{name}", save_figure(folder / name, figure))
    for name, table in report.curves.items():
        board.ccdf(table, name)
    board.text("result", "\n".join([report.said + report.text, *notes, *(f"warning: {line}" for line in warnings)]))
    board.settings(settings, report.metrics)
    for path in report.obsolete:
        path.unlink(missing_ok=True)
    print(f"Saved in {shown(folder)}", flush=True)
