"""What all questions share: the time limit, and the way from a posed problem to a method's outcome."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from torchfade.estimators.notes import average_shadowing_notes
from torchfade.methods.base import Method, Outcome
from torchfade.methods.choice import ROUGHEST, announce, instead
from torchfade.methods.estimate import Estimate, warning_lines
from torchfade.methods.options import Options
from torchfade.problem import Problem
from torchfade.slow.choice import choose
from torchfade.support import checks
from torchfade.support.torch_settings import full_precision
from torchfade.support.tracking import Stopped, TooShort, seconds_left, time_limited
from torchfade.support.words import time_span

_MOST_THRIFT = 16.0
OUT_OF_TIME = "time_limit ended the job. This is the best estimate so far, with its own error."


@contextlib.contextmanager
def asking(time_limit: Any = None) -> Iterator[None]:
    limit = None if time_limit is None else checks.real("time_limit", time_limit, above=0)
    with full_precision(), time_limited(limit):
        try:
            yield
        except Stopped as stop:
            if limit is None or (seconds_left() > 0 and not isinstance(stop, TooShort)):
                raise
            needed = time_span(2 * max(getattr(stop, "seconds", 0.0), 3 * (limit - seconds_left())) + 1, 1)
            raise ValueError(f"time_limit={limit:g} is too short for any estimate. Allow about {needed}.") from None


@contextlib.contextmanager
def finishing(time_limit: Any, what: str, less_work: str = "") -> Iterator[None]:
    """Let work that is of no use half done run past `time_limit`, by half of it and a second. Then refuse it."""
    limit = math.inf if time_limit is None else checks.real("time_limit", time_limit, above=0)
    try:
        with time_limited(1.5 * limit + 1):
            yield
    except Stopped:
        if time_limit is None:
            raise
        remedy = f"Raise it, or {less_work}" if less_work else "Raise it"
        raise ValueError(f"time_limit={limit:g} is too short for {what}. {remedy}.") from None


def time_notes(outcome: Outcome, options: Options) -> list[str]:
    """Return a note if the time limit has cut the job short."""
    return [OUT_OF_TIME] * (outcome.partial and seconds_left() < math.inf and options.batch.shards == 1)


@dataclass(frozen=True)
class Solved:
    """A problem as its method read it, and what that found with these options."""

    problem: Problem
    method: Method
    options: Options
    outcome: Outcome

    def estimate(self, limit: Any) -> Estimate:
        sure = None if self.problem.is_run else self.problem.certainty(limit)
        return self.outcome.estimates[limit] if sure is None else Estimate.certain(sure)

    @property
    def begun(self) -> bool:
        return not self.outcome.estimates or not all(
            math.isnan(each.probability) for each in self.outcome.estimates.values()
        )

    def warnings(self, durations: Any, estimates: list[Estimate]) -> list[str]:
        return warning_lines(durations, estimates, lambda: instead(self.method, self.problem, self.options))

    def notes(self) -> list[str]:
        places = average_shadowing_notes(self.problem.channel)
        return [*places, *self.problem.notes, *self.outcome.notes, *time_notes(self.outcome, self.options)]


def solve(posed: Problem, name: str, options: Options) -> Solved:
    """A job that is stopped before its first round gives estimates of NaN, or `TooShort` at a time limit."""
    method = choose(name, posed, options)
    announce(method, posed, options)
    problem, effort = method.adapt(posed), options.effort
    if not problem.limits:
        return Solved(problem, method, options, Outcome())
    if seconds_left() < math.inf and method.samples and not options.batch.resume:
        hurry = 4 * method.cost(problem, options).seconds / max(seconds_left(), 1e-3)
        options = replace(options, effort=replace(effort, thrift=max(effort.thrift, min(_MOST_THRIFT, hurry))))
    try:
        outcome = method.solve(problem, options)
    except TooShort:
        raise
    except Stopped:
        unknown = dict.fromkeys(problem.limits, Estimate.unknown())
        outcome = Outcome(unknown, tallies=tuple(options.batch.resume), partial=True)
    solved = Solved(problem, method, options, outcome)
    if not solved.begun and seconds_left() < 0:
        raise TooShort(method.cost(problem, replace(options, effort=ROUGHEST)).seconds)
    return solved
