"""The figure that shows how well a channel fits a recording."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from torchfade.plots.drawing import (
    COLOURS,
    STATISTIC_NAMES,
    axes_or_new,
    draw_band,
    legend,
    log_axis,
    panels,
    style,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_MEASURED, _FITTED = 0, 1


def plot_trace(trace: Any, ax: Axes | None = None) -> Axes:
    """Draw a recording's power against time."""
    axes, power, rate = axes_or_new(ax), trace.power, trace.sample_rate
    size = -(-len(power) // 2000)
    groups = np.pad(power, (0, -len(power) % size), constant_values=np.nan).reshape(-1, size)
    floor = 1e-6 * np.nanmean(power)
    # The least and the most of each group, so that no fade is thinned away.
    extremes = np.column_stack([np.fmin.reduce(groups, 1), np.fmax.reduce(groups, 1)]).ravel().clip(min=floor)
    axes.plot(np.arange(len(extremes)) // 2 * size / rate, 10 * np.log10(extremes), color=COLOURS[0], linewidth=0.4)
    axes.set(xlabel="time (s)", ylabel=f"power ({trace.unit or 'dB of the unit in the file'})", title="Trace")
    return axes


def trace_figure(trace: Any, title: str = "") -> Figure:
    """Return the whole recording, its first samples, and its levels: over the band if it has one."""
    figure, (whole, start, levels) = panels(3, title=title)
    plot_trace(trace, whole)
    head = 10 * np.log10(trace.power.clip(min=1e-6 * np.nanmean(trace.power))[:1_000_000])
    first = np.isfinite(head).argmax()
    start.plot(
        np.arange(len(head))[first:][:300] / trace.sample_rate, head[first:][:300], ".-", markersize=3, linewidth=0.6
    )
    start.set(xlabel="time (s)", ylabel=whole.get_ylabel(), title="The first samples")
    if trace.parts and trace.parts.bandwidth:
        for index, means in enumerate(np.nanmean(trace.parts.powers, 0)[:8]):
            levels.plot(trace.parts.frequencies / 1e6, 10 * np.log10(means), ".", label=f"antenna {index}")
        levels.set(xlabel="frequency (MHz)", ylabel=whole.get_ylabel(), title="Mean power over the band")
        legend(levels)
    else:
        levels.hist(head[np.isfinite(head)], 80, log=True)
        levels.set(xlabel=whole.get_ylabel(), ylabel="samples", title="Levels")
    return figure


def _trace(axes: Axes, fitted: Any) -> None:
    plot_trace(fitted.trace, axes)
    axes.axhline(20 * np.log10(fitted.measured.threshold), color="black", linewidth=1, label="threshold")


def _law(axes: Axes, fitted: Any) -> None:
    power = fitted.trace.power[:: -(-len(fitted.trace.power) // 1_000_000)]
    power = np.sort(power[power > 0])
    levels = np.geomspace(power[0], power[-1], 60)[1:]
    shares = np.searchsorted(power, levels, side="right") / len(power)
    model = fitted.shares_below(levels)
    decibels = 10 * np.log10(levels / fitted.channel.power.item())
    axes.plot(decibels, shares, label="measured", markevery=4, **style(_MEASURED))
    axes.plot(decibels, model, label="fitted", **style(_FITTED, markers=False))
    axes.set(xlabel="level (dB of the mean power)", ylabel="P(power below the level)", title="Law of the power")
    axes.set(yscale="log", ylim=(shares[0] / 10, 1.5))


def _correlation(axes: Axes, fitted: Any) -> None:
    lags = np.linspace(0, fitted.model.lags[-1], 200)
    axes.plot(fitted.model.lags, fitted.model.correlation, label="measured", **style(_MEASURED))
    channel = getattr(fitted.channel, "channel", fitted.channel)
    model = channel.power_autocovariance(lags) / channel.power_variance()
    axes.plot(lags, model, label="fitted", **style(_FITTED, markers=False))
    axes.set(xlabel="lag (s)", ylabel="autocorrelation of the power", title="Autocorrelation")


def _ccdf(axes: Axes, fitted: Any) -> None:
    measured, forecast = fitted.measured, fitted.forecast
    ccdf = measured.ccdf
    draw_band(axes, measured.durations, ccdf.value, ccdf.lower, ccdf.upper, "measured", _MEASURED, bounds=False)
    if forecast is not None:
        columns = (forecast.durations, forecast.probability, forecast.lower, forecast.upper)
        draw_band(axes, *columns, "fitted, with its 95% band", _FITTED, bounds=False)
        if forecast.extrapolated.any():
            edge = measured.durations[np.asarray(ccdf.value) > 0].max(initial=0)
            axes.axvspan(edge, forecast.durations.max(), color="0.9", zorder=0, label="extrapolated")
    name = STATISTIC_NAMES[measured.statistic]
    axes.set(xlabel="duration $w$ (s)", ylabel=f"P({name} $> w$)", title=f"Fades in {measured.window:.3g} s windows")
    log_axis(axes)
    if axes.get_yscale() == "log" and axes.get_ylim()[0] < 1e-15:
        axes.set_ylim(1e-15, 3)


def plot_fit(fitted: Any, ax: Axes | None = None) -> Axes:
    """Draw the measured CCDF beside the fitted channel's."""
    axes = axes_or_new(ax)
    _ccdf(axes, fitted)
    legend(axes)
    return axes


def fit_figure(fitted: Any, title: str = "") -> Figure:
    """Return the trace, and its law, autocorrelation and CCDF beside the fitted channel's."""
    figure, all_axes = panels(2, 2, title)
    for draw, axes in zip((_trace, _law, _correlation, _ccdf), all_axes, strict=True):
        draw(axes, fitted)
    legend(*all_axes[1:])
    legend(all_axes[0], loc="lower right")
    return figure
