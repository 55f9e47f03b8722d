"""What turns the gains of independent modes into one received power."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

Gain = tuple[Tensor, ...]  # (I, Q), each [modes, ...].


@dataclass(frozen=True)
class Receiver:
    """Sums the power of its modes. `powers` and `sight` are each mode's scatter and line of sight, [modes]."""

    powers: Tensor
    sight: Tensor

    @classmethod
    def of_branches(cls, branches: int, device: torch.device) -> Self:
        ones = torch.ones(branches, dtype=torch.float64, device=device)
        return cls(ones, ones)

    def power(self, gain: Gain) -> Tensor:
        """Return R, [...]."""
        each = gain[0] * gain[0] + gain[1] * gain[1]
        return each[0] if len(each) == 1 else each.sum(0)
