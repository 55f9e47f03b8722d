"""`fade_ccdf`: the arguments are checked here, once, and handed to a method."""

import functools
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchfade import checks
from torchfade.backward.kbe import continuous_ccdf
from torchfade.backward.quadrature import slot_ccdf
from torchfade.channels.base import Channel
from torchfade.channels.doppler import DopplerChannel
from torchfade.estimators.durations import default_limits
from torchfade.estimators.importance import importance_samplers
from torchfade.estimators.methods import check_precision, needs_gradient, projection_note, resolve_method
from torchfade.estimators.monte_carlo import MonteCarlo
from torchfade.estimators.results import Estimate, FadeCCDF, Tally, warning_lines
from torchfade.estimators.sampling import DEFAULT_PATHS, MOST_PATHS, Batch, Effort, Progress, Sampler, sample
from torchfade.estimators.splitting import SplittingSampler
from torchfade.events import Problem, slot_limit
from torchfade.numerics import doubles
from torchfade.simulation.blocks import Walker
from torchfade.simulation.compiler import Compiler
from torchfade.simulation.problem import check_durations, check_euler, pose
from torchfade.simulation.windows import WindowSource


def fade_ccdf(
    channel: Channel,
    window: float = 0.1,
    steps: int | None = 100,
    durations: Sequence[float] | Tensor | float | str | None = None,
    *,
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
        durations: seconds; "all" for every whole number of slots; None for about ten, down to about 1e-12.
        threshold: an envelope level. Or give `threshold_db`, relative to one branch's mean power (default -10).
        statistic: "total" time in fade, or the "longest" unbroken fade.
        dynamics: "iq" is the true channel; "projected" and "affine" are SDEs for R alone.
        method: "is", "mc", "kbe", "quadrature", "splitting", or "auto" for the cheapest that is right.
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
    steps, dynamics = kbe_defaults(method, steps, dynamics)
    problem, slot, _ = pose(
        channel, window, steps, device=device, threshold=threshold, threshold_db=threshold_db,
        statistic=statistic, dynamics=dynamics, substeps=substeps,
    )  # fmt: skip
    options = Options.checked(paths, rel_error, resample, seed, compile, progress, batch)
    ccdf = answer(problem, slot, _durations(durations, problem, slot), method, options)
    for line in ccdf.warnings:
        warnings.warn(line, checks.FadeWarning, stacklevel=2)
    return ccdf


def kbe_defaults(method: str, steps: Any, dynamics: str) -> tuple[Any, str]:
    """Return the steps and dynamics to use: "kbe" has no slots, and always solves a projected SDE."""
    if checks.choice("method", method, checks.METHODS) != "kbe":
        return steps, dynamics
    return 100 if steps is None else steps, "projected" if dynamics == "iq" else dynamics


@dataclass(frozen=True)
class Options:
    """How a sampling method is run."""

    effort: Effort = Effort(DEFAULT_PATHS)
    resample: bool = True
    seed: int = 0
    compile: bool | str = "auto"
    progress: Callable[[Progress], None] | None = None
    batch: Batch = field(default_factory=Batch)

    @classmethod
    def checked(
        cls, paths: Any, rel_error: Any, resample: Any, seed: Any, compile: Any, progress: Any, batch: Batch | None
    ) -> "Options":
        if rel_error is not None:
            rel_error = checks.real("rel_error", rel_error, least=1e-5, most=1)
        if paths is None:
            paths = DEFAULT_PATHS if rel_error is None else MOST_PATHS
        batch = batch or Batch()
        checks.whole("shard", batch.shard, 0, checks.whole("shards", batch.shards, 1, 1_000_000) - 1)
        if batch.shards > 1 and rel_error is not None:
            raise ValueError("rel_error cannot stop shards that do not see each other. Give paths instead.")
        effort = Effort(checks.whole("paths", paths, 1, checks.MAX_PATHS), rel_error)
        return cls(
            effort, checks.flag("resample", resample), checks.seed(seed), checks.compile_mode(compile), progress, batch
        )


def _durations(durations: Any, problem: Problem, slot: float) -> list[float]:
    if durations is None or (isinstance(durations, str) and durations == "all"):
        limits = default_limits(problem.detach()) if durations is None else range(problem.steps)
        # Twelve digits drop the noise of the product, and stay on the slot's edge.
        durations = [
            short if slot_limit(short := float(f"{n * slot:.12g}"), slot, n + 1) == n else n * slot for n in limits
        ]
    return check_durations(durations)


@dataclass
class _Outcome:
    """What a method found for the durations that were not certain, by key: a limit, or for "kbe" a duration."""

    estimates: dict[Any, Estimate] = field(default_factory=dict)
    attached: dict[Any, Tensor] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    tallies: tuple[Tally, ...] = ()
    partial: bool = False


def answer(problem: Problem, slot: float, durations: list[float], method: str, options: Options) -> FadeCCDF:
    """Solve a posed problem, without raising its warnings."""
    keys: list[Any] = [slot_limit(duration, slot, problem.steps) for duration in durations]
    known = {limit: problem.certainty(limit) for limit in keys}
    if method == "kbe":
        keys = [
            duration / slot if limit < problem.steps else limit for duration, limit in zip(durations, keys, strict=True)
        ]
        known = {
            key: 0.0 if key >= problem.steps else 1.0 if key == 0 and problem.starts_faded else None for key in keys
        }
    wanted = sorted(key for key, value in known.items() if value is None)
    asked, method = method, resolve_method(method, problem, [int(key) for key in wanted])
    if method in ("kbe", "quadrature") and options.batch.shards > 1:
        raise ValueError(f"shards splits paths, and method={method} draws none. Leave shards out, or use method=is.")
    if asked == "auto" and method != "quadrature" and needs_gradient(problem):
        raise ValueError(
            "method=auto: only quadrature gives gradients, and it cannot serve this problem. Detach the parameters."
        )
    outcome = _Outcome()
    if wanted and method in ("kbe", "quadrature"):
        outcome = _solve(problem, wanted, method)
    elif wanted:
        outcome = _sample(problem.detach(), wanted, method, options, dict(zip(durations, keys, strict=True)))
    certain = {key: Estimate.certain(value) for key, value in known.items() if value is not None}
    estimates = [outcome.estimates.get(key) or certain[key] for key in keys]
    column = functools.partial(_column, estimates, problem.device)
    probability = column("probability")
    if outcome.attached:
        probability = torch.stack(
            [outcome.attached.get(key, plain) for key, plain in zip(keys, probability, strict=True)]
        )
    notes = [note for note in (projection_note(problem, method), *outcome.notes) if note]
    return FadeCCDF(
        doubles(durations, problem.device), probability, column("std_error"), column("lower"), column("upper"),
        column("paths").long(), method, problem.dynamics, problem.statistic, tuple(notes),
        tuple(warning_lines(durations, estimates)), outcome.partial, outcome.tallies,
    )  # fmt: skip


def _column(estimates: Sequence[Estimate], device: torch.device, name: str) -> Tensor:
    return doubles([getattr(estimate, name) for estimate in estimates], device)


def _solve(problem: Problem, keys: list[Any], method: str) -> _Outcome:
    if isinstance(problem.channel, DopplerChannel):
        # Only a constant one gets here, and it is faded throughout or not at all.
        probability = problem.channel.law().below(problem.threshold).expand(len(keys))
        error = 1e-10 * probability.detach()
    else:
        probability, error = continuous_ccdf(problem.detach(), keys) if method == "kbe" else slot_ccdf(problem, keys)
    outcome = _Outcome(attached=dict(zip(keys, probability, strict=True)) if probability.requires_grad else {})
    for key, value, bound in zip(keys, probability.tolist(), error.tolist(), strict=True):
        estimate = Estimate.symmetric(value, bound)
        if bound > 0.1 * value and not estimate.doubt:
            doubt = f"method={method} has not converged at {{durations}}: its error there is over 10%. Use method=is."
            estimate = replace(estimate, doubt=doubt)
        outcome.estimates[key] = estimate
    return outcome


def _samplers(
    problem: Problem, limits: list[int], method: str, options: Options, compiler: Compiler
) -> Sequence[Sampler]:
    check_euler(problem)
    check_precision(problem)
    if method == "splitting" or isinstance(problem.channel, DopplerChannel):
        source = WindowSource(problem, options.seed, compiler)
        if method == "mc":
            return [MonteCarlo(source, limits, "splitting")]
        return [SplittingSampler(source, limit, options.effort) for limit in limits]
    walker = Walker(problem, options.seed, compiler)
    if method == "mc":
        return [MonteCarlo(walker, limits, "is")]
    return importance_samplers(walker, limits, options.effort, options.resample)


def _sample(problem: Problem, limits: list[int], method: str, options: Options, limit_of: dict[float, int]) -> _Outcome:
    compiler = Compiler(options.compile, problem.device)
    samplers = _samplers(problem, limits, method, options, compiler)

    def report(done: int, total: int, running: dict[int, Estimate], tallies: tuple[Tally, ...]) -> None:
        if options.progress:
            named = {duration: running[limit] for duration, limit in limit_of.items() if limit in running}
            options.progress(Progress(done, total, named, tallies))

    estimates, tallies, stopped = sample(samplers, options.effort, compiler, options.batch, report)
    return _Outcome(estimates, {}, compiler.notes, tallies, stopped or options.batch.shards > 1)
