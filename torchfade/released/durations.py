"""How release 0.1.0 chose default durations. Its sums do not record them, so they must come out the same."""

from collections.abc import Callable

import torch
from torch import Tensor


def survivors_in_turn(weights: Tensor, uniform: Tensor) -> Tensor:
    """Return ancestors [1, paths] as its pilot of splitting took them."""
    survivors = weights[0].nonzero()[:, 0]
    return survivors[torch.arange(weights.shape[1], device=weights.device) % len(survivors)][None]


def deepest_limit(reached: Callable[[int], bool], top: int) -> int:
    """Bisect for the first limit that a pilot has not `reached`."""
    low, high, trial = 0, top, top
    while high - low > max(1, high // 20) or trial == top:
        low, high = (trial, high) if reached(trial) else (low, trial)
        if low == high:
            break
        trial = (low + high) // 2
    return high
