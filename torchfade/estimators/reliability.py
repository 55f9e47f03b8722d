"""`link_reliability`: the mean time between failures, or the margin that meets a target."""

import contextlib
import decimal
import functools
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchfade.channels.base import Channel
from torchfade.estimators.failures import Availability, LinkReliability, errors, figures, run_estimates
from torchfade.estimators.margin import snr_notes
from torchfade.estimators.search import HIGHEST_DB, LOWEST_DB, PER_DB, Point, Search, first_guess, rough
from torchfade.methods.base import Method, Outcome
from torchfade.methods.choice import announce, choose, instead, lookup
from torchfade.methods.estimate import Z_95, Estimate, warning_lines
from torchfade.methods.options import Batch, Effort, Options, Progress
from torchfade.problem import DOWN, ONSET, Problem, RunProblem, pose
from torchfade.support import checks
from torchfade.support.checks import precision_of
from torchfade.support.devices import full_precision
from torchfade.support.numerics import TINY
from torchfade.support.slots import is_whole, whole_slots
from torchfade.support.tracking import track
from torchfade.support.units import plain_number
from torchfade.support.words import YEAR

_SEARCH = Effort(20_000, rel_error=0.3)
_MARGIN_HALF_WIDTH = 0.025  # dB.
_CURVE = (60.0, 100 * YEAR)
_CURVE_POINTS = 8  # About how many follow the first.


@dataclass(frozen=True)
class _Solved:
    problem: Problem
    method: Method
    outcome: Outcome


def _solve(problem: Problem, name: str, options: Options) -> _Solved:
    method = choose(name, problem, options)
    announce(method, problem, options)
    return _Solved(problem, method, method.solve(problem, options))


@full_precision()
def link_reliability(
    channel: Channel,
    slot: float = 1e-3,
    survival_time: float = 0.0,
    *,
    threshold: float | Tensor | None = None,
    threshold_db: float | Tensor | None = None,
    mtbf: float | None = None,
    availability: float | None = None,
    unavailability: float | None = None,
    method: str = "auto",
    paths: int | None = None,
    rel_error: float | None = None,
    seed: int = 0,
    device: str | torch.device = "cpu",
    compile: bool | str = "auto",
    progress: Callable[[Progress], None] | None = None,
    batch: Batch | None = None,
) -> LinkReliability:
    """Return how often a stationary link fails: it does when a fade outlasts `survival_time`.

    Args:
        slot, survival_time: seconds.
        threshold, threshold_db: as in `fade_ccdf`. Or give one target in their place, to get the margin that meets it.
        mtbf: a target, in seconds. A year has 365.25 days.
        availability, unavailability: a target. An availability is read by its decimal digits, and may be a string.
        rel_error: the 95% half-width to reach; 0.05 unless `paths` is given. A margin goes on to about 0.025 dB, for
            up to 25 times the paths.

    See `fade_ccdf` for the other arguments.
    """
    lookup(method)
    targets = {"mtbf": mtbf, "availability": availability, "unavailability": unavailability}
    levels = {"threshold": threshold, "threshold_db": threshold_db}
    given = [name for name, value in (targets | levels).items() if value is not None]
    if len(given) > 1:
        raise ValueError(f"{' and '.join(given)} are set together. Give one threshold, or one target in its place.")
    posed = pose(channel, None, 1, slot=slot, device=device, threshold=threshold, threshold_db=threshold_db)
    problem = _run_problem(posed, checks.real("survival_time", survival_time, least=0))
    rel_error = 0.05 if rel_error is None and paths is None else rel_error
    options = Options.checked(
        paths=paths, rel_error=rel_error, seed=seed, compile=compile, progress=progress, batch=batch
    )
    if mtbf is not None:
        result = _margin(problem, method, options, "mtbf", _check_mtbf(problem, mtbf))
    elif availability is not None or unavailability is not None:
        result = _margin(problem, method, options, "unavailability", _unavailability(availability, unavailability))
    else:
        result = _result(_solve(problem, method, options), method, options)
    for line in result.warnings:
        warnings.warn(line, checks.FadeWarning, stacklevel=2)
    return result


def _run_problem(problem: Problem, survival_time: float) -> Problem:
    slots, notes = whole_slots(survival_time, problem.slot), list(problem.notes)
    if slots > checks.MAX_STEPS:
        raise ValueError(
            f"survival_time must be at most {checks.MAX_STEPS:,} slots. Check that it and slot are in seconds."
        )
    if not is_whole(survival_time, problem.slot):
        cut = f"{slots} slot{'s' * (slots != 1)}, or {slots * problem.slot:g} s"
        notes.append(f"survival_time={survival_time:g} is no whole number of slots, so it is cut to {cut}.")
    if problem.channel.start is not None:
        notes.append("These are long-run figures, so the channel's start plays no part.")
    if problem.channel.constant:
        notes.append(
            "The channel never changes, so a fade never begins or ends. The unavailability is the chance that the "
            "link is down for ever."
        )
    return RunProblem.of(replace(problem, notes=tuple(notes)), slots)


