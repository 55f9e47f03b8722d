"""Figures. They are drawn without pyplot, so no display and no global state is involved."""

import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchfade.app.files import Table, whole_file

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
    width = 6.4 if columns == 1 else 4.8 * columns
    figure = Figure(figsize=(width, 4.3 if rows == 1 else 3.7 * rows), dpi=150, layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False).flat)
    for each in axes:
        each.grid(alpha=0.25)
        each.locator_params(axis="x", nbins=6)
    if title:
        figure.suptitle(textwrap.fill(literal(title), int(12 * width)), fontsize=10)
    return figure, axes


def save_figure(path: Path, figure: Figure) -> None:
    """Write path.png and path.pdf."""
    for kind in ("png", "pdf"):
        with whole_file(path.with_name(f"{path.name}.{kind}"), binary=True) as file:
            figure.savefig(file, format=kind)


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


def draw_ccdf(
    axes: Axes, table: Table, label: str, index: int = 0, statistic: str = "total", bounds: bool = True
) -> None:
    draw_band(axes, table["duration"], table["probability"], table["lower"], table["upper"], label, index, bounds)
    axes.set(xlabel="duration $w$ (s)", ylabel=f"P({STATISTIC_NAMES[statistic]} $> w$)")
    log_axis(axes)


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


def relative_errors(table: Table) -> list[float]:
    """Return the 95% half-width over the value, or NaN where there is no value."""
    rows = zip(table["probability"], table["lower"], table["upper"], strict=True)
    return [
        (upper - lower) / (2 * value) if value > 0 and upper > lower else float("nan") for value, lower, upper in rows
    ]


def draw_relative_error(axes: Axes, table: Table, label: str, index: int = 0) -> None:
    order = np.argsort(table["duration"])
    errors = 100 * np.array(relative_errors(table))[order]
    axes.plot(
        np.array(table["duration"])[order], errors, label=label, markevery=max(1, len(order) // 12), **style(index)
    )
    axes.set(xlabel="duration $w$ (s)", ylabel="95% half-width (% of the value)")
    shown = np.concatenate([np.asarray(line.get_ydata(), dtype=float) for line in axes.lines])
    shown = shown[shown > 0]
    axes.set_yscale("log" if len(shown) and shown.max() > 30 * shown.min() else "linear")


def ccdf_figure(table: Table, title: str, label: str, statistic: str) -> Figure:
    figure, (curve, error) = panels(2, title=title)
    draw_ccdf(curve, table, label, statistic=statistic)
    draw_relative_error(error, table, label)
    legend(curve)
    return figure


def overlay_figure(tables: Sequence[tuple[str, Table]], title: str, statistic: str = "total") -> Figure:
    figure, (axes,) = panels(title=title)
    for index, (label, table) in enumerate(tables):
        draw_ccdf(axes, table, label, index, statistic)
    legend(axes)
    return figure


def margins_figure(margins: Sequence[tuple[str, float, float]]) -> Figure:
    """Compare margins, each given as (label, dB, standard error)."""
    figure, (axes,) = panels()
    labels, values, errors = zip(*margins, strict=True)
    bars = axes.barh(range(len(labels)), values, xerr=1.96 * np.array(errors), color=COLOURS[5])
    axes.bar_label(bars, fmt="%.2f", label_type="center")
    axes.set_yticks(range(len(labels)), [literal(label) for label in labels], fontsize=8)
    axes.invert_yaxis()
    axes.set_xlabel("fade margin (dB)")
    return figure
