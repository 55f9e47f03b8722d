"""`link_reliability`: the mean time between failures, or the margin that meets a target."""

import decimal
import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchfade.channels.base import Channel
from torchfade.estimators.asking import Solved, asking, solve
from torchfade.estimators.goals import PER_DB, Goal, Miss
from torchfade.estimators.margin_curve import trace_curve
from torchfade.estimators.notes import default_level_notes
from torchfade.estimators.packets import packet_figures
from torchfade.estimators.reliability_result import (
    Availability,
    LinkReliability,
    errors,
    figures,
    number,
    run_estimates,
)
from torchfade.estimators.remarks import (
    NO_BAND,
    ROUGH_DB,
    beyond_the_curve,
    fit_spread,
    fitted_margin,
    floor_remedy,
    mean_snr_db,
    snr_notes,
)
from torchfade.estimators.search import Search
from torchfade.methods.base import Outcome
from torchfade.methods.choice import lookup
from torchfade.methods.estimate import Z_95, Estimate
from torchfade.methods.options import MOST_PATHS, Batch, Effort, Options, Progress
from torchfade.problem import DOWN, ONSET, Problem, RunProblem, pose
from torchfade.support import checks
from torchfade.support.checks import precision_of
from torchfade.support.numerics import TINY
from torchfade.support.slots import is_whole, whole_slots
from torchfade.support.tracking import Stopped
from torchfade.support.units import plain_number
from torchfade.support.warning import warn
from torchfade.support.words import YEAR, time_span

_USUAL_ERROR = 0.05
_CURVE = (60.0, 100 * YEAR)  # The MTBFs that the curve spans.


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
    snr_db: float | Tensor | None = None,
    margin_error_db: float | None = None,
    time_limit: float | None = None,
) -> LinkReliability:
    """Return how often a stationary link fails: it does when a fade outlasts `survival_time`.

    Args:
        slot, survival_time: seconds.
        threshold, threshold_db, snr_db: as in `fade_ccdf`. Or give one target in their place, to get its margin.
        mtbf: a target, in seconds. A year has 365.25 days.
        availability, unavailability: a target. An availability is read by its decimal digits, and may be a string.
        rel_error: the 95% half-width to reach; at a threshold, 0.05 unless `paths` is given.
        margin_error_db: the 95% half-width of a margin. See `fade_margin` for when one with none is done.

    See `fade_ccdf` for the other arguments.
    """
    lookup(method)
    targets = {"mtbf": mtbf, "availability": availability, "unavailability": unavailability}
    levels = {"threshold": threshold, "threshold_db": threshold_db, "snr_db": snr_db}
    given = [name for name, value in (targets | levels).items() if value is not None]
    if len(given) > 1:
        raise ValueError(
            f"{' and '.join(given)} are set together. Give one threshold or SNR, or one target in its place."
        )
    survival_time, seeks = checks.real("survival_time", survival_time, least=0), bool(given) and given[0] in targets
    options = Options.checked(
        paths=paths, rel_error=rel_error, seed=seed, compile=compile, progress=progress, batch=batch
    )
    options = options.with_usual_error(_USUAL_ERROR)

    def ask(channel: Channel, options: Options, error_db: float | None) -> LinkReliability:
        problem = run_problem(pose(channel, None, 1, slot=slot, device=device, **levels), survival_time)
        if not seeks:
            solved = solve(problem, method, options)
            return _result(solved, solved)
        return _margin(Search(problem, method, options, _goal(problem, mtbf, availability, unavailability), error_db))

    with asking(time_limit):
        result, rough = ask(channel, options, margin_error_db), Options(Effort(MOST_PATHS, 0.2), seed=options.seed)
        if seeks:
            error, notes, doubts = fitted_margin(
                channel,
                lambda other: ask(other, rough, ROUGH_DB).margin_db,
                result.margin_db,
                result.std_error["margin_db"],
            )
            result = replace(result, std_error={**result.std_error, "margin_db": error})
        else:
            notes, doubts = _fitted_mtbf(channel, lambda other: ask(other, rough, None), result)
    defaults = default_level_notes(channel, targets | levels)
    result = replace(result, notes=(*notes, *result.notes, *defaults), warnings=(*result.warnings, *doubts))
    warn(*result.warnings)
    return result


