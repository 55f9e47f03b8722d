"""What counts: the window, the threshold, and the counter of faded slots."""

import bisect
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import torch
from torch import Tensor

from torchfade.channels.base import Channel

ChannelT = TypeVar("ChannelT", bound=Channel, covariant=True)


def count_slot(count: Tensor, faded: Tensor, kept: Tensor | float, added: Tensor | float = 1) -> Tensor:
    """Return the count after one slot. A faded slot adds 1; a clear one keeps it (`kept` is 1) or resets it (0)."""
    return torch.where(faded, count + added, count * kept)


def count_until(count: Tensor, limit: Tensor, faded: Tensor, kept: Tensor | float, added: Tensor | float = 1) -> Tensor:
    """Like `count_slot`, but passing the limit is final."""
    return torch.where(count > limit, count, count_slot(count, faded, kept, added))


def slot_limit(duration: float, slot: float, steps: int) -> int:
    """Return the count that a fade must exceed to last longer than `duration`."""
    # A duration on a slot's edge must not fall below it by rounding.
    return math.floor(min(duration / slot + 1e-9, steps))


@dataclass(frozen=True)
class Problem(Generic[ChannelT]):
    """A channel and an event, in the units that every method works in: a power of 1 and slots of length 1."""

    channel: ChannelT
    steps: int
    threshold: Tensor
    statistic: str = "total"
    dynamics: str = "iq"
    substeps: int = 1
    starts_faded: bool | None = None  # None for a stationary start.

    @property
    def device(self) -> torch.device:
        return self.channel.device

    @property
    def kept(self) -> int:
        return int(self.statistic == "total")

    @property
    def moves(self) -> int:
        """The steps of the dynamics from the first slot to the last."""
        return (self.steps - 1) * self.substeps

    def detach(self) -> "Problem[ChannelT]":
        return replace(self, channel=self.channel.detach(), threshold=self.threshold.detach())

    def certainty(self, limit: int) -> float | None:
        """Return the probability that the count exceeds `limit` if the window and the start settle it."""
        if limit >= self.steps:
            return 0.0
        if self.starts_faded is None:
            return None
        if self.starts_faded:
            return 1.0 if limit == 0 else None
        return 0.0 if limit == self.steps - 1 else None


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