def _check_mtbf(problem: Problem, mtbf: Any) -> float:
    target, shortest = checks.real("mtbf", mtbf, above=0, most=1e100), (problem.steps - 1) * problem.slot
    if problem.channel.constant:
        raise ValueError("mtbf cannot be met: a channel that never changes never begins to fail. Give an availability.")
    if target <= 1.001 * shortest:
        raise ValueError(
            f"mtbf={target:g} is met at every margin, as failures lie at least {shortest:g} s apart. It is in seconds."
        )
    return target


def _unavailability(availability: Any, unavailability: Any) -> float:
    if availability is None:
        return checks.real("unavailability", unavailability, above=0, least=1e-100, most=0.999)
    if isinstance(availability, Availability):
        return _unavailability(None, availability.complement)
    if isinstance(availability, str):
        availability = plain_number("availability", availability)
    elif precision_of(availability):
        # A float32 holds no more than seven nines.
        availability = f"{checks.real('availability', availability):.7g}"
    elif not isinstance(availability, decimal.Decimal):
        # The shortest decimal that gives this float is what its writer meant.
        availability = repr(checks.real("availability", availability))
    try:
        down = float(1 - decimal.Decimal(availability))
    except decimal.InvalidOperation:
        down = math.nan
    if not 1e-100 <= down <= 0.999:
        remedy = f"Did you mean {availability}%?" if -99 < down < 0 else "For more than 15 nines, give unavailability."
        raise ValueError(f"availability must be a share from 0.001 to below 1, not {availability}. {remedy}")
    return down


def _mtbf_point(solved: _Solved, target: float) -> Point[_Solved]:
    (down, onset, both), slopes, slot = run_estimates(solved.outcome), solved.outcome.slopes, solved.problem.slot
    mtbf, error = figures(down.probability, onset.probability, slot)["mtbf"], errors(down, onset, both, slot)["mtbf"]
    if down.probability > 0.5 and not error < mtbf / 2:
        # Down nearly all the time, the link is up for the survival time and one slot.
        mtbf, error, slopes = (solved.problem.steps - 1) * slot, 0.0, {}
    known = DOWN in slopes and ONSET in slopes and down.probability < 1
    slope = PER_DB * (slopes[ONSET] + slopes[DOWN] * down.probability / (1 - down.probability)) if known else None
    excess = math.log(target) - math.log(min(max(mtbf, TINY), 1 / TINY))
    return Point(excess, error / mtbf if 0 < mtbf < math.inf else 0.0, slope, bool(down.paths), f"{mtbf:.3g} s", solved)


def _judge(problem: Problem, options: Options, method: str, figure: str, target: float) -> Point[_Solved]:
    solved = _solve(problem, method, options)
    if figure == "mtbf":
        return _mtbf_point(solved, target)
    down, slope = solved.outcome.estimates[DOWN], solved.outcome.slopes.get(DOWN)
    return Point.of_probability(
        down.probability, down.std_error, slope, target, sampled=bool(down.paths), result=solved
    )


def _margin(problem: Problem, method: str, options: Options, figure: str, target: float) -> LinkReliability:
    probability = problem.slot / target if figure == "mtbf" else target
    named, most = lookup(method), options.effort.paths
    least = named.least_paths(probability) if named else 0
    if most < least:
        raise ValueError(
            f"{figure}={target:g} cannot be resolved by method={method} with {most:,} paths. Use method=auto."
        )
    unmet = (
        f"{figure}={target:g} cannot be met: at a margin of {{margin}} it is still {{value}}. Change it or "
        "survival_time, or add branches."
    )
    search = Search(problem, functools.partial(_judge, method=method, figure=figure, target=target), unmet)
    quick = rough(options, Effort(min(most, math.ceil(10 * least))) if least else _SEARCH)
    found, slope = search.approach(
        min(first_guess(problem, min(probability, 0.5), problem.steps - 1), HIGHEST_DB), quick, options
    )
    unresolved = (
        f"{figure}={target:g} was not found: the estimates are too noisy there, as they are when the link is down "
        "nearly all the time. Check the target and its unit."
    )
    if slope is None:
        raise ValueError(unresolved)
    if (rel_error := options.effort.rel_error) is not None:
        finer = min(rel_error, max(-slope * _MARGIN_HALF_WIDTH, rel_error / 5))
        options = replace(options, effort=replace(options.effort, rel_error=finer))
    slopes = found.result.outcome.slopes
    last, margin, error = search.refine(found, slope, quick, options)
    if last.result.outcome.partial and math.isnan(last.result.outcome.estimates[DOWN].probability):
        return _result(last.result, method, options)
    # The figures move with the last small step of the margin.
    shift = PER_DB * (margin - last.margin)
    moved = {
        limit: _scaled(each, math.exp(shift * slopes[limit] if limit in slopes else -last.excess))
        for limit, each in last.result.outcome.estimates.items()
    }
    outcome = replace(last.result.outcome, estimates=moved)
    if figure == "mtbf" and (_always_down(outcome) or _always_down(last.result.outcome)):
        raise ValueError(unresolved)
    at_margin = problem.detach().at_threshold(last.result.problem.threshold * math.exp(shift / 2))
    result = _result(_Solved(at_margin, last.result.method, outcome), method, options)
    return replace(result, std_error={**result.std_error, "margin_db": error})


