"""Figures of the mean time between failures."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from torchfade.plots.drawing import axes_or_new, curves_on, draw_band, legend, log_axis, panels, style
from torchfade.plots.failures import draw_failure
from torchfade.support.words import DAY, HOUR, YEAR, time_span

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MARKS = {"an hour": HOUR, "a day": DAY, "a year": YEAR, "ten years": 10 * YEAR}


def draw_mtbf(
    axes: Axes, curve: Mapping[str, Sequence[float]], label: str, margin_db: float, mtbf: float | None
) -> None:
    """Draw the MTBF against the margin, with a ring on one answer."""
    index = curves_on(axes)
    if not index:
        for name, seconds in _MARKS.items():
            axes.axhline(seconds, color="0.45", linestyle=":", linewidth=1)
            axes.annotate(
                name, (0.01, seconds), xycoords=("axes fraction", "data"), va="bottom", fontsize=8, color="0.3"
            )
    margins, values, lower, upper = (curve.get(name, []) for name in ("margin_db", "mtbf", "lower", "upper"))
    draw_band(axes, margins, values, lower, upper, label, index)
    if mtbf is not None and 0 < mtbf < math.inf:
        axes.plot(margin_db, mtbf, marker="o", markersize=10, fillstyle="none", color=style(index)["color"])
    axes.set(xlabel="fade margin (dB)", ylabel="mean time between failures (s)")
    log_axis(axes)
    legend(axes, loc="lower right")


def _label(margin_db: float, mtbf: float) -> str:
    return f"{time_span(mtbf)} at {margin_db:.2f} dB"


def plot_reliability(answer: Any, ax: Axes | None = None, label: str | None = None) -> Axes:
    axes, mtbf = axes_or_new(ax), answer.mtbf.item() if hasattr(answer.mtbf, "item") else answer.mtbf
    draw_mtbf(axes, answer.curve, label or _label(answer.margin_db, mtbf), answer.margin_db, mtbf)
    return axes


def mtbf_figure(
    curve: Mapping[str, Sequence[float]],
    margin_db: float,
    mtbf: float,
    title: str,
    failure: Mapping[str, Any] | None = None,
) -> Figure:
    """`failure`, from `failure_table`, gets a second panel."""
    figure, (axes, *beside) = panels(1 + bool(failure), title=title)
    if failure:
        draw_failure(beside[0], failure)
    draw_mtbf(axes, curve, _label(margin_db, mtbf), margin_db, mtbf)
    return figure


def plot_reliability_curve(curve: Any, ax: Axes | None = None) -> Axes:
    """Draw the unavailability against the mean SNR, with its knots."""
    axes, snr_db = axes_or_new(ax), np.linspace(curve.snr_db[0].item(), curve.snr_db[-1].item(), 200)
    values, look = curve.at(snr_db), style(curves_on(axes))
    shown = axes.get_ylim()[0] if curves_on(axes) else 1.0
    down, half = values.unavailability.numpy(), 1.96 * values.unavailability_std_error.numpy()
    axes.plot(snr_db, down, color=look["color"], label=f"surviving {time_span(curve.survival_time)}")
    axes.fill_between(
        snr_db, np.maximum(down - half, down / 100), down + half, color=look["color"], alpha=0.25, linewidth=0
    )
    axes.plot(curve.snr_db.numpy(), curve.unavailability.numpy(), **{**look, "linestyle": ""})
    axes.set(xlabel="mean SNR (dB)", ylabel="unavailability", yscale="log")
    axes.set_ylim(min(shown, max(down.min() / 3, curve.down_to / 100)), 2)
    legend(axes)
    return axes