def _fitted_mtbf(
    channel: Channel, ask: Callable[[Channel], LinkReliability], answer: LinkReliability
) -> tuple[list[str], list[str]]:
    """Return notes and warnings on how far a fit's parameters leave the MTBF open."""
    try:
        spread = fit_spread(channel, lambda other: _log_mtbf(ask(other)), _log_mtbf(answer))
    except Stopped:
        return [], [NO_BAND]
    if spread is None:
        return [], []
    low, high = (time_span(math.exp(min(700, _log_mtbf(answer) + each))) for each in (-spread[0], spread[1]))
    return [f"The fit leaves the MTBF anywhere from {low} to {high} (95%). The errors are the method's alone."], []


def _log_mtbf(answer: LinkReliability) -> float:
    return math.log(max(number(answer.mtbf), TINY))


def run_problem(problem: Problem, survival_time: float) -> Problem:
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
    if problem.channel.constant and problem.channel.family != "steady":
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


class _Mtbf(Goal):
    def probability(self, problem: Problem) -> float:
        return min(0.5, problem.slot / self.target)

    def miss(self, solved: Solved) -> Miss:
        (down, onset, both), slopes, slot = run_estimates(solved.outcome), solved.outcome.slopes, solved.problem.slot
        mtbf, error = (
            figures(down.probability, onset.probability, slot)["mtbf"],
            errors(down, onset, both, slot)["mtbf"],
        )
        if down.probability > 0.5 and not error < mtbf / 2:
            # Down nearly all the time, the link is up for the survival time and one slot.
            mtbf, error, slopes = (solved.problem.steps - 1) * slot, 0.0, {}
        known = DOWN in slopes and ONSET in slopes and down.probability < 1
        slope = PER_DB * (slopes[ONSET] + slopes[DOWN] * down.probability / (1 - down.probability)) if known else None
        excess = math.nan if math.isnan(mtbf) else math.log(self.target) - math.log(min(max(mtbf, TINY), 1 / TINY))
        return Miss(excess, error / mtbf if 0 < mtbf < math.inf else 0.0, slope, f"{mtbf:.3g} s")


def _goal(problem: Problem, mtbf: Any, availability: Any, unavailability: Any) -> Goal:
    remedy, floor = floor_remedy(problem, "Change it or survival_time, or add branches."), problem.channel.loss_floor
    least = floor ** (problem.steps - 1)
    if mtbf is None:
        goal, best = Goal("unavailability", _unavailability(availability, unavailability), DOWN, remedy), f"{least:.2g}"
    else:
        goal, least = _Mtbf("mtbf", _check_mtbf(problem, mtbf), ONSET, remedy), least * (1 - floor)
        best = time_span(problem.slot / least) if least else ""
    if goal.probability(problem) <= least:
        raise ValueError(f"{goal.key}={goal.target:g} cannot be met: at best it is {best}. {remedy}")
    return goal


def _margin(search: Search) -> LinkReliability:
    (point, margin, error, slope), goal = search.find(), search.goal
    solved, shift = point.solved, PER_DB * (margin - point.margin)
    if not solved.begun:
        return _result(solved, solved)
    # The figures move with the last small step of the margin.
    slopes, own = solved.outcome.slopes, solved.outcome.slopes.get(goal.limit)
    moved = {
        limit: _scaled(each, math.exp(shift * slopes[limit] if own and limit in slopes else -point.miss.excess))
        for limit, each in solved.outcome.estimates.items()
    }
    outcome = replace(solved.outcome, estimates=moved)
    if slope is None or (goal.limit == ONSET and (_always_down(outcome) or _always_down(solved.outcome))):
        raise ValueError(
            f"{goal.key}={goal.target:g} was not found: the estimates are too noisy there, as they are when the link "
            "is down nearly all the time. Check the target and its unit."
        )
    problem = search.problem.at_threshold(solved.problem.threshold * math.exp(shift / 2))
    result = _result(replace(solved, problem=problem, outcome=outcome), solved)
    return replace(result, std_error={**result.std_error, "margin_db": error})


