"""`fade_ccdf`: the arguments are checked here, once, and handed to a method."""

import functools
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchfade.channels.base import Channel
from torchfade.estimators.results import FadeCCDF
from torchfade.methods.base import Outcome
from torchfade.methods.choice import announce, choose, instead, lookup
from torchfade.methods.default_durations import default_limits
from torchfade.methods.estimate import Estimate, warning_lines
from torchfade.methods.options import Batch, Options, Progress
from torchfade.problem import Problem, check_durations, pose, slot_limit
from torchfade.support import checks
from torchfade.support.devices import full_precision
from torchfade.support.numerics import doubles
from torchfade.support.slots import STEPS, WINDOW


@full_precision()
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
) -> FadeCCDF:
    """Return the probability that the channel is faded for longer than each duration within a window.

    Args:
        window: seconds.
        steps: slots in the window. Slot n is faded if R(n window / steps) < threshold². "kbe" has no slots.
        slot: seconds, in place of `window` or `steps`: any two of them fix the third.
        durations: seconds; "all" for every whole number of slots; None for about ten, down to about 1e-12.
        threshold: an envelope level. Or give `threshold_db`, relative to one branch's mean power (default -10).
        statistic: "total" time in fade, or the "longest" unbroken fade.
        dynamics: "iq" is the true channel; "projected" and "affine" are SDEs for R alone.
        method: a name from `torchfade.methods.registry`, or "auto" for the cheapest that is right.
        paths: for each duration (default 100,000). With `rel_error`, the most to spend (default 1e8).
        rel_error: stop when the 95% half-width is this fraction of the value.
        resample: False leaves the control of "is" alone, which is the paper's estimator.
        substeps: Euler steps in a slot, for "projected" and "affine".
        compile: True, False, or "auto" to compile when the job repays it.
        progress: called after each round of sampling.
        batch: to split, resume or stop a sampling job.

    Raises:
        ValueError: for any bad argument. A value that needs care gives a `FadeWarning`.
    """
    named = lookup(method)
    problem = pose(
        channel,
        window,
        steps,
        slot=slot,
        device=device,
        threshold=threshold,
        threshold_db=threshold_db,
        statistic=statistic,
        dynamics=dynamics,
        substeps=substeps,
    )
    options = Options.checked(
        paths=paths, rel_error=rel_error, resample=resample, seed=seed, compile=compile, progress=progress, batch=batch
    )
    asked = _durations(durations, named.adapt(problem) if named else problem, options, named is not None)
    ccdf, _ = answer(replace(problem, durations=tuple(asked)), method, options)
    for line in ccdf.warnings:
        warnings.warn(line, checks.FadeWarning, stacklevel=2)
    return ccdf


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


def answer(posed: Problem, name: str, options: Options) -> tuple[FadeCCDF, Outcome]:
    """Solve a posed problem, without raising its warnings."""
    method = choose(name, posed, options)
    announce(method, posed, options)
    problem = method.adapt(posed)
    outcome = method.solve(problem, options) if problem.limits else Outcome()
    limits = [problem.limit_of(duration) for duration in problem.durations]
    estimates = [
        outcome.estimates[limit] if (sure := problem.certainty(limit)) is None else Estimate.certain(sure)
        for limit in limits
    ]
    column = functools.partial(_column, estimates, problem.device)
    probability = column("probability")
    if outcome.attached:
        pairs = zip(limits, probability, strict=True)
        probability = torch.stack([outcome.attached.get(limit, plain) for limit, plain in pairs])
    doubts = warning_lines(problem.durations, estimates, lambda: instead(method, posed, options))
    ccdf = FadeCCDF(
        durations=doubles(problem.durations, problem.device),
        probability=probability,
        std_error=column("std_error"),
        lower=column("lower"),
        upper=column("upper"),
        paths=column("paths").long(),
        method=method.name,
        dynamics=problem.dynamics,
        statistic=problem.statistic,
        notes=tuple(note for note in (*problem.notes, _projection_note(problem), *outcome.notes) if note),
        warnings=(*problem.cautions(), *doubts),
        partial=outcome.partial,
        tallies=outcome.tallies,
    )
    return ccdf, outcome


def _column(estimates: Sequence[Estimate], device: torch.device, name: str) -> Tensor:
    return doubles([getattr(estimate, name) for estimate in estimates], device)


def _projection_note(problem: Problem) -> str | None:
    """Return a line that says what a projected value is of, or None for the true channel."""
    if problem.dynamics == "iq":
        return None
    family = problem.channel.family.title()
    exact = family == "Rayleigh"
    if not problem.slotted:
        drift = " with the affine drift" if problem.dynamics == "affine" else ""
        verdict = "exact for Rayleigh" if exact else f"not exact for a {family} channel"
        return f"The value is the projected SDE's{drift}, in continuous time; the projection is {verdict}."
    if exact:
        return "The value is the Euler chain's, which nears the true channel as substeps grows. dynamics=iq is exact."
    return (
        f"dynamics={problem.dynamics} is not exact for a {family} channel: its tail can be off many times over. "
        "dynamics=iq gives the true channel."
    )
