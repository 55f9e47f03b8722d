"""Where a slot is lost: under the threshold, or with a loss curve's chance as a weight on each node."""

import math

import numpy as np
import scipy
import torch
from torch import Tensor

from torchfade.channels.ou import OUChannel
from torchfade.problem import Problem
from torchfade.support.numerics import TINY, ceil, doubles, gauss_legendre

_NEGLIGIBLE = 1e-9  # A chance of loss that counts for nothing, over the chance of a fade.
_MOST_KINKS = 40


class Fade:
    """`radius` is the envelope past which no slot is lost, if paths get as far as `reach`."""

    def __init__(self, problem: Problem[OUChannel], reach: float) -> None:
        self.curve, self.threshold = problem.curve, problem.threshold
        self.radius, self.width = problem.threshold.clamp(max=reach), math.inf
        if (curve := self.curve) is None:
            return
        outage = problem.channel.detach().law().below(problem.threshold.detach()).item()
        normals = np.append(
            np.arange(-6.0, 0, 3), np.linspace(0, -scipy.special.ndtri(max(TINY, _NEGLIGIBLE * outage)), 4)
        )
        snrs = [curve.snr_at(each) for each in normals]
        if len(curve.decibels) <= _MOST_KINKS:
            snrs += [each for each in 10 ** (curve.decibels / 10) if each < snrs[-1]]
        edges = np.sqrt(np.array(snrs) / curve.snr_at(0.0)).clip(max=reach / self.threshold.item())
        # Where the curve is shallow, a panel spans at most 6 dB.
        doublings = edges.min() * 2.0 ** np.arange(math.log2(edges.max() / edges.min()))
        self.edges = np.unique(np.concatenate([[0.0], edges, doublings[doublings > 1e-3]]).round(9))
        self.radius = self.threshold * self.edges[-1]
        # The envelope over which the chance falls by one deviation.
        self.width = self.threshold.item() * math.sqrt(
            curve.snr_at(0.5) / curve.snr_at(0.0)
        ) - self.threshold.item() * math.sqrt(curve.snr_at(-0.5) / curve.snr_at(0.0))

    def chance(self, envelope: Tensor) -> Tensor:
        """Return the chance of a loss at envelopes within the radius."""
        if self.curve is None:
            return torch.ones_like(envelope)
        return self.curve.log_chance(self.curve.snr_at(0.0) * (envelope / self.threshold) ** 2).exp()

    def counts(self, nodes: int, fineness: float) -> list[int]:
        """Return the nodes of each panel, where a smooth integrand would take `nodes` in all."""
        if self.curve is None:
            return [nodes]
        return [ceil(5 * fineness + nodes * share) for share in np.diff(self.edges) / self.edges[-1]]

    def nodes(self, counts: list[int], panel: int = 48) -> tuple[Tensor, Tensor]:
        """Return nodes and weights from 0 to the radius."""
        device = self.radius.device
        edges = doubles([0.0, 1.0] if self.curve is None else self.edges / self.edges[-1], device) * self.radius
        rules = [gauss_legendre(count, device, panel) for count in counts]
        spans = list(zip(edges, edges.diff(), rules, strict=False))
        return torch.cat([low + size * rule[0] for low, size, rule in spans]), torch.cat(
            [size * rule[1] for _, size, rule in spans]
        )
