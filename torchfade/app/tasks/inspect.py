"""task=inspect: how a recording is understood, with no fit."""

import dataclasses
from pathlib import Path

import numpy as np

from torchfade.app.run.context import Context
from torchfade.app.run.report import Report
from torchfade.plots import trace_figure
from torchfade.results import plain
from torchfade.support.words import time_span
from torchfade.traces.reading import Trace, read_trace


def recording(context: Context) -> Trace:
    options = dataclasses.asdict(context.config.trace)
    del options["model"], options["motion"]
    if (path := options.pop("path")) is None:
        raise ValueError(
            f"trace.path is not set. Give the recording, as in task={context.config.task} trace.path=drive.csv."
        )
    return read_trace(path, **options)


def understood(trace: Trace) -> str:
    low, middle, high = 10 * np.log10(np.nanquantile(trace.power, [0, 0.5, 1]).clip(min=1e-300))
    return "\n".join(
        [
            *trace.notes,
            f"That is {time_span(len(trace.power) / trace.sample_rate, 3)}, with levels from {low:.4g} to {high:.4g} "
            f"{trace.unit or 'dB'} and a median of {middle:.4g}.",
        ]
    )


def run(context: Context) -> Report:
    trace = recording(context)
    found = {"samples": len(trace.power), "sample_rate": trace.sample_rate, "notes": trace.notes, "unit": trace.unit}
    return Report(
        understood(trace),
        result={"trace": {**found, **plain(trace.irregularities)}},
        figures={"trace": trace_figure(trace, Path(context.config.trace.path or "").name)},
    )
