"""Figures of margins."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from torchfade.plots.drawing import (
    COLOURS,
    STATISTIC_NAMES,
    axes_or_new,
    draw_band,
    legend,
    literal,
    panels,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_margin(margin: Any, ax: Axes | None = None) -> Axes:
    """Draw the probability against the margin, with the target and the answer."""
    axes = axes_or_new(ax)
    curve = (getattr(margin, name).tolist() for name in ("margins_db", "probability", "lower", "upper"))
    margins, probability, lower, upper = curve
    draw_band(axes, margins, probability, lower, upper, f"method={margin.method}")
    if margin.target is not None:
        axes.axhline(margin.target, color="0.4", linestyle=":", label=f"target {margin.target:g}")
    axes.axvline(margin.margin_db, color=COLOURS[1], linestyle="--", label=f"{margin.margin_db:.2f} dB")
    axes.set(xlabel="fade margin (dB)", ylabel=margin_event(margin), yscale="log")
    legend(axes)
    return axes


def margin_event(margin: Any) -> str:
    duration = "duration" if margin.duration is None else f"{margin.duration:g} s"
    return f"P({STATISTIC_NAMES[margin.statistic]} > {duration})"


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
