"""How likely the outage of a month or a year is to exceed its allowance."""

from typing import Any

from torchfade import plots
from torchfade.app.run.report import Report
from torchfade.app.studies.common import Study, stacked
from torchfade.results import aligned
from torchfade.support import checks
from torchfade.support.tracking import track
from torchfade.support.words import time_span


def broken_promises(study: Study) -> Report:
    config, margins = study.config, study.numbers("margins_db")
    share = checks.real("study.allowance", study.option("allowance"), above=0, most=0.5)
    asked: dict[str, Any] = {**study.context.run_arguments(), "steps": None, "slot": config.slot_length}
    del asked["window"]
    title = f"{study.context.describe_channel()}, slots of {time_span(config.slot_length)}"
    figure, (axes,) = plots.panels(title=title)
    curves, printed = {}, {"margin (dB)": [f"{each:g}" for each in margins]}
    printed["mean outage"] = [
        f"{study.channel.outage_probability(threshold_db=-each):.3%}" if study.channel.has_law else "-"
        for each in margins
    ]
    study.expect(len(margins) * len(study.options("windows")))
    for index, window in enumerate(checks.real("study.window", each, above=0) for each in study.options("windows")):
        label = f"{time_span(share * window)} in {time_span(window)}"
        answers = [
            study.ask(study.channel, window=window, **asked, durations=[share * window], threshold_db=-each)
            for each in track(margins, label)
        ]
        study.report.notes += [note for each in answers for note in each.notes]
        study.report.warnings += [f"{label}: {line}" for each in answers for line in each.warnings]
        names = ("probability", "std_error", "lower", "upper")
        curve = {name: [getattr(each, name).item() for each in answers] for name in names}
        curves[label] = {"margin_db": margins, **curve}
        printed[f"P(over {label})"] = [f"{each:.3g}" for each in curve["probability"]]
        axes.plot(margins, curve["probability"], label=f"over {label}", **plots.style(index))
    axes.set(xlabel="margin (dB)", ylabel="P(the outage exceeds its allowance)", yscale="log", ylim=(1e-9, 2))
    plots.legend(axes)
    study.report.text = f"{title}: how likely the outage is to exceed {100 * share:g}% of a window"
    return study.finish("promises", figure, stacked(curves), aligned(printed))
