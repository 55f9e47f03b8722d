"""The projected SDE in continuous time, from its Kolmogorov backward equation."""

from dataclasses import replace

from torchfade.backward.kbe import choose_resolution, continuous_ccdf, work
from torchfade.channels.projection import is_linear
from torchfade.methods.base import NEEDS_MARKOV, Cost, Method, Outcome
from torchfade.methods.options import Options
from torchfade.problem import Problem

_OPERATIONS_A_SECOND = 3e10


class BackwardEquation(Method):
    name = "kbe"
    automatic = False  # It answers for another process than the slot-sampled channel.
    slotted = False
    ignores = (*Method.ignores, "substeps")

    def adapt(self, problem: Problem) -> Problem:
        return replace(
            problem, dynamics="projected" if problem.dynamics == "iq" else problem.dynamics, slotted=self.slotted
        )

    def obstacle(self, problem: Problem) -> str | None:
        if problem.channel.markov_form() is None:
            return NEEDS_MARKOV
        channel = problem.markov().channel
        if problem.statistic != "total":
            return "serves statistic=total only"
        if channel.branches > 1 and not is_linear(channel.detach(), problem.dynamics):
            return "takes several branches for Rayleigh only"
        if problem.limits and not choose_resolution(problem.detach().markov(), problem.limits):
            return (
                "cannot resolve fades this brief over so long a window. Shorten the window, raise the threshold, or "
                "ask method=auto about the slot-sampled channel"
            )
        return None

    def cost(self, problem: Problem, options: Options) -> Cost:
        problem = problem.detach().markov()
        resolution = choose_resolution(problem, problem.limits)
        assert resolution is not None
        return Cost(work(problem, problem.limits, resolution) / _OPERATIONS_A_SECOND)

    def solve(self, problem: Problem, options: Options) -> Outcome:
        return Outcome.solved(self.name, problem.limits, *continuous_ccdf(problem.detach().markov(), problem.limits))


METHOD = BackwardEquation()
