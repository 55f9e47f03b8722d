"""The true, slot-sampled channel without sampling."""

from torchfade.backward.quadrature import affordable, quadrature_size, slot_ccdf
from torchfade.methods.base import NEEDS_IQ, NEEDS_MARKOV, Cost, Method, Outcome
from torchfade.methods.options import Options
from torchfade.problem import Problem

_OPERATIONS_A_SECOND = 1.5e10


class Quadrature(Method):
    name = "quadrature"

    def obstacle(self, problem: Problem) -> str | None:
        if problem.dynamics != "iq":
            return NEEDS_IQ
        if problem.channel.constant:
            return None
        if (channel := problem.channel.markov_form()) is None:
            return NEEDS_MARKOV
        if channel.branches > 1 and not channel.radial:
            return "takes several branches for Rayleigh only"
        if problem.limits and not affordable(problem.markov(), problem.limits):
            return "would need too fine a grid for this channel, threshold and number of steps"
        return None

    def cost(self, problem: Problem, options: Options) -> Cost:
        if problem.channel.constant:
            return Cost(0.0)
        work, size = quadrature_size(problem.markov(), problem.limits)
        return Cost(work / _OPERATIONS_A_SECOND, size)

    def differentiates(self, problem: Problem) -> bool:
        return True

    def solve(self, problem: Problem, options: Options) -> Outcome:
        limits = problem.limits
        if problem.channel.constant:
            # It is faded throughout or not at all.
            probability = problem.channel.law().below(problem.threshold).expand(len(limits))
            return Outcome.solved(self.name, limits, probability, 1e-10 * probability.detach())
        return Outcome.solved(self.name, limits, *slot_ccdf(problem.markov(), limits))


METHOD = Quadrature()
