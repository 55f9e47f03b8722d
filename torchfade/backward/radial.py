"""Quadrature for the slot-sampled Rayleigh channel, in the envelope alone."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchfade.backward.chain import CountChain, chain_size, chain_width
from torchfade.backward.recursion import carry_back
from torchfade.channels.law import chi_log_density
from torchfade.channels.ou import OUChannel
from torchfade.numerics import ceil, gauss_legendre
from torchfade.problem import Problem


class RadialRule:
    """Gauss–Legendre nodes on each side of the threshold. `fineness` scales their density and their reach."""

    def __init__(self, problem: Problem[OUChannel], limits: Sequence[int], fineness: float) -> None:
        self.problem, self.limits = problem, limits
        channel, threshold = problem.channel.detach(), problem.threshold.item()
        step = channel.transition(1.0)[2].mean().sqrt().item()
        law, origin = channel.law(), channel.law(0.0).offset.item()
        travel = channel.transition(float(problem.steps))[2].mean().sqrt().item()
        reach = max(law.reach(4 + 3 * fineness), origin + (4 + 3 * fineness) * travel)
        # No path gets near a threshold far above the law.
        self.faded_span = problem.threshold.clamp(max=reach + 2 * travel)
        self.clear_span = max(reach - threshold, 6 * step)
        self.counts = [
            ceil(fineness * (2.4 * span / step + 8 + channel.branches / 2))
            for span in (self.faded_span.item(), self.clear_span)
        ]
        nodes = sum(self.counts)
        self.work = 2 * nodes * (nodes + 100) * problem.steps * chain_width(limits, problem.kept, problem.steps)
        self.slot_bytes = 16 * nodes
        self.bytes = 8 * nodes * (10 * nodes + 4 * chain_size(limits, problem.kept))

    def solve(self) -> Tensor:
        """Return the probability [limits] of passing each limit."""
        problem, channel = self.problem, self.problem.channel
        faded, clear = (gauss_legendre(count, problem.device) for count in self.counts)
        nodes = torch.cat([self.faded_span * faded[0], self.faded_span + self.clear_span * clear[0]])
        weights = torch.cat([self.faded_span * faded[1], self.clear_span * clear[1]])
        decay, _, variance = (pair.mean() for pair in channel.transition(1.0))

        def masses(offset: Tensor, variance: Tensor) -> Tensor:
            return chi_log_density(nodes, offset, variance, 2 * channel.branches).exp() * weights

        chain, inside = CountChain(self.limits, problem.kept, problem.device), len(faded[0])
        matrix = masses(decay * nodes[:, None], variance)
        if channel.start is None:
            values = carry_back(chain, problem.steps, inside, lambda _: matrix, len(nodes))
            return values @ masses(nodes.new_zeros(()), channel.variance.mean())
        # The start is one more node, which nothing leads to, on its own side of the threshold.
        place = 0 if problem.starts_faded else len(nodes)
        row = masses(decay * channel.law(0.0).offset, variance)
        matrix = torch.cat([matrix[:place], row[None], matrix[place:]])
        matrix = torch.nn.functional.pad(matrix, (0, 1) if place else (1, 0))
        return carry_back(chain, problem.steps, inside + (not place), lambda _: matrix, len(matrix))[:, place]
