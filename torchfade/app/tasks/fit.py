"""task=fit: from a recording to its measured fades, a channel, and a verdict."""

import dataclasses
import math
from pathlib import Path
from typing import Any

import numpy as np

from torchfade import Fit, fit
from torchfade.app.channel_file import write_channel
from torchfade.app.context import Context
from torchfade.app.files import Table
from torchfade.app.report import Report, aligned
from torchfade.plots import fit_figure
from torchfade.traces.blocks import Interval
from torchfade.traces.forecast import slot_of

_KEYS = ("threshold", "threshold_db", "window", "steps", "statistic", "durations", "paths", "seed", "device", "compile")
_UNITS = {"correlation_time": " (s)", "max_doppler": " (Hz)", "crossing_rate": " (1/s)", "mean_fade_length": " (s)"}


def _columns(name: str, interval: Interval) -> dict[str, Any]:
    parts = {name: interval.value, f"{name}_lower": interval.lower, f"{name}_upper": interval.upper}
    return {key: np.asarray(values).tolist() for key, values in parts.items()}


def _listing(heading: str, intervals: dict[str, Interval]) -> str:
    columns = {
        heading: [name + _UNITS.get(name, "") for name in intervals],
        "value": [f"{each.value:.4g}" for each in intervals.values()],
        "95% interval": [f"[{each.lower:.4g}, {each.upper:.4g}]" for each in intervals.values()],
    }
    return aligned(columns).replace("[nan, nan]", "         -").replace(" nan", "   -")


def _forecast_table(fitted: Fit) -> Table:
    forecast, measured = fitted.forecast, fitted.measured
    if forecast is None:
        return {}
    table = {name: getattr(forecast, name).tolist() for name in ("probability", "lower", "upper", "extrapolated")}
    seen = np.asarray(measured.ccdf.value)[slot_of(forecast.durations, measured)]
    return {"duration": forecast.durations.tolist(), **table, "measured": seen.tolist()}


def _forecast_text(table: Table, window: float) -> list[str]:
    if not table:
        return []
    count = len(table["duration"])
    rows = sorted({*range(0, count, math.ceil(count / 11)), count - 1})
    columns = {
        "duration (s)": [f"{table['duration'][row]:.4g}" for row in rows],
        "measured": ["extrapolated" if table["extrapolated"][row] else f"{table['measured'][row]:.2e}" for row in rows],
        "fitted": [f"{table['probability'][row]:.2e}" for row in rows],
        "95% band": [f"[{table['lower'][row]:.1e}, {table['upper'][row]:.1e}]" for row in rows],
    }
    return [f"\nP(fade duration > w) in {window:.4g} s:", aligned(columns)]


def run(context: Context) -> Report:
    config = context.config
    options = dataclasses.asdict(config.trace)
    if (path := options.pop("path")) is None:
        raise ValueError("trace.path is not set. Give the recording, as in task=fit trace.path=drive.csv.")
    fitted = fit(path, **options, **{name: getattr(config, name) for name in _KEYS}, progress=context.show_progress)
    measured, forecast = fitted.measured, _forecast_table(fitted)
    figures = {name: getattr(measured, name) for name in ("outage", "crossing_rate", "mean_fade_length")}
    argument = write_channel(context.folder / "channel.yaml", fitted.kind, fitted.arguments)
    name = f"{fitted.kind} ({fitted.arguments['spectrum']})" if fitted.kind == "doppler" else fitted.kind
    verdict = "no sign of trouble" if fitted.trusted else "DO NOT TRUST this fit; see the warnings"
    decibels = 10 * math.log10(measured.threshold**2 / fitted.channel.power.item())
    slot = f"window={measured.window:.6g} steps={measured.steps}"
    lines = [
        *fitted.trace.notes,
        f"\n{_listing(f'measured at {decibels:.3g} dB', figures)}\n{measured.fades:,} whole fades",
        f"\n{_listing(f'fitted: {name}', fitted.parameters)}\n{fitted.model.criterion}",
        *_forecast_text(forecast, measured.window),
        f"\nVerdict: {verdict}.",
        f"To use this channel, add {argument}\n(and {slot} for the slots above).",
    ]
    tables: dict[str, Table] = {
        "measured_ccdf": {"duration": measured.durations.tolist(), **_columns("probability", measured.ccdf)},
        "fade_lengths": {
            "duration": measured.lengths.tolist(),
            **_columns("by_count", measured.by_count),
            **_columns("by_time", measured.by_time),
        },
        **({"forecast": forecast} if forecast else {}),
    }
    result = {
        "channel": {"kind": fitted.kind, **fitted.arguments},
        "parameters": {key: dataclasses.asdict(each) for key, each in fitted.parameters.items()},
        "trusted": fitted.trusted,
        "trace": {
            "sample_rate": fitted.trace.sample_rate,
            "notes": fitted.notes,
            **dataclasses.asdict(fitted.trace.irregularities),
        },
        "measured": {
            "fades": measured.fades,
            "threshold": measured.threshold,
            "window": measured.window,
            "steps": measured.steps,
            **{key: dataclasses.asdict(each) for key, each in figures.items()},
        },
        "forecast": forecast,
    }
    return Report(
        "\n".join(lines),
        result=result,
        tables=tables,
        figures={"fit": fit_figure(fitted, f"{Path(path).name}: {name}; {verdict}")},
        curves={"forecast": forecast} if forecast else {},
        metrics={key: float(each.value) for key, each in fitted.parameters.items()},
        warnings=list(fitted.warnings),
    )
