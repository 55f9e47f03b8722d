"""Figures of CCDFs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from torchfade.plots.drawing import (
    STATISTIC_NAMES,
    axes_or_new,
    curves_on,
    draw_band,
    legend,
    log_axis,
    panels,
    style,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


Table = Mapping[str, Sequence[Any]]


def ccdf_table(ccdf: Any) -> dict[str, list]:
    columns = {name: getattr(ccdf, name).tolist() for name in ("probability", "std_error", "lower", "upper", "paths")}
    return {"duration": ccdf.durations.tolist(), **columns}


def draw_ccdf(
    axes: Axes, table: Table, label: str, index: int = 0, statistic: str = "total", bounds: bool = True
) -> None:
    draw_band(axes, table["duration"], table["probability"], table["lower"], table["upper"], label, index, bounds)
    axes.set(xlabel="duration $w$ (s)", ylabel=f"P({STATISTIC_NAMES[statistic]} $> w$)")
    log_axis(axes)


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


def _label(ccdf: Any) -> str:
    return f"method={ccdf.method}, dynamics={ccdf.dynamics}"


def plot_ccdf(ccdf: Any, ax: Axes | None = None, label: str | None = None) -> Axes:
    """Draw the curve with its 95% interval. Curves on the same axes get different looks."""
    axes = axes_or_new(ax)
    draw_ccdf(axes, ccdf_table(ccdf), label or _label(ccdf), curves_on(axes), ccdf.statistic)
    legend(axes)
    return axes


def ccdf_figure(ccdf: Any, title: str = "") -> Figure:
    """Return the curve beside its relative error."""
    return table_figure(ccdf_table(ccdf), _label(ccdf), ccdf.statistic, title)


def table_figure(table: Table, label: str, statistic: str, title: str) -> Figure:
    figure, (curve, error) = panels(2, title=title)
    draw_ccdf(curve, table, label, statistic=statistic)
    draw_relative_error(error, table, label)
    legend(curve)
    return figure


def _draw_lengths(axes: Axes, table: Table) -> None:
    probability, half = np.array(table["probability"]), 1.96 * np.array(table["std_error"])
    draw_band(axes, table["duration"], probability, probability - half, probability + half, "one fade", curves_on(axes))
    axes.set(xlabel="duration $w$ (s)", ylabel="P(a fade lasts $> w$)", yscale="log")
    legend(axes)


def plot_fade_lengths(lengths: Any, ax: Axes | None = None) -> Axes:
    _draw_lengths(axes := axes_or_new(ax), lengths.columns())
    return axes


def lengths_figure(table: Table, title: str) -> Figure:
    figure, (axes,) = panels(title=title)
    _draw_lengths(axes, table)
    return figure


def overlay_figure(tables: Sequence[tuple[str, Table]], title: str, statistic: str = "total") -> Figure:
    figure, (axes,) = panels(title=title)
    for index, (label, table) in enumerate(tables):
        draw_ccdf(axes, table, label, index, statistic)
    legend(axes)
    return figure
