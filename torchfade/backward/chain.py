"""The counter of faded slots as a table of states."""

import bisect
from collections.abc import Sequence

import torch
from torch import Tensor

from torchfade.problem import count_until


class CountChain:
    """The counter as a table of states, for recursions that run backward in time.

    States are ordered by their need, the faded slots still to come before the limit is passed. State 0 has passed it.
    `entry[i]` is the state before the first slot for `limits[i]`.
    """

    def __init__(self, limits: Sequence[int], kept: int, device: torch.device) -> None:
        asked = torch.tensor(limits, device=device)
        # A count that is never reset needs one chain: a lower limit is a head start on the highest.
        tops = asked.max()[None] if kept else asked.unique()
        needs = torch.arange(1, max(limits) + 2, device=device)
        exists = needs[:, None] <= tops + 1
        numbers = exists.flatten().cumsum(0).view_as(exists)
        numbers = torch.cat([torch.zeros_like(numbers[:1]), numbers])
        rows, chain = exists.nonzero().T
        limit = tops[chain]

        def following(faded: bool) -> Tensor:
            count = count_until(limit - rows, limit, torch.tensor(faded, device=device), kept)
            return torch.cat([numbers[0, :1], numbers[limit + 1 - count, chain]])

        self.after_faded, self.after_clear = following(True), following(False)
        # The states that a clear slot leads to (one a limit, if it resets the count), and which each state leads to.
        self.resting, self.rest_of = self.after_clear.unique(return_inverse=True)
        self.entry = numbers[asked + 1, torch.searchsorted(tops, asked)]
        self._needs = [0, *(rows + 1).tolist()]
        self._lowest = min(limits)
        self.resets = not kept

    def __len__(self) -> int:
        return len(self._needs)

    def undecided(self, done: int, remaining: int) -> slice:
        """Return the states that can be reached in `done` slots and can still pass in `remaining` more."""
        first = bisect.bisect_left(self._needs, max(1, self._lowest + 1 - done))
        return slice(first, max(first, bisect.bisect_right(self._needs, remaining)))


def chain_size(limits: Sequence[int], kept: int) -> int:
    """Return the length of a `CountChain` without building it."""
    return 1 + (max(limits) + 1 if kept else sum(limit + 1 for limit in set(limits)))


def chain_width(limits: Sequence[int], kept: int, steps: int) -> float:
    """Return about how many states of a `CountChain` are undecided in an average slot."""
    if not kept:
        return sum((limit + 1) * (1 - limit / (2 * steps)) for limit in set(limits))
    high, low = max(limits) + 1, min(limits)
    return high * (1 - high / (2 * steps)) - low**2 / (2 * steps) + 1
