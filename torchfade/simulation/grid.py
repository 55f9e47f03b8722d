"""Cells along the envelope, with an edge on the threshold."""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchfade.support import elementary
from torchfade.support.numerics import ceil, doubles


def grid_position(envelope: Tensor, numbers: Tensor) -> Tensor:
    """Return where an envelope lies on the grid described by `EnvelopeGrid.numbers`. Cell i has its centre at i."""
    distance = (envelope - numbers[0]).mul_(numbers[1])
    stretched = elementary.log((distance * distance).add_(1).sqrt_().add_(distance.abs())).mul_(numbers[2])
    return stretched.copysign_(distance).add_(numbers[3])


@dataclass(frozen=True)
class EnvelopeGrid:
    """Cells that are even near the threshold and widen away from it: the edges are threshold + width sinh(growth i).

    A uniform grid would need thousands of cells for a threshold 50 dB down. The first `inside` cells are faded.
    """

    threshold: float
    width: float
    growth: float
    inside: int
    cells: int
    device: torch.device

    @classmethod
    def covering(cls, threshold: float, reach: float, finest: float, growth: float, device: torch.device) -> Self:
        """Return a grid out to `reach`, whose cells are at most `finest` wide at the threshold."""
        inside = ceil(math.asinh(threshold * growth / finest) / growth)
        width = threshold / math.sinh(inside * growth)
        outside = max(3, ceil(math.asinh((reach - threshold) / width) / growth))
        return cls(threshold, width, growth, inside, inside + outside, device)

    def halved(self) -> Self:
        return replace(self, growth=self.growth / 2, inside=2 * self.inside, cells=2 * self.cells)

    @property
    def points(self) -> Tensor:
        """Edges and centres in turn, [2 cells + 1]."""
        index = torch.arange(2 * self.cells + 1, dtype=torch.float64, device=self.device) / 2 - self.inside
        return (self.threshold + self.width * (self.growth * index).sinh()).clamp(min=0)

    @property
    def edges(self) -> Tensor:
        return self.points[::2]

    @property
    def centres(self) -> Tensor:
        return self.points[1::2]

    @property
    def numbers(self) -> Tensor:
        return doubles([self.threshold, 1 / self.width, 1 / self.growth, self.inside - 0.5], self.device)
