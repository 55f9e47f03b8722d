"""What each change to a link buys, one at a time."""

import functools
import math
from typing import Any

import numpy as np

from torchfade import LinkReliability, plots
from torchfade.app.run.report import Report
from torchfade.app.studies.common import Study
from torchfade.app.tasks.compare import margin_with
from torchfade.estimators.comparison import margin_error
from torchfade.results import aligned
from torchfade.support.tracking import Stopped, track
from torchfade.support.words import time_span

# What a preset may vary: its key, its axis and the unit of that.
_AXES = {
    "branches": ("channel.branches", "antennas", 1),
    "bandwidth": ("link.bandwidth", "bandwidth (MHz)", 1e6),
    "survival_time": ("survival_time", "survival time (ms)", 1e-3),
    "mcs": ("link.mcs", "MCS", 1),
    "transmissions": ("link.transmissions", "transmissions", 1),
    "speed": ("channel.speed", "speed (m/s)", 1),
}


def _margin(study: Study, **changes: Any) -> LinkReliability:
    def question() -> LinkReliability:
        answer = margin_with(study.context, **changes)
        if answer.partial and math.isinf(margin_error(answer)):
            raise Stopped
        return answer

    return study.in_share(question)


def design_margins(study: Study) -> Report:
    config, names = study.config, [name for name in _AXES if name in study.config.study]
    if config.mtbf is None and config.unavailability is None:
        raise ValueError("mtbf is the target of this experiment. Set it, or use task=reliability for another question.")
    base: dict[str, Any] = {name: functools.reduce(getattr, _AXES[name][0].split("."), config) for name in names}
    rows = [(name, value) for name in names for value in study.numbers(name, least=0)]
    study.expect(1 + sum(value != base[name] for name, value in rows))
    usual, answers = _margin(study), list[LinkReliability]()
    study.report.warnings += usual.warnings
    for name, value in track(rows, "margins"):
        changes = {_AXES[name][0]: int(value) if value.is_integer() else value}
        answers.append(usual if value == base[name] else _margin(study, **changes))
        study.report.warnings += [
            f"{name}={value:g}: {line}" for line in answers[-1].warnings if line not in usual.warnings
        ]
    table: dict[str, list] = {"varied": [name for name, _ in rows], "value": [value for _, value in rows]}
    table |= {name: [getattr(each, name) for each in answers] for name in ("margin_db", "mean_snr_db")}
    table["std_error"] = [each.std_error["margin_db"] for each in answers]
    # Margins of different rates do not compare.
    shown, what = ("mean_snr_db", "mean SNR") if "mcs" in names else ("margin_db", "margin")
    target = (
        f"one failure in {time_span(config.mtbf)}" if config.mtbf else f"an unavailability of {config.unavailability:g}"
    )
    study.report.text = (
        f"{study.context.describe_channel()}, slots of {time_span(usual.slot, 6)}, surviving "
        f"{time_span(usual.survival_time, 6)}: {target} takes a {what} of {getattr(usual, shown):.1f} dB"
    )
    study.report.notes += [*study.options("assumptions"), *usual.notes]
    figure, panels = plots.panels(len(names), title=study.report.text)
    for axes, name in zip(panels, names, strict=True):
        chosen, (_, label, unit) = np.array(table["varied"]) == name, _AXES[name]
        values, needed, errors = (np.array(table[column])[chosen] for column in ("value", shown, "std_error"))
        plots.draw_interval(axes, values / unit, needed, errors, "the others as in the title")
        axes.plot((base[name] or 0) / unit, getattr(usual, shown), "o", markersize=10, fillstyle="none", color="black")
        axes.set(xlabel=label, ylabel=f"{what} needed (dB)", ylim=(min(table[shown]) - 2, max(table[shown]) + 2))
    printed = {
        "varied": [_AXES[name][1] for name, _ in rows],
        "value": [f"{value / _AXES[name][2]:g}" for name, value in rows],
        f"{what} (dB)": [f"{each:.2f}" for each in table[shown]],
        "saves (dB)": [f"{getattr(usual, shown) - each:+.2f}" for each in table[shown]],
    }
    return study.finish("margins", figure, table, aligned(printed))
