"""The look that all figures share. Whole figures are made without pyplot, so they need no display."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's palette, with a marker and a dash for each colour, so that no curve is told by colour alone.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "os^DvP"
_DASHES = ("-", "--", "-.", ":")
STATISTIC_NAMES = {"total": "time in fade", "longest": "longest fade", "either": "fade duration"}


def style(index: int, markers: bool = True) -> dict[str, Any]:
    chosen = {"color": COLOURS[index % len(COLOURS)], "linestyle": _DASHES[index % len(_DASHES)], "linewidth": 1.5}
    return {**chosen, "marker": _MARKERS[index % len(_MARKERS)], "markersize": 4} if markers else chosen


def literal(text: str) -> str:
    """Keep matplotlib from reading a user's text as mathematics."""
    return text.replace("$", r"\$")


def panels(columns: int = 1, rows: int = 1, title: str = "") -> tuple[Figure, list[Axes]]:
    from matplotlib.figure import Figure

    width = 6.4 if columns == 1 else 4.8 * columns
    figure = Figure(figsize=(width, 4.3 if rows == 1 else 3.7 * rows), dpi=150, layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False).flat)
    for each in axes:
        each.grid(alpha=0.25)
        each.locator_params(axis="x", nbins=6)
    if title:
        figure.suptitle(textwrap.fill(literal(title), int(12 * width)), fontsize=10)
    return figure, axes


def axes_or_new(ax: Axes | None) -> Axes:
    """New axes come from pyplot, so that a notebook or `plt.show()` displays them."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    axes = pyplot.subplots(layout="constrained")[1]
    axes.grid(alpha=0.25)
    return axes


def plot_columns(result: Any, ax: Axes | None = None) -> Axes:
    """Draw any result's table: a curve for each name in its column "curve", or bars if its rows are figures."""
    axes, columns = axes_or_new(ax), dict(result.columns())
    names = np.array(columns.pop("curve", None) or [""])
    (across, places), *others = columns.items()
    height = "probability" if "probability" in columns else next(name for name, _ in others)
    if isinstance(places[0], str):
        rows = zip(places, columns[height], strict=True)
        bars = [(name, value) for name, value in rows if isinstance(value, float) and 0 < value < np.inf]
        axes.barh([literal(name) for name, _ in bars], [value for _, value in bars], color=COLOURS[5], log=True)
        return axes
    x, y, lower, upper = (
        np.array(columns.get(name, columns[height]), dtype=float) for name in (across, height, "lower", "upper")
    )
    for name in dict.fromkeys(names.tolist()):
        own = np.broadcast_to(names == name, len(x))
        draw_band(axes, x[own], y[own], lower[own], upper[own], name or height, curves_on(axes))
    axes.set(xlabel=literal(across), ylabel=literal(height))
    log_axis(axes)
    legend(axes)
    return axes


def curves_on(axes: Axes) -> int:
    """Return how many curves with a band the axes hold already."""
    return sum(type(each).__name__.endswith("PolyCollection") for each in axes.collections)


def draw_band(
    axes: Axes, x: Any, y: Any, lower: Any, upper: Any, label: str, index: int = 0, bounds: bool = True
) -> None:
    """Draw a curve with its interval. Where the value is 0 and uncertain, an arrow marks the bound."""
    x, y, lower, upper = (np.asarray(values, dtype=float) for values in (x, y, lower, upper))
    order = np.argsort(x)
    x, y, lower, upper = x[order], y[order], lower[order], upper[order]
    seen, look = y > 0, style(index)
    axes.plot(x[seen], y[seen], label=literal(label), markevery=max(1, int(seen.sum()) // 12), **look)
    floor = np.where(lower > 0, lower, y / 100)
    axes.fill_between(x[seen], floor[seen], upper[seen], color=look["color"], alpha=0.25, linewidth=0)
    if seen.sum() == 1:
        axes.vlines(x[seen], floor[seen], upper[seen], color=look["color"])
    bounded = (y == 0) & (upper > 1e-290)
    if bounds and bounded.any():
        axes.plot(x[bounded], upper[bounded], linestyle="", marker=7, color=look["color"], label="95% upper bound")


def draw_interval(axes: Axes, x: Any, y: Any, std_error: Any, label: str, index: int = 0) -> None:
    """Draw a curve with a symmetric 95% band."""
    look = style(index)
    axes.plot(x, y, label=literal(label), markevery=max(1, len(x) // 12), **look)
    axes.fill_between(x, y - 1.96 * std_error, y + 1.96 * std_error, color=look["color"], alpha=0.25, linewidth=0)


def log_axis(axes: Axes) -> None:
    """Make the y axis logarithmic, unless nothing positive has been drawn."""
    if any((np.asarray(line.get_ydata(), dtype=float) > 0).any() for line in axes.lines):
        axes.set_yscale("log")


def legend(*all_axes: Axes, **options: Any) -> None:
    for axes in all_axes:
        handles, labels = axes.get_legend_handles_labels()
        distinct = dict(zip(labels, handles, strict=True))
        if distinct:
            axes.legend(list(distinct.values()), list(distinct), fontsize=8, **options)
