"""Nodes for a slot-sampled channel that its envelope alone describes."""

import torch
from torch import Tensor

from torchfade.backward.fade import Fade
from torchfade.backward.nodes import Nodes
from torchfade.channels.ou import OUChannel
from torchfade.channels.power_law import chi_log_density
from torchfade.problem import Problem
from torchfade.support.numerics import ceil, gauss_legendre


class RadialRule:
    """Gauss–Legendre nodes on each side of the threshold. `fineness` scales their density and their reach.

    `step_work` counts the operations of one slot for one function, and `bytes` what the nodes hold.
    """

    def __init__(self, problem: Problem[OUChannel], fineness: float) -> None:
        self.problem = problem
        channel = problem.channel.detach()
        step = channel.transition(1.0)[2].mean().sqrt().item()
        law, origin = channel.law(), channel.law(0.0).offset.item()
        travel = channel.transition(float(problem.steps))[2].mean().sqrt().item()
        reach = max(law.reach(4 + 3 * fineness), origin + (4 + 3 * fineness) * travel)
        # No path gets near a threshold far above the law.
        self.fade = Fade(problem, reach + 2 * travel)
        self.clear_span = max(reach - self.fade.radius.item(), 6 * step)
        within, self.clear = (
            ceil(fineness * (2.4 * span / step + 8 + min(law.branches, 64) / 2))
            for span in (self.fade.radius.item(), self.clear_span)
        )
        self.counts = self.fade.counts(within, fineness)
        self.size, self.faded = sum(self.counts) + self.clear, sum(self.counts)
        self.step_work, self.bytes = 2 * self.size * (self.size + self.faded + 100), 80 * self.size**2

    def nodes(self) -> Nodes:
        return _RadialNodes(self)


class _RadialNodes(Nodes):
    def __init__(self, rule: RadialRule) -> None:
        channel, law = rule.problem.channel, rule.problem.channel.law()
        faded, clear = rule.fade.nodes(rule.counts), gauss_legendre(rule.clear, channel.device)
        nodes = torch.cat([faded[0], rule.fade.radius + rule.clear_span * clear[0]])
        weights, chance = torch.cat([faded[1], rule.clear_span * clear[1]]), rule.fade.chance(faded[0])
        decay, _, variance = (pair.mean() for pair in channel.transition(1.0))

        def masses(offset: Tensor, variance: Tensor) -> Tensor:
            logs = chi_log_density(nodes, offset, variance, law.dimensions)
            # Subnormal numbers are very slow.
            return torch.nn.functional.threshold(logs, -680, -torch.inf).exp() * weights

        self.size, self.disk = len(nodes), slice(len(faded[0]))
        self.matrix: Tensor = masses(law.offset + decay * (nodes[:, None] - law.offset), variance)
        self.into_fade = self.matrix[:, self.disk] * chance
        self.kernel = self.into_fade[self.disk]
        settled = masses(law.offset, channel.variance.mean())
        first = settled if channel.start is None else masses(decay * channel.law(0.0).offset, variance)
        self.stationary, self.opening = (settled, settled[self.disk] * chance), (first, first[self.disk] * chance)

    def smooth(self, values: Tensor) -> Tensor:
        return values @ self.matrix.T

    def lift(self, gains: Tensor) -> Tensor:
        return gains @ self.into_fade.T
