"""Figures of paths."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from torchfade.plots.drawing import (
    legend,
    panels,
    style,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def paths_figure(times: np.ndarray, power: np.ndarray, level: float, title: str = "") -> Figure:
    """Return three of the paths `power` [paths, times] against the envelope `level`."""
    figure, (axes,) = panels(title=title)
    for index, path in enumerate(power[:3]):
        axes.plot(times, 10 * np.log10(path.clip(min=level**2 * 1e-3)), label=f"path {index}", **style(index, False))
    axes.axhline(20 * np.log10(level), color="black", linewidth=1, label="threshold")
    axes.set(xlabel="time (s)", ylabel="received power (dB)")
    legend(axes, loc="lower right")
    return figure
