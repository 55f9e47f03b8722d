"""Importance sampling, steered by the backward equation of the projected SDE."""

import functools
import math
from collections.abc import Callable, Sequence

from torchfade.backward.guide import GuideSolver
from torchfade.estimators.results import Estimate, Tally
from torchfade.estimators.sampling import Effort, unit_size
from torchfade.estimators.weighted import tally_of, weighted_estimate
from torchfade.simulation.blocks import Guide, Walker

_STEERING_COST = 5  # A steered step against a plain one.


class ImportanceSampler:
    """Estimates one limit. Resampled paths depend on each other, so the independent unit is a group of them."""

    def __init__(self, walker: Walker, guide: Callable[[int], Guide], limit: int, group: int | None) -> None:
        self.walker, self.guide, self.group = walker, guide, group
        self.limits: Sequence[int] = [limit]
        self.unit = group or 1
        self.least_units = 64 if group else 32_000
        self.path_seconds = _STEERING_COST * walker.path_seconds

    def round_units(self) -> int:
        return max(1, self.walker.block_paths(steered=True) // self.unit)

    def run(self, first: int, units: int) -> Tally:
        guide = self.guide(self.limits[0])
        log_weights = self.walker.log_weights(guide, first * self.unit, units * self.unit, self.group)
        means = log_weights.double().view(units, self.unit).logsumexp(1) - math.log(self.unit)
        return tally_of(means, guide.log_probability)

    def estimates(self, tally: Tally) -> list[Estimate]:
        remedy = (
            "Raise paths, or use method=auto." if self.walker.problem.dynamics == "iq" else "Raise substeps or paths."
        )
        return [weighted_estimate(tally, self.unit, "is", remedy if self.group else "Set resample=true.")]


def importance_samplers(
    walker: Walker, limits: Sequence[int], effort: Effort, resample: bool
) -> list[ImportanceSampler]:
    solver = GuideSolver(walker.problem)
    for limit in limits:
        solver.require_memory(limit)
    solve = functools.partial(solver.guide, aimed=resample)
    held: dict[int, Guide] = {}

    def guide(limit: int) -> Guide:
        if limit not in held:
            # Tables are large: free the last before making the next.
            held.clear()
            held[limit] = solve(limit)
        return held[limit]

    return [
        ImportanceSampler(walker, guide, limit, unit_size(effort, usual=500, largest=4000) if resample else None)
        for limit in limits
    ]