def _always_down(outcome: Outcome) -> bool:
    down, onset, _ = run_estimates(outcome)
    return down.probability > 0.5 and (1 - down.probability < 10 * down.std_error or bool(onset.doubt))


def _scaled(estimate: Estimate, factor: float) -> Estimate:
    return replace(estimate, probability=min(1.0, estimate.probability * factor), std_error=estimate.std_error * factor)


def _result(solved: _Solved, name: str, options: Options) -> LinkReliability:
    problem, outcome, channel = solved.problem, solved.outcome, solved.problem.channel
    down, onset, both = run_estimates(outcome)
    if channel.constant:
        onset = Estimate.certain(0.0)
    values = outcome.attached.get(DOWN, down.probability), outcome.attached.get(ONSET, onset.probability)
    spreads, threshold = errors(down, onset, both, problem.slot), problem.threshold.item()
    margin = -20 * math.log10(threshold) + 0.0
    doubts = warning_lines(problem.durations * 2, [down, onset], lambda: instead(solved.method, problem, options))
    if _always_down(outcome) and not channel.constant:
        doubts = ["The link is down nearly all the time, too much so to tell the other figures. Lower the threshold."]
    return LinkReliability(
        **figures(*values, problem.slot),
        margin_db=float(f"{margin:.13g}"),
        threshold=threshold * problem.amplitude,
        std_error={**spreads, "margin_db": 0.0},
        slot=problem.slot,
        survival_time=float(f"{problem.durations[0]:.13g}"),
        method=solved.method.name,
        paths=down.paths,
        mean_snr_db=channel.needed_snr and margin + 10 * math.log10(channel.needed_snr),
        notes=(*problem.notes, *outcome.notes, *snr_notes(channel, margin)),
        warnings=(*problem.cautions(), *doubts),
        partial=outcome.partial,
        tallies=outcome.tallies,
        trace_curve=functools.partial(_curve, problem.detach(), options.seed),
    )


@full_precision()
def _curve(problem: Problem, seed: int) -> dict[str, list[float]]:
    """Return the MTBF at margins on both sides of the problem's, about a factor of 20 apart."""
    search = Search(problem, functools.partial(_judge, method="auto", figure="mtbf", target=1.0), "")
    quick = rough(Options(seed=seed, compile=False), _SEARCH)
    first = replace(quick, later=(_SEARCH,) * _CURVE_POINTS)
    with contextlib.suppress(ValueError):
        start = search.evaluate(-20 * math.log10(problem.threshold.item()), first)
        for side, end in zip((-1, 1), _CURVE, strict=True) if not problem.channel.constant else ():
            point, slope = start, -1.0
            for turn in track(range(10), "curve"):
                slope, ahead = point.slope or slope, side * (math.log(end) + point.excess)
                margin = point.margin + side * min(max(3.0, ahead / (9.5 - turn)) / max(-slope, 0.1), 25)
                if (turn and ahead < 0) or not LOWEST_DB < margin < HIGHEST_DB:
                    break
                previous, point = point, search.evaluate(margin, quick)
                slope = min(-0.1, (point.excess - previous.excess) / (point.margin - previous.margin))
    points = [point for _, point in sorted(search.points.items()) if point.error and point.excess > -300]
    columns = {"mtbf": 0.0, "lower": -Z_95, "upper": Z_95}
    table = {
        name: [math.exp(side * min(point.error, 2) - point.excess) for point in points]
        for name, side in columns.items()
    }
    return {"margin_db": [point.margin for point in points], **table}
