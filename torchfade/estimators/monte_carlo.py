"""Plain Monte Carlo: every duration from one batch of paths."""

import math
from collections.abc import Sequence
from typing import Protocol

import torch
from scipy.special import betaincinv
from torch import Tensor

from torchfade.estimators.results import Z_95, Estimate, Tally

_FEW = 10


class CountSource(Protocol):
    """Anything that draws paths and counts their fades."""

    path_seconds: float

    def block_paths(self) -> int: ...

    def counts(self, first: int, size: int) -> Tensor: ...


class MonteCarlo:
    unit = 1
    least_units = 10_000

    def __init__(self, source: CountSource, limits: Sequence[int], rare_method: str) -> None:
        self.source, self.limits, self.rare_method = source, limits, rare_method
        self.path_seconds = source.path_seconds

    def round_units(self) -> int:
        return self.source.block_paths()

    def run(self, first: int, units: int) -> Tally:
        top = max(self.limits) + 1
        histogram = torch.bincount(self.source.counts(first, units).clamp(max=top), minlength=top + 1)
        at_least = histogram.flip(0).cumsum(0).flip(0).tolist()
        return Tally(units, tuple(at_least[limit + 1] for limit in self.limits))

    def estimates(self, tally: Tally) -> list[Estimate]:
        return [binomial_estimate(int(hits), tally.units, self.rare_method) for hits in tally.sums]


def binomial_estimate(hits: int, paths: int, rare_method: str) -> Estimate:
    """Return hits / paths with its exact (Clopper–Pearson) interval, which is one-sided for no hits or no misses."""
    probability, misses = hits / paths, paths - hits
    tail = 0.025 if hits and misses else 0.05
    lower = float(betaincinv(hits, misses + 1, tail)) if hits else 0.0
    upper = float(betaincinv(hits + 1, misses, 1 - tail)) if misses else 1.0
    error = math.sqrt(probability * (1 - probability) / paths)
    if min(hits, misses) < _FEW:
        error = max(upper - probability, probability - lower) / Z_95
    doubt, remedy = None, f"Use method={rare_method} for this tail."
    if hits == 0:
        doubt = f"method=mc saw no fade longer than {{shortest}} in {paths:,} paths, so P < {upper:.2g} (95%). {remedy}"
    elif hits < _FEW:
        doubt = f"method=mc saw under {_FEW} fades longer than {{durations}}: go by the exact interval. {remedy}"
    return Estimate(probability, error, lower, upper, paths, doubt)
