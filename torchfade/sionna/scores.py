"""Scores of a frame's noise: below 0 where a receiver's power is under a level."""

import numpy as np
import torch
from torch import Tensor

from torchfade.score import Score
from torchfade.sionna.frames import FrameChannel
from torchfade.sionna.projection import Projection
from torchfade.support.devices import CPU

_NEGLIGIBLE = 1e-4  # A mode's power over the level, under which it is left to its own law.


class FrameScore(Score):
    """Its noise is I and Q of the singular modes that reach the receiver, and then the shadowing if there is any."""

    def __init__(self, channel: FrameChannel, projection: Projection, level: float) -> None:
        self.channel, self.projection, self.level = channel, projection, level
        maps = (projection.receive @ channel.arrays[0], projection.transmit @ channel.arrays[1], channel.to_parts)
        factors = [np.linalg.svd(each, full_matrices=False) for each in maps]
        strongest = np.prod([each.S[0] for each in factors]) ** 2
        ranks = [int(((each.S / each.S[0]) ** 2 > _NEGLIGIBLE * min(1, level / strongest)).sum()) for each in factors]
        self.maps = [
            torch.from_numpy((each.U * each.S)[:, :rank] + 0j) for each, rank in zip(factors, ranks, strict=True)
        ]
        self.modes = [each.Vh[:rank] for each, rank in zip(factors, ranks, strict=True)]
        self.mean, self.ranks = projection.project(channel.gains(channel.mean)), ranks
        self.count = int(np.prod(ranks))
        self.size = self.path_values = 2 * self.count + bool(channel.shadowing)
        self.log_chances = torch.zeros(1, 1, dtype=torch.float64, device=CPU)

    def _complex(self, noise: Tensor) -> Tensor:
        return (torch.complex(*noise[: 2 * self.count].chunk(2)) * 0.5**0.5).unflatten(0, self.ranks)

    def _shadowed(self, power: Tensor, noise: Tensor) -> Tensor:
        return power * (self.channel.shadowing * noise[-1]).exp() if self.channel.shadowing else power

    def powers(self, noise: Tensor) -> Tensor:
        """Return the receiver's power, [parts, paths]."""
        receive, transmit, parts = self.maps
        gains = (receive @ self._complex(noise).flatten(1)).unflatten(1, (self.ranks[1], -1))
        gains = (transmit @ gains).unflatten(2, (self.ranks[2], -1))
        return self._shadowed(self.projection.powers(parts @ gains + self.mean), noise)

    def taps(self, random: np.random.Generator, noise: Tensor) -> np.ndarray:
        """Return whole channels, in which the other modes follow their own law."""
        whole = self.channel.noise(random, noise.shape[1])
        change = self._complex(noise).numpy() - np.einsum("ia,js,kt,fast->ijkf", *self.modes, whole, optimize=True)
        whole += np.einsum("ia,js,kt,ijkf->fast", *(each.conj() for each in self.modes), change, optimize=True)
        return self.channel.taps(random, whole, noise[-1].numpy())


class MeanPower(FrameScore):
    """The mean power over the frame. It is a weighted sum of squares, which costs far less than the gains."""

    def __init__(self, channel: FrameChannel, projection: Projection, level: float) -> None:
        super().__init__(channel, projection, level)
        weights = torch.einsum("i,j,k->ijk", *(each.abs().square().sum(0) for each in self.maps)).reshape(-1, 1)
        null = -(2**0.5) * torch.einsum("ia,js,kp,aspf->ijkf", *map(torch.linalg.pinv, self.maps), self.mean)
        shadow = weights.new_zeros(self.size - 2 * self.count, 1)
        self.weights = torch.cat([weights, weights, shadow]) / (2 * len(self.maps[2]) * level)
        self.null = torch.cat([null.real.flatten(0, 2), null.imag.flatten(0, 2), shadow])
        self.scaling = ((self.weights > 0).double(), self.null)

    def __call__(self, noise: Tensor) -> Tensor:
        return self._shadowed(self.weights.T @ (noise - self.null).square(), noise)[None] - 1


class WeakerLayer(FrameScore):
    """The effective power of the weaker layer: the flat power with the same capacity, if the level gives `snr`."""

    def __init__(self, channel: FrameChannel, projection: Projection, level: float, snr: float) -> None:
        super().__init__(channel, projection, level)
        self.snr = snr

    def __call__(self, noise: Tensor) -> Tensor:
        return (self.powers(noise) * (self.snr / self.level)).log1p().mean(0).expm1()[None, None] / self.snr - 1
