"""task=ccdf: the probability of a fade longer than each duration."""

import functools
import math
from collections.abc import Callable

from torchfade import Batch, FadeCCDF, Progress, fade_ccdf
from torchfade.app.run.context import Context
from torchfade.app.run.folder import Table
from torchfade.app.run.report import Report
from torchfade.app.run.resumable import run_resumable
from torchfade.app.tasks.classical import add_classical_figures
from torchfade.plots import STATISTIC_NAMES, ccdf_table, table_figure
from torchfade.results import aligned

_PRINTED_ROWS = 25


def format_table(table: Table) -> str:
    count = len(table["duration"])
    rows = sorted({*range(0, count, math.ceil(count / _PRINTED_ROWS)), count - 1})

    def cells(row: int) -> tuple[str, ...]:
        duration, value, error, lower, upper, paths = (
            table[name][row] for name in ("duration", "probability", "std_error", "lower", "upper", "paths")
        )
        if math.isnan(value):
            return f"{duration:g}", "not begun", "", "0"
        # Show digits down to those of the error.
        digits = min(7, max(3, math.ceil(math.log10(value / error)))) if value and error else 3
        interval = f"[{lower:.{digits}e}, {upper:.{digits}e}]" if error else "certain"
        shown = f"{value:.{digits}e}" if value or not error else f"< {upper:.1e}"
        return f"{duration:g}", shown, interval, f"{paths:,}" if paths else "-"

    names = ("duration (s)", "probability", "95% interval", "paths")
    text = aligned(dict(zip(names, zip(*map(cells, rows), strict=True), strict=True)))
    return text if len(rows) == count else f"{text}\n({len(rows)} of {count} durations; ccdf.csv has all)"


def describe(context: Context, ccdf: FadeCCDF, remark: str) -> Report:
    title = context.describe() + remark
    table, how = ccdf_table(ccdf), f"method={ccdf.method}, dynamics={ccdf.dynamics}"
    result = {"durations" if name == "duration" else name: values for name, values in table.items()}
    rows = [
        (value, error) for value, error in zip(table["probability"], ccdf.rel_error.tolist(), strict=True) if value > 0
    ]
    lowest, error = min(rows, default=(math.nan, math.nan))
    return Report(
        f"{title}\nP({STATISTIC_NAMES[ccdf.statistic]} > duration), by {how}\n{format_table(table)}",
        result={"method": ccdf.method, "dynamics": ccdf.dynamics, "partial": ccdf.partial, **result},
        tables={"ccdf": table},
        figures={"ccdf": functools.partial(table_figure, table, how, ccdf.statistic, title)},
        curves={"ccdf": table},
        metrics={"log10_lowest_probability": math.log10(lowest), "its_rel_error": error},
        objective=table["probability"][-1],
        notes=list(ccdf.notes),
        warnings=list(ccdf.warnings),
    )


def ask(context: Context, progress: Callable[[Progress], None], batch: Batch) -> FadeCCDF:
    return fade_ccdf(context.channel(), **context.ccdf_arguments(), progress=progress, batch=batch)


def run(context: Context) -> Report:
    def with_figures(context: Context, ccdf: FadeCCDF, remark: str) -> Report:
        report = describe(context, ccdf, remark)
        if not ccdf.partial:
            add_classical_figures(report, context)
        return report

    return run_resumable(context, ask, with_figures)[1]
