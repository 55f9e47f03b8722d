"""The fade margin at which a long fade becomes as rare as a target."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchfade import plots
from torchfade.channels.base import Channel
from torchfade.estimators.asking import asking
from torchfade.estimators.goals import Goal
from torchfade.estimators.margin_curve import trace_curve
from torchfade.estimators.remarks import (
    ROUGH_DB,
    beyond_the_curve,
    fitted_margin,
    floor_remedy,
    mean_snr_db,
    projection_notes,
    snr_notes,
)
from torchfade.estimators.search import Search
from torchfade.methods.choice import lookup
from torchfade.methods.options import Batch, Options, Progress
from torchfade.methods.tally import Tally
from torchfade.problem import Problem, pose
from torchfade.results import Result, plain
from torchfade.support import checks
from torchfade.support.numerics import doubles
from torchfade.support.slots import STEPS, WINDOW
from torchfade.support.tracking import time_limited
from torchfade.support.warning import warn

_CURVE_SECONDS = 6.0  # For an exact method, whose cost far from the margin can be many times that near it.
_PLOTTED = 5.0  # How far the curve reaches on each side of the target, in the log of the probability.


@dataclass(frozen=True, repr=False)
class FadeMargin(Result):
    """The margin, in dB of one branch's mean power over the threshold, at which the probability equals the target.

    Attributes:
        margin_db, std_error: in dB. For a fitted channel, the error also holds that of its parameters.
        mean_snr_db: the mean SNR at each antenna that the margin implies, for a `Link`.
        threshold: the same margin as an envelope level.
        margins_db, probability, lower, upper: the curve around the answer with its 95% interval, float64 [points].
        method: what was run; never "auto".
        statistic, duration, target: what was asked.
        partial, tallies: as in `FadeCCDF`, of the last evaluation.
    """

    margin_db: float
    std_error: float
    threshold: float
    method: str
    margins_db: Tensor
    probability: Tensor
    lower: Tensor
    upper: Tensor
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    statistic: str = "total"
    duration: float | None = None
    target: float | None = None
    partial: bool = False
    tallies: tuple[Tally, ...] = ()
    mean_snr_db: float | None = None

    drawn_by = staticmethod(plots.plot_margin)

    def columns(self) -> dict[str, list]:
        return {
            "margin_db": plain(self.margins_db),
            **{name: plain(getattr(self, name)) for name in ("probability", "lower", "upper")},
        }

    def headline(self) -> str:
        target = "its target" if self.target is None else f"{self.target:g}"
        margin = f"{self.margin_db:.2f} dB ± {1.96 * self.std_error:.1g} dB (95%)"
        lead = "" if self.mean_snr_db is None else f"A mean SNR of {self.mean_snr_db:.2f} dB is needed. "
        return f"{lead}{plots.margin_event(self)} = {target} at a margin of {margin}, by method={self.method}"


def _check_reachable(problem: Problem, target: float) -> None:
    (duration,) = problem.durations
    limit = problem.limit_of(duration)
    if limit >= problem.steps:
        raise ValueError(
            f"target cannot be met exactly: duration={duration:g} is not shorter than the window, so the probability "
            "is 0 at every margin. Lengthen window."
        )
    if limit == 0 and problem.channel.start is not None and not problem.channel.start.any():
        raise ValueError("target cannot be met: a start at 0 is faded at every margin. Change start or duration.")


def fade_margin(
    channel: Channel,
    window: float = WINDOW,
    steps: int = STEPS,
    duration: float = 0.005,
    statistic: str = "total",
    target: float = 1e-9,
    *,
    slot: float | None = None,
    dynamics: str = "iq",
    method: str = "auto",
    paths: int | None = None,
    rel_error: float | None = None,
    resample: bool = True,
    substeps: int = 1,
    seed: int = 0,
    device: str | torch.device = "cpu",
    compile: bool | str = "auto",
    progress: Callable[[Progress], None] | None = None,
    batch: Batch | None = None,
    margin_error_db: float | None = None,
    time_limit: float | None = None,
) -> FadeMargin:
    """Return the margin at which a fade longer than `duration` seconds has the probability `target` in a window.

    It is done at a 95% half-width of `margin_error_db`. With none, nor `paths` or `rel_error`, it is done at
    0.05 dB, at 5% in the probability, or after a fixed amount of work at 0.2 dB. Those three and
    `batch` apply to the last pass, after a small pilot. See `fade_ccdf` for the rest.
    """
    lookup(method)
    event: dict[str, Any] = {
        "slot": slot,
        "device": device,
        "statistic": statistic,
        "dynamics": dynamics,
        "substeps": substeps,
    }
    duration, target = (
        checks.real("duration", duration, least=0),
        checks.real("target", target, above=0, least=1e-100, most=0.999),
    )
    options = Options.checked(
        paths=paths, rel_error=rel_error, resample=resample, seed=seed, compile=compile, progress=progress, batch=batch
    )

    def search(channel: Channel, options: Options, error_db: float | None) -> Search:
        problem = replace(pose(channel, window, steps, **event), durations=(duration,))
        _check_reachable(problem, target)
        limit = (named.adapt(problem) if (named := lookup(method)) else problem).limit_of(duration)
        remedy = floor_remedy(problem, "Change target or duration, or add branches.")
        return Search(problem, method, options, Goal("target", target, limit, remedy), error_db)

    with asking(time_limit):
        found = (searching := search(channel, options, margin_error_db)).find()
        solved, problem, notes = found.point.solved, searching.problem, []
        if found.slope is None:
            if problem.channel.start is None:
                raise ValueError(
                    f"target={target:g} was not found, as method={solved.method.name} is too noisy. Raise paths."
                )
            notes.append("The probability jumps past the target here, where the threshold meets the channel's start.")
        # The curve only widens the plot, so it is drawn where it comes cheap.
        elif not solved.outcome.partial and (found.point.miss.slope or not found.point.sampled):
            with time_limited(None if found.point.sampled else _CURVE_SECONDS):
                trace_curve(searching, found.point.margin, -_PLOTTED, _PLOTTED)
        points = {**searching.points, found.point.margin: found.point}
        estimates = [points[margin].solved.estimate(searching.goal.limit) for margin in sorted(points)]
        error, band, no_band = fitted_margin(
            channel, lambda other: search(other, Options(seed=seed), ROUGH_DB).find().margin, found.margin, found.error
        )
        shares, doubts = beyond_the_curve(solved, searching.goal.limit)
        doubts += solved.warnings([duration], [solved.estimate(searching.goal.limit)])
        notes += [*solved.notes(), *projection_notes(solved.problem), *shares, *band, *snr_notes(channel, found.margin)]
    warn(*(doubts := [*solved.problem.cautions(), *doubts, *no_band]))
    curve = {
        name: doubles([getattr(each, name) for each in estimates], problem.device)
        for name in ("probability", "lower", "upper")
    }
    return FadeMargin(
        margin_db=found.margin,
        std_error=error,
        threshold=problem.amplitude * 10 ** (-found.margin / 20),
        method=solved.method.name,
        margins_db=doubles(sorted(points), problem.device),
        probability=curve["probability"],
        lower=curve["lower"],
        upper=curve["upper"],
        notes=tuple(notes),
        warnings=tuple(doubts),
        statistic=statistic,
        duration=duration,
        target=target,
        partial=solved.outcome.partial,
        tallies=solved.outcome.tallies,
        mean_snr_db=mean_snr_db(channel, found.margin),
    )
