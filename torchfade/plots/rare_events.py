"""The noise that fails a user's own score."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from torchfade.plots.drawing import COLOURS, axes_or_new, legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_failing_noise(answer: Any, ax: Axes | None = None) -> Axes:
    """Draw where each number of the noise lies in the failing samples, beside where it usually does."""
    axes, samples = axes_or_new(ax), np.array(answer.samples.tolist())
    if not samples.size:
        raise ValueError("This result holds no failing samples to draw. Raise samples.")
    places, (low, middle, high) = np.arange(samples.shape[1]), np.quantile(samples, [0.16, 0.5, 0.84], 0)
    axes.axhspan(-1, 1, color="0.9", label="usually (68%)")
    axes.vlines(places, low, high, color=COLOURS[5], alpha=0.4, label="in the event (68%)")
    axes.plot(places, middle, linestyle="", marker=".", color=COLOURS[5], label="median")
    axes.set(xlabel="index in the noise", ylabel="noise (deviations)")
    legend(axes)
    return axes
