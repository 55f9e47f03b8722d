"""A run on independent links: each is solved alone, by its own best method, and the probabilities multiply."""

import functools
import math
from dataclasses import replace

from torchfade.methods.base import Cost, Method, Outcome
from torchfade.methods.estimate import Estimate, correlation, error_of_sum
from torchfade.methods.options import Options
from torchfade.methods.registry import AUTO
from torchfade.problem import BOTH, DOWN, ONSET, Problem
from torchfade.slow.choice import able, choose
from torchfade.slow.parts import Parts
from torchfade.support.tracking import time_share

_STEP = 1e-3  # In the log of the level, for the slope of a method that gives none.


_choose = functools.partial(choose, AUTO)


def _alone(problem: Problem) -> list[Problem]:
    links = problem.detach().channel.links()
    return [
        replace(problem, channel=link).at_threshold(problem.threshold.detach() / factor**0.5) for link, factor in links
    ]


def _joined(downs: list[float], onsets: list[float]) -> tuple[float, float]:
    """Return the probabilities that all links are down, and that on one of them the run has just begun."""
    down = math.prod(downs)
    shares = (min(onset / each, 1 - 1e-16) for onset, each in zip(onsets, downs, strict=True))
    return down, -down * math.expm1(sum(math.log1p(-share) for share in shares)) if down else 0.0


def _solve_one(parts: Parts, index: int, link: Problem, options: Options) -> Outcome:
    options = replace(options, plans=options.plans if options.plans is None else options.plans.setdefault(index, {}))
    outcome = parts.solve(index, link, options, _choose)
    if link.channel.constant:
        outcome.estimates[ONSET] = Estimate.certain(0.0)
    if options.slopes and not (outcome.tallies or outcome.slopes):
        lower = parts.solve(index, link.at_threshold(link.threshold * math.exp(-_STEP / 2)), options, _choose).estimates
        pairs = ((limit, each.probability, lower[limit].probability) for limit, each in outcome.estimates.items())
        outcome.slopes = {limit: math.log(own / near) / _STEP if own and near else 0.0 for limit, own, near in pairs}
    return outcome


class Product(Method):
    name = "product"
    samples = serves_runs = serves_links = True
    ignores = ("resample",)

    def obstacle(self, problem: Problem) -> str | None:
        if not problem.is_run or problem.channel.links()[0][0] is problem.channel:
            return "serves the reliability of duplicated links only"
        return (
            None if all(able(each, Options()) for each in _alone(problem)) else "finds no method for one of the links"
        )

    def cost(self, problem: Problem, options: Options) -> Cost:
        costs = [able(each, Options())[0].cost(each, options) for each in _alone(problem)]
        return Cost(sum(cost.seconds for cost in costs), max(cost.bytes for cost in costs))

    def solve(self, problem: Problem, options: Options) -> Outcome:
        links, effort, found, parts = (
            _alone(problem),
            options.effort,
            list[Outcome](),
            Parts(self.name, problem, options),
        )
        own = replace(
            options,
            effort=replace(effort, rel_error=effort.rel_error and effort.rel_error / len(links) ** 0.5),
            spans=(),
        )
        for index, link in enumerate(links):
            with time_share(len(links) - index):
                found.append(_solve_one(parts, index, link, own))
        downs, onsets = ([each.estimates[limit].probability for each in found] for limit in (DOWN, ONSET))

        def limits(index: int = 0, down: float = 0.0, onset: float = 0.0) -> list[float]:
            """Return the three probabilities, with those of one link moved by so much."""
            moved = (
                [each + step * (at == index) for at, each in enumerate(values)]
                for values, step in ((downs, down), (onsets, onset))
            )
            both = _joined(*moved)
            return [*both, sum(both) / 2]

        values, errors, slopes = limits(), [0.0] * 3, [0.0] * 3
        for index, each in enumerate(found):
            down, onset, both = (each.estimates[limit] for limit in (DOWN, ONSET, BOTH))
            changes = zip(
                values,
                limits(index, down=1e-3 * down.std_error),
                limits(index, onset=-1e-3 * onset.std_error),
                strict=True,
            )
            together = correlation(down, onset, 2 * both.std_error)
            errors = [
                math.hypot(error, 1e3 * error_of_sum(first - value, value - second, together))
                for error, (value, first, second) in zip(errors, changes, strict=True)
            ]
            lower = limits(
                index,
                *(-1e-6 * each.slopes.get(limit, 0.0) * each.estimates[limit].probability for limit in (DOWN, ONSET)),
            )
            slopes = [
                slope + 1e6 * (1 - near / (value or 1))
                for slope, near, value in zip(slopes, lower, values, strict=True)
            ]
        doubts = [
            estimate for each in found for estimate in (each.estimates[DOWN], each.estimates[ONSET]) if estimate.doubt
        ]
        paths = sum(each.estimates[DOWN].paths for each in found)
        estimates = (
            Estimate.symmetric(value, error, paths, doubts[0].doubt if doubts else None)
            for value, error in zip(values, errors, strict=True)
        )
        outcome = Outcome(
            dict(zip(problem.limits, estimates, strict=True)), notes=[note for each in found for note in each.notes]
        )
        outcome.partial, outcome.tallies = any(each.partial for each in found), parts.tallies
        outcome.slopes = dict(zip(problem.limits, slopes, strict=True)) if options.slopes and values[1] else {}
        return outcome


METHOD = Product()
