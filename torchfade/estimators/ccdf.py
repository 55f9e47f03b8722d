"""`fade_ccdf`: the arguments are checked here, once, and handed to a method."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchfade.channels.base import Channel
from torchfade.estimators.asking import Solved, asking, solve
from torchfade.estimators.default_durations import default_limits
from torchfade.estimators.notes import default_snr_notes
from torchfade.estimators.remarks import beyond_the_curve, projection_notes
from torchfade.estimators.results import FadeCCDF
from torchfade.methods.choice import lookup
from torchfade.methods.options import Batch, Options, Progress
from torchfade.problem import Problem, check_durations, pose, slot_limit
from torchfade.support import checks
from torchfade.support.numerics import doubles
from torchfade.support.slots import STEPS, WINDOW
from torchfade.support.warning import warn


def fade_ccdf(
    channel: Channel,
    window: float = WINDOW,
    steps: int | None = STEPS,
    durations: Sequence[float] | Tensor | float | str | None = None,
    *,
    slot: float | None = None,
    threshold: float | Tensor | None = None,
    threshold_db: float | Tensor | None = None,
    statistic: str = "total",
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
    snr_db: float | Tensor | None = None,
    time_limit: float | None = None,
) -> FadeCCDF:
    """Return the probability that the channel is faded for longer than each duration within a window.

    Args:
        window: seconds.
        steps: slots in the window. Slot n is faded if R(n window / steps) < threshold². "kbe" has no slots.
        slot: seconds, in place of `window` or `steps`: any two of them fix the third.
        durations: seconds; "all" for every whole number of slots; None for about ten, down to about 1e-12.
        threshold: an envelope level. Or give `threshold_db`, relative to one branch's mean power (default -10).
            A channel whose unit is known also takes a level such as "-85dBm".
        snr_db: in place of a threshold, the mean SNR at one antenna.
        statistic: "total" time in fade, or the "longest" unbroken fade.
        dynamics: "iq" is the true channel; "projected" and "affine" are SDEs for R alone.
        method: a name from `torchfade.methods.registry`, or "auto" for the cheapest that is right.
        paths: for each duration (default 100,000). With `rel_error`, the most to spend (default 1e8).
        rel_error: stop when the 95% half-width is this fraction of the value.
        resample: False leaves the control of "is" alone, which is the paper's estimator.
        substeps: Euler steps in a slot, for "projected" and "affine".
        compile: True, False, or "auto" to compile when the job repays it.
        progress: called after each round of sampling.
        time_limit: seconds, after which the best estimate so far is returned as `partial`.
        batch: to split, resume or stop a sampling job.

    Raises:
        ValueError: for any bad argument. A value that needs care gives a `FadeWarning`.
    """
    named = lookup(method)
    event = {"statistic": statistic, "dynamics": dynamics, "substeps": substeps}
    levels = {"threshold": threshold, "threshold_db": threshold_db, "snr_db": snr_db}
    options = Options.checked(
        paths=paths, rel_error=rel_error, resample=resample, seed=seed, compile=compile, progress=progress, batch=batch
    )
    with asking(time_limit):
        problem = pose(channel, window, steps, slot=slot, device=device, **levels, **event)
        asked = _durations(durations, named.adapt(problem) if named else problem, options, named is not None)
        ccdf = _result(solve(replace(problem, durations=tuple(asked)), method, options))
    warn(*ccdf.warnings)
    return replace(ccdf, notes=(*ccdf.notes, *default_snr_notes(channel, levels)))


def _durations(durations: Any, problem: Problem, options: Options, named: bool) -> list[float]:
    if durations is None or (isinstance(durations, str) and durations == "all"):
        limits, slot = (
            default_limits(problem.detach(), options, named) if durations is None else range(problem.steps),
            problem.slot,
        )
        if len(limits) > checks.MAX_DURATIONS:
            raise ValueError(f"durations=all serves up to {checks.MAX_DURATIONS:,} steps. Leave it out, or list some.")
        # Twelve digits drop the noise of the product, and stay on the slot's edge.
        durations = [
            short if slot_limit(short := float(f"{n * slot:.12g}"), slot, n + 1) == n else n * slot for n in limits
        ]
    return check_durations(durations)


def _result(solved: Solved) -> FadeCCDF:
    problem, outcome = solved.problem, solved.outcome
    limits = [problem.limit_of(duration) for duration in problem.durations]
    estimates = [solved.estimate(limit) for limit in limits]
    names = ("probability", "std_error", "lower", "upper", "paths")
    probability, *spreads, paths = (
        doubles([getattr(each, name) for each in estimates], problem.device) for name in names
    )
    if outcome.attached:
        pairs = zip(limits, probability, strict=True)
        probability = torch.stack([outcome.attached.get(limit, plain) for limit, plain in pairs])
    notes, doubts = beyond_the_curve(solved, max(problem.limits, default=None))
    if problem.channel.origin and problem.channel.origin.intervals:
        notes.append("The interval is the method's alone. The fit's own forecast has a band for its parameters.")
    return FadeCCDF(
        doubles(problem.durations, problem.device),
        probability,
        spreads[0],
        spreads[1],
        spreads[2],
        paths=paths.long(),
        method=solved.method.name,
        dynamics=problem.dynamics,
        statistic=problem.statistic,
        notes=(*solved.notes(), *projection_notes(problem), *notes),
        warnings=(*problem.cautions(), *solved.warnings(problem.durations, estimates), *doubts),
        partial=outcome.partial,
        tallies=outcome.tallies,
    )
