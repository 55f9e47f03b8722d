"""Figures, as functions of plain results: they read attributes, and know no class. matplotlib loads late.

`plot_*` draws on the axes that it is given, or on new ones, and returns them. `*_figure` returns a whole figure.
"""

from torchfade.plots.ccdf import (
    ccdf_figure,
    ccdf_table,
    draw_ccdf,
    draw_relative_error,
    lengths_figure,
    overlay_figure,
    plot_ccdf,
    plot_fade_lengths,
    relative_errors,
    table_figure,
)
from torchfade.plots.comparison import comparison_figure, plot_comparison
from torchfade.plots.drawing import (
    COLOURS,
    STATISTIC_NAMES,
    draw_band,
    draw_interval,
    legend,
    log_axis,
    panels,
    plot_columns,
    style,
)
from torchfade.plots.failures import failure_table, plot_error_rates, plot_failures
from torchfade.plots.fit import fit_figure, plot_fit, plot_trace, trace_figure
from torchfade.plots.margin import margin_event, margins_figure, plot_margin
from torchfade.plots.paths import paths_figure
from torchfade.plots.rare_events import plot_failing_noise
from torchfade.plots.reliability import draw_mtbf, mtbf_figure, plot_reliability, plot_reliability_curve

__all__ = [
    "COLOURS",
    "STATISTIC_NAMES",
    "ccdf_figure",
    "ccdf_table",
    "comparison_figure",
    "draw_band",
    "draw_ccdf",
    "draw_interval",
    "draw_mtbf",
    "draw_relative_error",
    "failure_table",
    "fit_figure",
    "legend",
    "lengths_figure",
    "log_axis",
    "margin_event",
    "margins_figure",
    "mtbf_figure",
    "overlay_figure",
    "panels",
    "paths_figure",
    "plot_ccdf",
    "plot_columns",
    "plot_comparison",
    "plot_error_rates",
    "plot_fade_lengths",
    "plot_failing_noise",
    "plot_failures",
    "plot_fit",
    "plot_margin",
    "plot_reliability",
    "plot_reliability_curve",
    "plot_trace",
    "relative_errors",
    "style",
    "table_figure",
    "trace_figure",
]
