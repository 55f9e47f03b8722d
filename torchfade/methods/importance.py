"""Importance sampling, steered by the backward equation of the projected SDE."""

import math
import threading
from collections.abc import Callable, Sequence

from torchfade.backward.guide import GuideSolver
from torchfade.methods.base import NEEDS_MARKOV, Cost
from torchfade.methods.estimate import Estimate
from torchfade.methods.options import Options
from torchfade.methods.sampling import Sampler, SamplingMethod
from torchfade.methods.sampling.sampler import path_obstacle, unit_size
from torchfade.methods.sampling.weighted import tally_of, weighted_estimate
from torchfade.methods.tally import Tally
from torchfade.problem import Problem
from torchfade.simulation.compiler import Compiler
from torchfade.simulation.walker import KEPT_BYTES, Guide, Walker, path_seconds

_STEERING_COST = 5  # A steered step against a plain one.
_VARIANCE = 8.7  # Of a path's weight, over its squared mean: typical.


class ImportanceSampler(Sampler):
    """Estimates one limit. Resampled paths depend on each other, so the independent unit is a group of them."""

    def __init__(
        self, walker: Walker, guide: Callable[[int], Guide], limit: int, group: int | None, aims: bool
    ) -> None:
        self.walker, self.guide, self.group = walker, guide, group
        self.limits: Sequence[int] = [limit]
        self.unit = group or 1
        self.layout = f"steps in groups of {self.unit}" + ", none aimed" * bool(group and not aims)
        self.least_units = 64 if group else 32_000
        self.path_seconds = _STEERING_COST * walker.path_seconds

    def round_units(self) -> int:
        return max(1, self.walker.block_paths(steered=True) // self.unit)

    def run(self, first: int, units: int) -> list[Tally]:
        guide = self.guide(self.limits[0])
        log_weights = self.walker.log_weights(guide, first * self.unit, units * self.unit, self.group)
        means = log_weights.double().view(units, self.unit).logsumexp(1) - math.log(self.unit)
        return [tally_of(means, guide.log_probability)]

    def estimates(self, tallies: Sequence[Tally]) -> list[Estimate]:
        remedy = (
            "Raise paths, or use method=auto." if self.walker.problem.dynamics == "iq" else "Raise substeps or paths."
        )
        return [weighted_estimate(tallies[0], remedy if self.group else "Set resample=true.")]


class ImportanceSampling(SamplingMethod):
    name = "is"
    ignores = ()

    def obstacle(self, problem: Problem) -> str | None:
        if problem.channel.markov_form():
            return path_obstacle(problem)
        return "takes no loss rule on a channel that fades" if problem.channel.markov_losses()[0] else NEEDS_MARKOV

    def cost(self, problem: Problem, options: Options) -> Cost:
        solver, limits = GuideSolver(problem.detach().markov()), problem.limits
        seconds = _STEERING_COST * path_seconds(problem) * options.effort.expected_paths(_VARIANCE) * len(limits)
        return Cost(seconds, max(map(solver.table_bytes, limits)) + KEPT_BYTES)

    def samplers(self, problem: Problem, options: Options, compiler: Compiler) -> Sequence[Sampler]:
        walker = Walker(
            problem.markov(),
            options.seed,
            compiler,
            int(options.effort.expected_paths(_VARIANCE)),
            reruns=len(problem.limits) > 2,
        )
        solver, lock = GuideSolver(problem.markov()), threading.Lock()
        held: dict[int, Guide] = {}
        aims = options.resample and solver.aiming_pays()

        def guide(limit: int) -> Guide:
            with lock:
                if limit not in held:
                    # Tables are large: only the rounds that run hold on to the last.
                    held.clear()
                    held[limit] = solver.guide(limit, aimed=aims)
                return held[limit]

        group = unit_size(options.effort, usual=500, largest=4000) if options.resample else None
        return [ImportanceSampler(walker, guide, limit, group, aims) for limit in problem.limits]


METHOD = ImportanceSampling()
