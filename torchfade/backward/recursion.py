"""The backward recursion over slots, for any one-dimensional set of nodes."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchfade.backward.chain import CountChain
from torchfade.support.tracking import track


def final_values(chain: CountChain, nodes: int, device: torch.device) -> Tensor:
    """Return the value [states, nodes] after the last slot: 1 where the limit has been passed."""
    values = torch.zeros(len(chain), nodes, dtype=torch.float64, device=device)
    values[0] = 1
    return values


def before_count(values: Tensor, chain: CountChain, states: slice | Tensor, inside: int) -> Tensor:
    """Return the value of `states` just before a slot is counted. The first `inside` nodes are faded."""
    faded = values[:, :inside].index_select(0, chain.after_faded[states])
    return torch.cat([faded, values[:, inside:].index_select(0, chain.after_clear[states])], dim=1)


def _carry_runs(values: Tensor, chain: CountChain, states: slice, inside: int, matrix: Tensor) -> None:
    """Go one slot back for a counter that resets. Outside the fade it is 0, so only those few states are kept there."""
    faded = values[:, :inside].index_select(0, chain.after_faded[states])
    by_clear = values[:, inside:].index_select(0, chain.resting) @ matrix[:, inside:].T
    reset = by_clear[:, :inside].contiguous().index_select(0, chain.rest_of[states])
    values[states, :inside] = reset.addmm_(faded, matrix[:inside, :inside].T)
    undecided = (states.start <= chain.resting) & (chain.resting < states.stop)
    live = chain.resting[undecided]
    values[live, inside:] = faded[live - states.start] @ matrix[inside:, :inside].T + by_clear[undecided, inside:]


def carry_back(
    chain: CountChain,
    steps: int,
    inside: int,
    transition: Callable[[int], Tensor],
    nodes: int,
    history: list[Tensor] | None = None,
) -> Tensor:
    """Return the probability [limits, nodes] of passing each limit, given the node in the first slot.

    `transition(n)` [nodes, nodes] leads from slot n to slot n + 1. `history` receives the values after each slot,
    last slot first.
    """
    values = final_values(chain, nodes, chain.entry.device)
    for slot in track(range(steps - 2, -1, -1), "solving"):
        if history is not None:
            history.append(values.clone())
        states = chain.undecided(slot + 1, steps - 1 - slot)
        if chain.resets and history is None:
            _carry_runs(values, chain, states, inside, transition(slot))
        else:
            values[states] = before_count(values, chain, states, inside) @ transition(slot).T
    if history is not None:
        history.append(values)
    return before_count(values, chain, chain.entry, inside)
