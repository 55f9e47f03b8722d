"""The true, slot-sampled channel without sampling."""

import torch

from torchfade.backward.quadrature import affordable, quadrature_size, slot_ccdf
from torchfade.backward.runs import axes_of
from torchfade.methods.base import NEEDS_IQ, NEEDS_MARKOV, Cost, Method, Outcome
from torchfade.methods.options import Options
from torchfade.problem import Problem

_OPERATIONS_A_SECOND = 1.5e10


class Quadrature(Method):
    name = "quadrature"
    serves_runs = True

    def obstacle(self, problem: Problem) -> str | None:
        if problem.dynamics != "iq":
            return NEEDS_IQ
        if problem.channel.constant and problem.channel.has_law:
            return None
        if problem.channel.markov_losses()[0] is None:
            return NEEDS_MARKOV
        channel = problem.markov().channel
        if problem.is_run and not axes_of(channel):
            return "takes several branches for Rayleigh, Rice and Hoyt only"
        if channel.branches > 1 and not (channel.radial or problem.is_run):
            return "takes several branches for Rayleigh only"
        if problem.limits and not affordable(problem.markov(), problem.limits):
            return "would need too fine a grid for this channel, threshold and number of steps"
        return None

    def cost(self, problem: Problem, options: Options) -> Cost:
        if problem.channel.constant:
            return Cost(0.0)
        work, size, _ = quadrature_size(problem.markov(), problem.limits)
        return Cost(work / _OPERATIONS_A_SECOND, size)

    def differentiates(self, problem: Problem) -> bool:
        return True

    def solve(self, problem: Problem, options: Options) -> Outcome:
        if problem.channel.constant:
            # It is faded throughout or not at all.
            outage = problem.channel.law().below(problem.threshold)
            probability = torch.stack([outage, 0 * outage]) if problem.is_run else outage.expand(len(problem.limits))
            error = 1e-10 * probability.detach()
        else:
            probability, error = slot_ccdf(problem.markov(), problem.limits)
        if problem.is_run:
            probability, error = (torch.cat([part, part.mean()[None]]) for part in (probability, error))
        return Outcome.solved(self.name, problem.limits, probability, error)


METHOD = Quadrature()
