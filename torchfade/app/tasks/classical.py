"""The classical figures that go beside a CCDF."""

import functools
from typing import Any

import numpy as np

from torchfade import FadeStatistics, fade_lengths, fade_statistics, plots
from torchfade.app.run.context import Context
from torchfade.app.run.report import Report
from torchfade.support.tracking import Stopped


def _lines(figures: FadeStatistics, slot: float, starts: bool) -> list[str]:
    settled, own = (" once the start is forgotten", " from the start") if starts else ("", "")
    lines = [
        f"Outage probability {figures.outage_probability:.4g}{settled}; "
        f"mean time in fade {figures.mean_time_in_fade:.4g} s{own}."
    ]
    if figures.rel_std_error < 0.25:
        error = f" (± {float(f'{196 * figures.rel_std_error:.1g}'):g}%)" if figures.rel_std_error > 5e-4 else ""
        lines.append(
            f"In slots of {slot:g} s: {figures.fade_rate:.4g} fades a second, "
            f"of mean length {figures.mean_fade_length:.4g} s{error}."
        )
    if figures.crossing_rate is not None:
        lines.append(
            f"In continuous time (Rice): {figures.crossing_rate:.4g} fades a second, "
            f"of mean length {figures.continuous_fade_length:.4g} s."
        )
    return lines


def _add_lengths(report: Report, context: Context, slot: float, mean_length: float) -> None:
    config = context.config
    longest = min(int(config.steps), 500, int(8 * mean_length / slot) + 1)
    durations = slot * np.unique(np.linspace(0, longest, 50).round())
    lengths = fade_lengths(context.channel(), slot, durations.tolist(), **_shared(context))
    table = report.tables["fade_lengths"] = lengths.columns()
    report.figures["fade_lengths"] = functools.partial(plots.lengths_figure, table, context.describe())


def _shared(context: Context) -> dict[str, Any]:
    return {name: getattr(context.config, name) for name in ("threshold", "threshold_db", "snr_db", "seed", "device")}


def add_classical_figures(report: Report, context: Context) -> None:
    config, channel = context.config, context.channel()
    slot = config.window / config.steps
    try:
        figures = fade_statistics(channel, config.window, int(config.steps), **_shared(context))
        report.text = "\n".join([report.text, *_lines(figures, slot, channel.start is not None)])
        report.result["statistics"] = figures.figures()
        if not channel.markov_form() and figures.fade_rate and figures.rel_std_error < 0.05:
            _add_lengths(report, context, slot, figures.mean_fade_length)
    except (ValueError, Stopped) as error:
        # They are an extra, and must not cost the CCDF.
        report.notes.append(f"Some classical figures are left out: {str(error) or 'there was no time.'}")
