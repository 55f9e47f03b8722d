"""Shadowing, as a method that wraps another and averages its answers over places."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import scipy

from torchfade.methods.base import Cost, Method, Outcome
from torchfade.methods.choice import lookup
from torchfade.methods.estimate import Estimate
from torchfade.methods.options import Options
from torchfade.methods.sampling.loop import ENDED_EARLY, PATIENCE, checked
from torchfade.methods.sampling.weighted import weighted_estimate
from torchfade.methods.tally import Tally
from torchfade.problem import ONSET, Problem
from torchfade.released.sums import BY_PLACES, whole_sums
from torchfade.slow.average import ROUGH, Average, at_one_place
from torchfade.slow.parts import Parts
from torchfade.support.tracking import Stopped, seconds_left, time_limited, time_share

_USUAL_KNOTS = 8
_PLACES = 12  # That stand for the shadowing of a failure.


def _pooled(own: Estimate, earlier: Estimate, share: float) -> Estimate:
    """Return the mean of two estimates, with this `share` on the earlier one."""
    value = share * earlier.probability + (1 - share) * own.probability
    error = math.hypot(share * earlier.std_error, (1 - share) * own.std_error)
    return Estimate.symmetric(
        value, error, earlier.paths + own.paths * (share < 1), (earlier if share > 0.5 else own).doubt
    )


def _add(outcome: Outcome, average: Average, parts: Parts, old: list[Tally], averages: int) -> None:
    """Solve one of a job's `averages`, and pool it with any `old` sums of an earlier release."""
    effort, batch, limits = average.options.effort, average.options.batch, average.problem.limits
    unsized = not effort.sized and batch.shards == 1 and seconds_left() == math.inf
    if unsized:
        average.refine(0.03)
    with time_limited(2 * PATIENCE / averages if unsized else None):
        left = max(0, effort.paths - batch.shards * (old[0].paths if old else 0))
        finished = average.solve(parts, replace(effort, paths=left))
    ended = unsized and not (finished or batch.should_stop())
    outcome.partial |= not (finished or ended) or batch.shards > 1
    outcome.notes[:] = dict.fromkeys([*outcome.notes, *average.notes, *[ENDED_EARLY] * ended])
    if len(estimates := average.estimates()) < len(limits):
        # A constant channel is faded throughout or not at all.
        down = estimates[0]
        estimates += [Estimate.certain(0.0), Estimate.symmetric(down.probability / 2, down.std_error / 2)]
    if old:
        share = old[0].paths / (old[0].paths + sum(average.paths.values()))
        pairs = zip(estimates, (weighted_estimate(each, "Raise paths.") for each in old), strict=True)
        estimates = [_pooled(*pair, share) if pair[0].probability else pair[0] for pair in pairs]
    outcome.estimates.update(
        zip(limits, (checked(each, effort if finished else None) for each in estimates), strict=True)
    )
    outcome.slopes.update(zip(limits, average.slopes(*average.read()[1:]).tolist(), strict=False))


class Shadowed(Method):
    """The `inner` method, at as many places as the average needs."""

    samples = True

    def __init__(self, inner: Method, asked: str) -> None:
        self.inner, self.asked, self.name, self.ignores = inner, asked, inner.name, inner.ignores
        if not inner.slotted or inner is lookup("is"):
            raise ValueError(f"method={inner.name} does not serve shadowing. Use method=auto.")

    def obstacle(self, problem: Problem) -> str | None:
        return self.inner.obstacle(at_one_place(problem))

    def cost(self, problem: Problem, options: Options) -> Cost:
        whole, rough = (self.inner.cost(at_one_place(problem), each) for each in (options, Options(ROUGH)))
        return Cost(whole.seconds + _USUAL_KNOTS * rough.seconds, whole.bytes)

    def differentiates(self, problem: Problem) -> bool:
        return not problem.channel.shape_requires_grad

    def guess(self, problem: Problem, limit: Any, probability: float, options: Options) -> tuple[float, float]:
        return Average(self.inner, self.asked, problem, options).locate(int(limit == ONSET), probability)

    def solve(self, problem: Problem, options: Options) -> Outcome:
        outcome, earlier = Outcome(), whole_sums(options.batch.resume, problem.limits)
        if earlier is None:
            outcome.notes, earlier, options = [BY_PLACES], {}, replace(options, batch=replace(options.batch, resume=()))
        parts = Parts(self.name, problem, options)
        durations = {problem.limit_of(duration): duration for duration in problem.durations}
        groups = (
            [problem] if problem.is_run else [replace(problem, durations=(durations[each],)) for each in problem.limits]
        )
        for number, group in enumerate(groups):
            old = [earlier[each] for each in group.limits if each in earlier]
            try:
                with time_share(len(groups) - number):
                    _add(outcome, Average(self.inner, self.asked, group, options, number), parts, old, len(groups))
            except Stopped:
                if not outcome.estimates:
                    raise
                outcome.estimates.update(dict.fromkeys(group.limits, Estimate.unknown()))
                outcome.partial = True
        outcome.tallies = parts.tallies
        return outcome.with_gradients(problem) if problem.needs_gradient and self.differentiates(problem) else outcome

    def places_of_failures(self, problem: Problem, options: Options) -> tuple[np.ndarray, np.ndarray]:
        """Return levels, and the share of a run's onsets that each stands for. They are evenly spaced in dB."""
        (average := Average(self.inner, self.asked, problem, options)).refine(0.03)
        _, places, reading = average.read()
        reached = reading.terms[0, 1].cumsum() / reading.values[0, 1]
        low, high = np.interp([5e-4, 1 - 5e-4], reached, places[0])
        even = np.linspace(low, high, _PLACES)
        onsets = average.knots.curve.read(even[:, None], np.ones((_PLACES, 1))).values[:, 1]
        shares = scipy.special.softmax(np.log(onsets + 1e-300) - ((even - average.centre) / average.deviation) ** 2 / 2)
        return np.exp(even), shares
