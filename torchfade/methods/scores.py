"""What splitting drives down: a score that falls below a target level exactly when a path's fade is long enough."""

from collections.abc import Sequence
from typing import Protocol

import torch
from torch import Tensor

from torchfade.simulation.dynamics import State
from torchfade.simulation.windows import WindowSource
from torchfade.support.elementary import less


def score(power: Tensor, limit: int, kept: int) -> Tensor:
    """Return the power [paths] above which a threshold makes the count of `power` [steps, paths] pass the limit."""
    if kept:
        return power.kthvalue(limit + 1, dim=0).values
    covered = 1
    while covered <= limit:
        # The maximum over a sliding run, doubled in length each time.
        shift = min(covered, limit + 1 - covered)
        power, covered = torch.maximum(power[:-shift], power[shift:]), covered + shift
    return power.amin(0)


def passes(faded: Tensor, limit: int, kept: int) -> Tensor:
    """Return whether the count of `faded` [steps, paths] passes the limit, without the cost of an order statistic."""
    return faded.sum(0, dtype=torch.int32) > limit if kept else score((~faded).view(torch.uint8), limit, kept) == 0


class Scorer(Protocol):
    """`targets` holds the level of each limit, falling. Scores and passes are [paths]."""

    source: WindowSource
    targets: list[float]

    def scores(self, white: State) -> Tensor: ...

    def passing(self, white: State, level: float) -> Tensor: ...


class ByThreshold:
    """For one limit: the lowest threshold² at which the fade is long enough."""

    def __init__(self, source: WindowSource, limit: int) -> None:
        self.source, self.limit, self.targets = source, limit, [source.problem.threshold.item() ** 2]
        # The slot before a run does not count.
        self.counted, self.kept = slice(int(source.problem.is_run), None), source.problem.kept

    def scores(self, white: State) -> Tensor:
        return score(self.source.power(white)[self.counted], self.limit, self.kept)

    def passing(self, white: State, level: float) -> Tensor:
        return passes(self.source.below(white, level)[self.counted], self.limit, self.kept)


class ByCount:
    """For all limits of the total at once: minus the count of faded slots, less how near the next one is to fading."""

    def __init__(self, source: WindowSource, limits: Sequence[int]) -> None:
        self.source, self.level = source, source.problem.threshold.item() ** 2
        self.targets = [1e-9 - (limit + 1) for limit in limits]

    def scores(self, white: State) -> Tensor:
        power = self.source.power(white)
        faded = less(power, self.level).to(power.dtype)
        nearest = power.add_(faded, alpha=1e30).amin(0).double()
        return -faded.sum(0).double() - (self.level / nearest).clamp(max=1 - 1e-6)

    def passing(self, white: State, level: float) -> Tensor:
        return self.scores(white) < level
