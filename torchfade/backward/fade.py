"""Where a slot is lost: under the threshold, or with a loss curve's chance as a weight on each node."""

import math

import numpy as np
import scipy
import torch
from torch import Tensor

from torchfade.channels.loss_curve import LossCurve
from torchfade.channels.ou import OUChannel
from torchfade.problem import Problem
from torchfade.support.numerics import TINY, ceil, doubles, gauss_legendre, graded

_NEGLIGIBLE = 1e-9  # A chance of loss that counts for nothing, over the chance of a fade.
_MOST_KINKS = 40


class Fade:
    """`radius` is the envelope past which no slot is lost, if paths get as far as `reach`."""

    def __init__(self, problem: Problem[OUChannel], reach: float) -> None:
        self.curve, self.threshold, self.channel = problem.curve, problem.threshold, problem.channel
        self.radius, self.width, self.edges = problem.threshold.clamp(max=reach), math.inf, np.array([0.0, 1.0])
        if curve := self.curve:
            self.edges = self._bends(curve, problem.detach(), reach)
            self.radius, self.edges = self.threshold * self.edges[-1], self.edges / self.edges[-1]
            # The envelope over which the chance falls by one deviation.
            self.width = (
                self.threshold.item()
                * (curve.snr_at(0.5) ** 0.5 - curve.snr_at(-0.5) ** 0.5)
                / curve.snr_at(0.0) ** 0.5
            )
        # A pole at 0 gets a panel of its own, no wider than a step.
        self.pole, step = self.channel.law().has_pole, self.channel.transition(1.0)[2].mean().sqrt().item()
        if self.pole:
            self.edges = np.insert(self.edges, 1, min(self.edges[1] / 3, step / self.radius.item()))

    @staticmethod
    def _bends(curve: LossCurve, problem: Problem[OUChannel], reach: float) -> np.ndarray:
        """Return the envelopes, over the threshold, between which the chance of a loss is smooth."""
        channel, threshold = problem.channel, problem.threshold
        deepest = -scipy.special.ndtri(max(TINY, _NEGLIGIBLE * channel.law().below(threshold).item()))
        snrs = [curve.snr_at(each) for each in (-6.0, -3.0, *np.linspace(0, deepest, 4))]
        if len(curve.decibels) <= _MOST_KINKS:
            snrs += [each for each in 10 ** (curve.decibels / 10) if each < snrs[-1]]
        highest = channel.relative_power(doubles(reach, problem.device), threshold).item()
        powers = (np.array(snrs) / curve.snr_at(0.0)).clip(max=highest)
        # Where the curve is shallow, a panel spans at most 6 dB.
        steps = powers.min() * 4.0 ** np.arange(math.log(powers.max() / powers.min(), 4))
        edges = channel.relative_envelope(doubles(np.append(powers, steps[steps > 1e-6]), problem.device), threshold)
        ends = [0.0, reach / threshold.item() * (powers.max() == highest)]
        return np.unique(np.append(ends, edges.cpu().numpy()).round(9))

    def chance(self, envelope: Tensor) -> Tensor:
        """Return the chance of a loss at envelopes within the radius."""
        if self.curve is None:
            return torch.ones_like(envelope)
        return self.curve.log_chance(
            self.curve.snr_at(0.0) * self.channel.relative_power(envelope, self.threshold)
        ).exp()

    def counts(self, nodes: int, fineness: float) -> list[int]:
        """Return the nodes of each panel, where a smooth integrand would take `nodes` in all."""
        if len(self.edges) == 2:
            return [nodes]
        shares = enumerate(np.diff(self.edges))
        return [ceil((18 if self.pole and not place else 5) * fineness + nodes * share) for place, share in shares]

    def nodes(self, counts: list[int], panel: int = 48) -> tuple[Tensor, Tensor]:
        """Return nodes and weights from 0 to the radius."""
        device = self.radius.device
        edges = doubles(self.edges, device) * self.radius
        rules = [gauss_legendre(count, device, panel) for count in counts]
        rules[0] = graded(*rules[0]) if self.pole else rules[0]
        spans = list(zip(edges, edges.diff(), rules, strict=False))
        return torch.cat([low + size * rule[0] for low, size, rule in spans]), torch.cat(
            [size * rule[1] for _, size, rule in spans]
        )
