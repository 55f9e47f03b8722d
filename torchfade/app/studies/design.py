"""What antennas, bandwidth and survival time each buy."""

import dataclasses
from typing import Any

import numpy as np

from torchfade import LinkReliability, link_reliability, plots
from torchfade.app.run.report import Report
from torchfade.app.studies.common import Study
from torchfade.app.tasks.reliability import arguments
from torchfade.results import aligned
from torchfade.support.tracking import track
from torchfade.support.words import time_span

# Each key that is varied, with its axis and the unit of that.
_AXES = {
    "branches": ("antennas", 1),
    "bandwidth": ("bandwidth (MHz)", 1e6),
    "survival_time": ("survival time (ms)", 1e-3),
}


def _answer(study: Study, branches: int, bandwidth: float, survival_time: float) -> LinkReliability:
    config = study.config
    changed = dataclasses.replace(
        config,
        channel=dataclasses.replace(config.channel, branches=branches),
        link=dataclasses.replace(config.link, bandwidth=bandwidth),
        survival_time=survival_time,
    )
    context = dataclasses.replace(study.context, config=changed)
    return link_reliability(context.channel(), **arguments(context))


def design_margins(study: Study) -> Report:
    config = study.config
    if config.mtbf is None:
        raise ValueError("mtbf is the target of this experiment. Set it, or use task=reliability for another question.")
    base: dict[str, Any] = {
        "branches": config.channel.branches,
        "bandwidth": config.link.bandwidth,
        "survival_time": config.survival_time,
    }
    rows = [(name, value) for name in _AXES for value in study.numbers(name, least=0)]
    found: dict[tuple, LinkReliability] = {}
    for name, value in track([("branches", base["branches"]), *rows], "margins"):
        if (point := tuple({**base, name: value}.values())) not in found:
            found[point] = _answer(study, *point)
            study.report.warnings += [f"{name}={value:g}: {line}" for line in found[point].warnings]
    usual, answers = found[tuple(base.values())], [found[tuple({**base, name: value}.values())] for name, value in rows]
    table: dict[str, list] = {
        "varied": [name for name, _ in rows],
        "value": [value for _, value in rows],
        "margin_db": [each.margin_db for each in answers],
        "std_error": [each.std_error["margin_db"] for each in answers],
    }
    study.report.text = (
        f"{study.context.describe_channel()}, slots of {time_span(usual.slot, 6)}, surviving "
        f"{time_span(usual.survival_time, 6)}: one failure in {time_span(config.mtbf)} takes {usual.margin_db:.1f} dB"
    )
    study.report.notes += [*study.options("assumptions"), *usual.notes]
    figure, panels = plots.panels(3, title=study.report.text)
    for axes, (name, (label, unit)) in zip(panels, _AXES.items(), strict=True):
        chosen = np.array(table["varied"]) == name
        values, margins, errors = (np.array(table[column])[chosen] for column in ("value", "margin_db", "std_error"))
        plots.draw_interval(axes, values / unit, margins, errors, "the others as in the title")
        axes.plot((base[name] or 0) / unit, usual.margin_db, "o", markersize=10, fillstyle="none", color="black")
        axes.set(xlabel=label, ylabel=f"margin for {time_span(config.mtbf)} (dB)")
        axes.set_ylim(min(table["margin_db"]) - 2, max(table["margin_db"]) + 2)
    shown = {
        "varied": [_AXES[name][0] for name, _ in rows],
        "value": [f"{value / _AXES[name][1]:g}" for name, value in rows],
        "margin (dB)": [f"{margin:.2f}" for margin in table["margin_db"]],
        "saves (dB)": [f"{usual.margin_db - margin:+.2f}" for margin in table["margin_db"]],
    }
    return study.finish("margins", figure, table, aligned(shown))
