"""task=reliability: how often the link fails, or the margin that meets a target."""

import contextlib
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

from torchfade import Batch, LinkReliability, Progress, link_reliability, plots
from torchfade.app.keys.config import LEVELS
from torchfade.app.run.context import Context
from torchfade.app.run.report import Report
from torchfade.app.run.resumable import run_resumable
from torchfade.estimators.asking import asking
from torchfade.estimators.failure_samples import failures_of, usual_around
from torchfade.estimators.reliability_result import FIGURES
from torchfade.problem import RunProblem, pose
from torchfade.results import aligned
from torchfade.support.tracking import Stopped
from torchfade.support.words import share_up, time_span

_KEYS = (
    *LEVELS,
    "survival_time",
    "method",
    "paths",
    "rel_error",
    "seed",
    "device",
    "compile",
    "margin_error_db",
    "time_limit",
)
_FAILURE_SECONDS = 3.0


def arguments(context: Context) -> dict:
    return {"slot": context.config.slot_length, **{name: getattr(context.config, name) for name in _KEYS}}


def ask(context: Context, progress: Callable[[Progress], None], batch: Batch) -> LinkReliability:
    return link_reliability(context.channel(), **arguments(context), progress=progress, batch=batch)


def _relative(value: float, std_error: float) -> str:
    error = 1.96 * std_error
    return (
        f"± {float(f'{100 * error / value:.2g}'):g}%"
        if 0 < value < math.inf and error
        else f"± {error:.2g}"
        if error
        else ""
    )


def _table(answer: LinkReliability, packets: Mapping[str, Any]) -> str:
    def half_width(name: str) -> str:
        return _relative(getattr(answer, name), answer.std_error[name])

    rows = {
        "failure rate": (f"{answer.failure_rate:.4g} /s", half_width("failure_rate")),
        "MTBF": (time_span(answer.mtbf, 4), half_width("mtbf")),
        "mean down time": (time_span(answer.mean_down_time, 4), half_width("mean_down_time")),
        "unavailability": (f"{answer.unavailability:.4g}", half_width("unavailability")),
        "availability": (share_up(answer.unavailability), "as above"),
    }
    for delay, share, error in zip(
        *(packets.get(name, []) for name in ("copy_delays", "copy_shares", "copy_shares_std_error")), strict=True
    ):
        rows[f"need the copy at {time_span(delay, 4)}"] = (f"{share:.3g}", _relative(share, error))
    if (rate := packets.get("packet_error_rate", math.nan)) == rate:
        rows["packet error rate"] = (f"{rate:.3g}", _relative(rate, packets["packet_error_rate_std_error"]))
    values, errors = zip(*rows.values(), strict=True)
    return aligned({f"method={answer.method}": list(rows), "value": values, "95%": errors})


def _typical_failure(context: Context, answer: LinkReliability) -> dict[str, Any] | None:
    """Return what the figure shows of a failure, unless the channel has none to draw, or that would take long."""
    config = context.config
    with contextlib.suppress(ValueError, Stopped), asking(_FAILURE_SECONDS):
        posed = pose(context.channel(), None, 1, slot=answer.slot, device=config.device, threshold=answer.threshold)
        problem = RunProblem.of(posed, round(answer.survival_time / answer.slot))
        if posed.channel.has_gain and not posed.channel.constant and problem.steps < 300:
            return plots.failure_table(failures_of(problem, 40, usual_around(problem), config.seed, with_taps=False))
    return None


def describe(context: Context, answer: LinkReliability, remark: str) -> Report:
    title = f"{context.describe_channel()}, slots of {time_span(answer.slot, 6)}, "
    title += f"surviving {time_span(answer.survival_time, 6)}{remark}"
    figures = {name: getattr(answer, name) for name in (*FIGURES, "margin_db")}
    others = ("threshold", "slot", "survival_time", "mean_snr_db", "method", "paths", "partial")
    packets = {} if answer.partial else answer.packets
    report = Report(
        f"{title}\n{answer.headline()}\n{_table(answer, packets)}",
        result={
            **figures,
            **packets,
            "std_error": dict(answer.std_error),
            **{name: getattr(answer, name) for name in others},
        },
        tables={"reliability": answer.columns()},
        metrics={"margin_db": answer.margin_db, "nines": answer.nines, "mean_down_time": answer.mean_down_time},
        objective=answer.margin_db if answer.std_error["margin_db"] else answer.failure_rate,
        notes=list(answer.notes),
        warnings=list(answer.warnings),
    )
    report.metrics.update({f"log10_{name}": math.log10(figures[name]) for name in FIGURES[:2] if figures[name] > 0})
    if context.config.shards == 1 and not math.isnan(answer.mtbf):
        report.result["curve"] = report.tables["mtbf"] = answer.curve
        drawn = (
            answer.curve,
            answer.margin_db,
            answer.mtbf,
            title,
            None if answer.partial else _typical_failure(context, answer),
        )
        report.figures["reliability"] = functools.partial(plots.mtbf_figure, *drawn)
        context.board.margin_curve(answer.curve["margin_db"], answer.curve["mtbf"], "mtbf")
    return report


def run(context: Context) -> Report:
    return run_resumable(context, ask, describe)[1]
