"""task=margin: the fade margin that meets a target."""

from collections.abc import Callable

from torchfade import Batch, FadeMargin, Progress, fade_margin, plots
from torchfade.app.run.context import Context
from torchfade.app.run.report import Report
from torchfade.app.run.resumable import run_resumable


def ask(context: Context, progress: Callable[[Progress], None], batch: Batch) -> FadeMargin:
    config, shared = context.config, context.run_arguments()
    return fade_margin(
        context.channel(),
        duration=config.duration,
        target=config.target,
        margin_error_db=config.margin_error_db,
        progress=progress,
        batch=batch,
        **shared,
    )


def describe(context: Context, margin: FadeMargin, remark: str) -> Report:
    table, title = margin.columns(), context.describe(with_threshold=False) + remark
    figure, (axes,) = plots.panels(title=title)
    plots.plot_margin(margin, axes)
    context.board.margin_curve(table["margin_db"], table["probability"])
    result = {
        "margin_db": margin.margin_db,
        "margin_std_error": margin.std_error,
        "threshold": margin.threshold,
        "mean_snr_db": margin.mean_snr_db,
    }
    return Report(
        f"{title}\n{margin.headline()}",
        result={**result, "method": margin.method, "partial": margin.partial, "curve": table},
        tables={"margin": table},
        figures={"margin": figure},
        metrics={"margin_db": margin.margin_db},
        objective=margin.margin_db,
        notes=list(margin.notes),
        warnings=list(margin.warnings),
    )


def run(context: Context) -> Report:
    return run_resumable(context, ask, describe)[1]
