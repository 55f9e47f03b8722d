"""The figure of a table of margins."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from torchfade.plots.drawing import axes_or_new, draw_interval, legend, literal, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS, _MOST_TICKS, _MOST_CURVES = 4, 25, 30


def _label(name: str, value: Any) -> str:
    return f"{name}={value:g}" if isinstance(value, float) else f"{name}={value}"


def _draw(axes: Axes, table: Any, rows: list[int], apart: list[str]) -> None:
    """Draw these rows against the first argument, with a curve for each combination of those `apart`."""
    along, columns = next(iter(table.varied)), table.columns()
    shown = "mean_snr_db" if "mean_snr_db" in columns else "margin_db"
    ticks, curves = {str(value): literal(_label("", value)[1:]) for value in columns[along]}, dict[str, list[int]]()
    place_of = {value: place for place, value in enumerate(ticks)}
    for row in rows:
        curves.setdefault(", ".join(_label(name, columns[name][row]) for name in apart), []).append(row)
    # Antennas and bandwidths come in factors, so the values stand evenly.
    for index, (label, own) in enumerate(curves.items()):
        places = [place_of[str(columns[along][row])] for row in own]
        needed, errors = (np.array(columns[name])[own] for name in (shown, "std_error"))
        if np.isfinite(needed).any():
            draw_interval(axes, np.array(places), needed, errors, literal(label) or "95% interval", index)
    stride = -(-len(ticks) // _MOST_TICKS)
    axes.set_xticks(range(0, len(ticks), stride), list(ticks.values())[::stride])
    axes.set(xlabel=literal(along), ylabel="mean SNR needed (dB)" if shown == "mean_snr_db" else "fade margin (dB)")
    if len(curves) <= _MOST_CURVES:
        legend(axes)


def plot_comparison(table: Any, ax: Axes | None = None) -> Axes:
    _draw(axes := axes_or_new(ax), table, list(range(len(table.margin_db))), list(table.varied)[1:])
    return axes


def comparison_figure(table: Any, title: str = "") -> Figure:
    """With three arguments or more, each value of the last has a panel."""
    *names, last = table.varied
    kinds = list(dict.fromkeys(_label(last, value) for value in table.varied[last]))
    if len(names) < 2 or len(kinds) > _MOST_PANELS:
        figure, (axes,) = panels(title=title)
        plot_comparison(table, axes)
        return figure
    figure, all_axes = panels(len(kinds), title=title)
    for axes, kind in zip(all_axes, kinds, strict=True):
        _draw(
            axes, table, [row for row, value in enumerate(table.varied[last]) if _label(last, value) == kind], names[1:]
        )
        axes.set_title(literal(kind), fontsize=9)
    limits = [limit for axes in all_axes for limit in axes.get_ylim()]
    for axes in all_axes:
        axes.set_ylim(min(limits), max(limits))
    return figure
