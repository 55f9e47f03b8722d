"""task=margin: the fade margin that meets a target."""

from typing import Any

from torchfade import fade_margin, plots
from torchfade.app.context import Context
from torchfade.app.report import Report


def run(context: Context) -> Report:
    config = context.config
    question: dict[str, Any] = {"duration": config.duration, "target": config.target}
    margin = fade_margin(context.channel(), **question, **context.run_arguments(), progress=context.show_progress)
    table = {"margin_db": margin.margins_db.tolist()}
    table.update({name: getattr(margin, name).tolist() for name in ("probability", "lower", "upper")})
    event = plots.margin_event(margin)
    title = context.describe(with_threshold=False)
    answer = f"{margin.margin_db:.2f} dB ± {1.96 * margin.std_error:.1g} dB (95%)"

    figure, (axes,) = plots.panels(title=title)
    plots.plot_margin(margin, axes)
    context.board.margin_curve(table["margin_db"], table["probability"])
    result = {"margin_db": margin.margin_db, "margin_std_error": margin.std_error, "threshold": margin.threshold}
    return Report(
        f"{title}\n{event} = {config.target:g} at a margin of {answer}, by method={margin.method}",
        result={**result, "method": margin.method, "curve": table},
        tables={"margin": table},
        figures={"margin": figure},
        metrics={"margin_db": margin.margin_db},
        notes=list(margin.notes),
        warnings=list(margin.warnings),
    )