def _always_down(outcome: Outcome) -> bool:
    down, onset, _ = run_estimates(outcome)
    return down.probability > 0.5 and (1 - down.probability < 10 * down.std_error or bool(onset.doubt))


def _scaled(estimate: Estimate, factor: float) -> Estimate:
    return replace(estimate, probability=min(1.0, estimate.probability * factor), std_error=estimate.std_error * factor)


def _result(solved: Solved, drawn: Solved) -> LinkReliability:
    """`drawn` is what was solved, before a margin's last step."""
    problem, outcome, channel, seed = solved.problem, solved.outcome, solved.problem.channel, solved.options.seed
    down, onset, both = run_estimates(outcome)
    if channel.constant:
        onset = Estimate.certain(0.0)
    values = outcome.attached.get(DOWN, down.probability), outcome.attached.get(ONSET, onset.probability)
    margin, (notes, doubts) = -10 * math.log10(problem.level) + 0.0, beyond_the_curve(drawn, DOWN)
    if _always_down(outcome) and not channel.constant:
        doubts.append(
            "The link is down nearly all the time, too much so to tell the other figures. Lower the threshold."
        )
    else:
        doubts += solved.warnings(problem.durations * 2, [down, onset])
    slope = PER_DB * outcome.slopes.get(ONSET, 1 / -PER_DB)
    return LinkReliability(
        **figures(*values, problem.slot),
        margin_db=float(f"{margin:.13g}"),
        threshold=problem.threshold.item() * problem.amplitude,
        std_error={**errors(down, onset, both, problem.slot), "margin_db": 0.0},
        slot=problem.slot,
        survival_time=float(f"{problem.durations[0]:.13g}"),
        method=solved.method.name,
        paths=down.paths,
        mean_snr_db=mean_snr_db(channel, float(f"{margin:.13g}")),
        notes=(*solved.notes(), *notes, *snr_notes(channel, margin)),
        warnings=(*problem.cautions(), *doubts),
        partial=outcome.partial,
        tallies=outcome.tallies,
        trace_curve=functools.partial(_curve, problem.detach(), seed, onset.probability, slope),
        find_packets=functools.partial(packet_figures, problem.detach(), seed, down if problem.steps == 2 else None),
    )


def _curve(problem: Problem, seed: int, onset: float, slope: float) -> dict[str, list[float]]:
    """Return the MTBF at margins on both sides of the problem's, about a factor of 20 apart."""
    if problem.channel.constant:
        return {name: [] for name in ("margin_db", "mtbf", "lower", "upper")}
    mtbf = problem.slot / onset if onset > TINY else _CURVE[1]
    search = Search(problem, "auto", Options(seed=seed, compile=False), _Mtbf("mtbf", mtbf, ONSET, ""))
    search.slope = min(slope, -0.1)
    with asking():
        points = trace_curve(
            search,
            -10 * math.log10(problem.level),
            *(min(-1, math.log(mtbf / _CURVE[1])), max(1, math.log(mtbf / _CURVE[0]))),
        )
    points = [point for point in points if point.miss.error and point.miss.excess > -300]
    columns = {"mtbf": 0.0, "lower": -Z_95, "upper": Z_95}
    table = {
        name: [mtbf * math.exp(side * min(point.miss.error, 2) - point.miss.excess) for point in points]
        for name, side in columns.items()
    }
    return {"margin_db": [point.margin for point in points], **table}
