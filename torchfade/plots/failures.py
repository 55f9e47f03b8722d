"""Figures of typical failures, and of a receiver's error rates."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from torchfade.plots.drawing import axes_or_new, curves_on, draw_band, legend, log_axis, style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEVELS = {
    "signal_db": "signal, over its usual power",
    "interference_db": "interference, over its usual power",
    "margin_db": "effective power, over the threshold",
}


def failure_table(failures: Any) -> dict[str, Any]:
    """Return the times, the run, and each level's quartiles [3, slots], as plain data."""
    levels = ((name, getattr(failures, name)) for name in _LEVELS)
    table = {
        name: np.quantile(np.array(each.tolist() if hasattr(each, "tolist") else each), [0.25, 0.5, 0.75], 0)
        for name, each in levels
        if each is not None
    }
    return {"time": np.array(failures.slot_times.tolist()), "run": failures.run, **table}


def draw_failure(axes: Axes, table: Mapping[str, Any]) -> None:
    times = 1e3 * table["time"]
    half = (times[1] - times[0]) / 2
    axes.axvspan(-half, 1e3 * table["run"] - half, color="0.9", label="the packets that must be lost")
    axes.axhline(0, color="0.45", linestyle=":", linewidth=1)
    for index, (name, label) in enumerate(_LEVELS.items()):
        if name in table:
            axes.plot(times, table[name][1], label=label, markevery=max(1, len(times) // 15), **style(index))
            axes.fill_between(
                times, table[name][0], table[name][2], color=style(index)["color"], alpha=0.2, linewidth=0
            )
    axes.set(xlabel="time from the failure's first loss (ms)", ylabel="a typical failure (dB): median and quartiles")
    legend(axes)


def plot_failures(failures: Any, ax: Axes | None = None) -> Axes:
    draw_failure(axes := axes_or_new(ax), failure_table(failures))
    return axes


def plot_error_rates(rates: Any, ax: Axes | None = None, label: str = "rare_error_rate") -> Axes:
    axes, table = axes_or_new(ax), rates.columns()
    draw_band(axes, table["ebno_db"], table["probability"], table["lower"], table["upper"], label, curves_on(axes))
    axes.set(xlabel="ebno_db, as the model takes it", ylabel="block error rate")
    log_axis(axes)
    legend(axes)
    return axes
