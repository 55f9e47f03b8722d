"""task=margin: the fade margin that meets a target."""

from torchfade import fade_margin
from torchfade.app import plots
from torchfade.app.context import Context
from torchfade.app.report import Report


def run(context: Context) -> Report:
    config = context.config
    margin = fade_margin(
        context.channel(), duration=config.duration, target=config.target, progress=context.show_progress,
        **context.run_arguments(),
    )  # fmt: skip
    table = {"margin_db": margin.margins_db.tolist()}
    table.update({name: getattr(margin, name).tolist() for name in ("probability", "lower", "upper")})
    event = f"P({plots.STATISTIC_NAMES[config.statistic]} > {config.duration:g} s)"
    title = context.describe(with_threshold=False)
    answer = f"{margin.margin_db:.2f} dB ± {1.96 * margin.std_error:.1g} dB (95%)"

    figure, (axes,) = plots.panels(title=title)
    plots.draw_band(
        axes, table["margin_db"], table["probability"], table["lower"], table["upper"], f"method={margin.method}"
    )
    axes.axhline(config.target, color="0.4", linestyle=":", label=f"target {config.target:g}")
    axes.axvline(margin.margin_db, color=plots.COLOURS[1], linestyle="--", label=f"{margin.margin_db:.2f} dB")
    axes.set(xlabel="fade margin (dB)", ylabel=event, yscale="log")
    plots.legend(axes)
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
