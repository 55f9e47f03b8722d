"""The durations that are reported when none are asked for."""

import math
from dataclasses import replace

import numpy as np

from torchfade.backward.chain import chain_width
from torchfade.backward.guide import GuideSolver
from torchfade.channels.ou import OUChannel
from torchfade.methods.choice import cheaper
from torchfade.methods.options import Effort, Options
from torchfade.methods.registry import AUTO
from torchfade.methods.scores import ByCount, ByThreshold
from torchfade.problem import Problem
from torchfade.released.durations import deepest_limit, survivors_in_turn
from torchfade.simulation.compiler import Compiler
from torchfade.simulation.windows import WindowSource, window_seconds
from torchfade.slow.choice import choose
from torchfade.support.numerics import TINY
from torchfade.support.torch_settings import threads
from torchfade.support.tracking import track
from torchfade.support.words import HOUR, time_span

DEEPEST = 1e-12
_WORK = 1e11
_LONG = 1000
_PILOT_DRAWS = 100_000  # Windows that a pilot of splitting draws on its way down.
_ROUGH = Options(Effort(4000), compile=False)


def default_limits(problem: Problem, options: Options, named: bool) -> list[int]:
    """Return about ten evenly spaced counts, down to where the probability is about 1e-12. No seed changes them.

    `named` is whether the user named a method, and so wants the job whatever it costs.
    """
    top = problem.steps - 1
    if top and problem.certainty(top) == 0:
        top -= 1
    with threads(1):
        # Sums that do not record their limits were made for the durations of release 0.1.0.
        released = any(tally.units and not tally.limits for tally in options.batch.resume)
        last = min(
            top,
            _deepest_in_release(problem, top)
            if released
            else _deepest(problem, top, Options(replace(options.effort, insists=options.effort.insists or named))),
        )
    # Over a long window the total is all but sure to come near its mean.
    mean = 0.0 if released or problem.steps <= _LONG else _mean_count(problem)
    # A job that goes on keeps its durations, also if the rough answers behind them have moved.
    begun = {limit for tally in options.batch.resume for limit in tally.limits}
    ends = (
        sorted(range(max(0, last // 2), min(top, 2 * last + 2) + 1), key=lambda end: abs(end - last)) if begun else []
    )
    return next((limits for end in ends if begun <= set(limits := _spaced(end, mean))), _spaced(last, mean))


def _spaced(last: int, mean: float) -> list[int]:
    first = max(0, round(mean - (last - mean) / 3)) if last < 2.5 * mean else 0
    stride = max(1, math.ceil((last - first) / 10))
    return [*range(first, max(first + 1, last - stride // 2), stride), last] if last > first else [last]


def _mean_count(problem: Problem) -> float:
    known = problem.kept and problem.channel.has_law
    return problem.steps * problem.channel.law().below(problem.threshold).item() if known else 0.0


def _deepest_in_release(problem: Problem, top: int) -> int:
    if not problem.channel.markov_form():
        source = WindowSource(problem, 0, Compiler(False, problem.device))

        def reached(limit: int) -> bool:
            vars(scorer := ByThreshold(source, limit))["ancestors"] = survivors_in_turn
            return any(not stage.moves for stage in scorer.stages(400, DEEPEST))

        return deepest_limit(reached, top)
    return top if (found := _deepest_limit(problem.markov(), top)) is None else found


def _deepest(problem: Problem, top: int, options: Options) -> int:
    markov, guess = problem.channel.markov_form(), None
    true = problem.dynamics == "iq"
    if markov and (problem.steps <= _LONG or not true):
        # The projection is quick, and for Rayleigh it is right.
        guess = _deepest_limit(problem.markov(), top)
        if not true or guess == top or (guess is not None and (markov.axis or markov.family == "rayleigh")):
            return top if guess is None else guess
    if not true or not top:
        return top
    start = max(1, min(top, guess or round(1.2 * _mean_count(problem)) + min(8, top // 2)))
    asked = replace(problem, durations=(start * problem.slot,))
    # A job that nothing can do is refused here, before any pilot.
    if choose(AUTO, asked, _ROUGH if markov else options).samples and problem.kept:
        if guess is not None and problem.steps > 300:
            return guess
        if (seconds := _PILOT_DRAWS * window_seconds(problem)) > HOUR:
            raise ValueError(
                f"Finding the default durations would take about {time_span(seconds, 1)}. Give durations. "
                f"{cheaper(problem, options)}"
            )
        return _deepest_by_counts(problem, top)
    return _deepest_by_search(problem, start, top)


def _deepest_by_counts(problem: Problem, top: int) -> int:
    aim = DEEPEST / 4
    stages = ByCount(WindowSource(problem, 0, Compiler(False, problem.device)), [top]).stages(1000, aim)
    if not stages:
        return top
    counts, depths = -np.array(stages).T[:2]
    # So small a pilot loses its last paths early, and falls short of the true count.
    return min(top, math.ceil(1.05 * np.interp(-math.log(aim), depths, counts) - 1))


def _deepest_by_search(problem: Problem, limit: int, top: int) -> int:
    """Close in on rough answers, the roots of whose logs are about linear in the limit."""
    aim = math.sqrt(-math.log(DEEPEST / 3))
    low, high = (min(limit - 1, round(_mean_count(problem))), 0.0), None
    for _ in track(range(12), "durations"):
        asked = replace(problem, durations=(limit * problem.slot,))
        try:
            estimate = choose(AUTO, asked, _ROUGH).solve(asked, _ROUGH).estimates[limit]
        except ValueError:
            return high[0] if high else low[0]
        found = math.sqrt(-math.log(min(1.0, max(estimate.probability, TINY))))
        if DEEPEST / 20 <= estimate.probability <= DEEPEST or (limit == top and found < aim):
            return limit
        before, low, high = (low, (limit, found), high) if found < aim else (low, low, (limit, found))
        if high and high[0] - low[0] <= 1:
            break
        (left, under), (right, over) = (low, high) if high else (before, low)
        step = (aim - under) / max(over - under, 1e-9) * (right - left)
        limit = min(max(round(left + step), low[0] + 1), high[0] - 1 if high else min(top, 4 * limit + 4))
    return high[0] if high else limit


def _deepest_limit(problem: Problem[OUChannel], top: int) -> int | None:
    """Return the limit for the projected SDE, or None if that is too much work."""
    solver, reach = GuideSolver(problem), min(top, 128)
    while True:
        limits = np.unique(np.concatenate([np.linspace(0, reach, 12), np.geomspace(1, reach + 1, 12) - 1]).round())
        counts = limits.astype(int).tolist()
        width = chain_width(counts, problem.kept, problem.steps)
        if 2 * solver.grid.cells**2 * problem.steps * width > _WORK:
            return None
        depths = -solver.rough_ccdf(counts).clamp(min=TINY).log().cpu().numpy()
        if depths[-1] >= -math.log(DEEPEST) or reach == top:
            return math.ceil(np.interp(-math.log(DEEPEST), np.maximum.accumulate(depths), limits))
        reach = min(top, 4 * reach)
