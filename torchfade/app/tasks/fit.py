"""task=fit: from a recording to its measured fades, a channel, and a verdict."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from torchfade import fit
from torchfade.app.keys.fitted_channel import write_channel
from torchfade.app.run.context import Context
from torchfade.app.run.folder import Table
from torchfade.app.run.report import Report
from torchfade.app.tasks.inspect import recording, understood
from torchfade.plots import fit_figure
from torchfade.results import aligned
from torchfade.traces.fades.bootstrap import Interval

_KEYS = (
    "threshold",
    "threshold_db",
    "window",
    "steps",
    "statistic",
    "durations",
    "paths",
    "seed",
    "device",
    "compile",
    "time_limit",
)
_UNITS = {
    "correlation_time": " (s)",
    "max_doppler": " (Hz)",
    "los_doppler": " (Hz)",
    "delay_spread": " (s)",
    "crossing_rate": " (1/s)",
    "mean_fade_length": " (s)",
}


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
    config, trace = context.config, recording(context)
    print(said := understood(trace), flush=True)
    keys = {name: getattr(config, name) for name in _KEYS}
    fitted, path = fit(trace, model=config.trace.model, motion=config.trace.motion, **keys), config.trace.path or ""
    measured, result = fitted.measured, fitted.to_record()
    forecast = result["forecast"]
    context.claim()
    figures = {name: getattr(measured, name) for name in ("outage", "crossing_rate", "mean_fade_length")}
    argument = write_channel(context.folder / "channel.yaml", fitted.channel.origin)
    name, verdict = fitted.headline().split("; ", 1)
    heading = f"fitted: {name.partition(', ')[0]}{', as a link' * (', ' in name)}"
    decibels = 10 * math.log10(measured.threshold**2 / fitted.channel.power.item())
    slot = f"window={measured.window:.6g} steps={measured.steps}"
    own_slot = config.slot or 1 / fitted.trace.sample_rate
    lines = [
        f"\n{_listing(f'measured at {decibels:.3g} dB', figures)}\n{measured.fades:,} whole fades",
        f"\n{_listing(heading, fitted.parameters)}\n{fitted.model.criterion}",
        *_forecast_text(forecast, measured.window),
        f"\nVerdict: {verdict}. {fitted.notes[-1]}",
        f"To use this channel, add {argument}\n(and {slot} for the slots above).",
        "For the margin of one failure in ten years (this slot and survival time are only examples; set your link's):",
        f"torchfade task=reliability {argument} slot={own_slot:.6g} survival_time={2 * own_slot:.6g} mtbf=10yr",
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
    return Report(
        "\n".join(lines),
        said=said,
        result=result,
        tables=tables,
        figures={"fit": fit_figure(fitted, f"{Path(path).name}: {heading}; {verdict}")},
        curves={"forecast": forecast} if forecast else {},
        metrics={key: float(each.value) for key, each in fitted.parameters.items()},
        objective=fitted.model.misfit,
        notes=list(fitted.forecast.warnings if fitted.forecast else ()),
        warnings=[*fitted.warnings, *fitted.channel.level_slips(config.threshold_db)],
    )
