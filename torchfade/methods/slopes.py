"""How a sampled probability moves with the threshold, from the paths that gave it."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor


class Slopes:
    """Sums the same paths at the threshold and a little below it. `steepness` is a rough slope, to set how far."""

    def __init__(self, steepness: float) -> None:
        self.step = 0.15 / max(1.5, steepness)
        self.sums: Tensor | None = None
        self.units = 0

    def levels(self, level: float) -> list[float]:
        return [level * math.exp(-index * self.step) for index in range(3)]

    def add(self, log_estimates: Sequence[Tensor]) -> None:
        """Add the log estimates [quantities, units] at each of the levels."""
        self.units += log_estimates[0].shape[1]
        sums = torch.stack([each.logsumexp(1) for each in log_estimates])
        self.sums = sums if self.sums is None else torch.logaddexp(self.sums, sums)

    def of(self, values: Sequence[float]) -> float:
        """Return d log P / d log threshold², from log P at each of the levels."""
        return (3 * values[0] - 4 * values[1] + values[2]) / (2 * self.step)

    def values(self) -> list[float]:
        return [] if self.sums is None else [self.of(logs) for logs in self.sums.T.tolist()]
