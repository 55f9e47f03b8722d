"""The longest run of faded slots, at a cost that stops growing past the channel's memory.

With B(t) the probability of a run of n within the next t slots, B(t) is the mean of B(t - 1), plus the probability
that n faded slots come first, then a clear one, and no run after it.
"""

import bisect
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchfade.backward.nodes import Nodes
from torchfade.problem import Problem
from torchfade.support.tracking import track

_TOLERANCE = 1e-8


def slots_needed(problem: Problem, limits: Sequence[int]) -> int:
    """Return about how many slots are stepped before each further one adds the same hazard."""
    return min(problem.steps, 100 + 5 * max(limits) + round(16 * problem.channel.correlation_time.item()))


def repeats(powers: Sequence[int], slots: int, faded: int) -> bool:
    """Say whether it is cheaper to apply the kernel again and again than to raise it to the powers."""
    return slots * (sum(powers) + 4 * max(powers)) < faded * min(len(powers), 12) * (max(powers) + 1).bit_length() / 2


def _staying(nodes: Nodes, powers: Sequence[int], slots: int, plain: bool) -> Callable[[Tensor], Tensor]:
    """Return the map that carries row i of [rows, faded] through powers[i] faded slots. It takes fewer rows too."""
    masses = nodes.stationary[1]

    def repeated(rows: Tensor) -> Tensor:
        for turn in range(powers[len(rows) - 1] if len(rows) else 0):
            done = bisect.bisect_right(powers, turn)
            rows = torch.cat([rows[:done], rows[done:] @ nodes.kernel.T])
        return rows

    if repeats(powers, slots, len(masses)):
        return repeated
    if plain or len(powers) <= 12:
        matrices = torch.stack([torch.linalg.matrix_power(nodes.kernel, power) for power in powers])
        return lambda rows: (matrices[: len(rows)] @ rows[..., None])[..., 0]
    # The kernel is symmetric under the stationary law, so one decomposition serves every power.
    root = masses.clamp(min=1e-280).sqrt()
    values, vectors = torch.linalg.eigh(root[:, None] * nodes.kernel / root)
    shrunk = values ** torch.tensor(powers, device=values.device)[:, None]
    inward, outward = root[:, None] * vectors, vectors.T / root
    return lambda rows: ((rows @ inward) * shrunk[: len(rows)]) @ outward


def longest_ccdf(problem: Problem, limits: Sequence[int], nodes: Nodes) -> tuple[Tensor, Tensor]:
    """Return the probability [limits] of passing each of the rising limits, and the error of extending the window."""
    known, count, device = problem.starts_faded is not None, len(limits), problem.device
    # Only the stationary law averages out the rounding of a decomposition.
    plain = problem.needs_gradient or known
    staying, leak, lags = (
        _staying(nodes, limits, slots_needed(problem, limits), plain),
        nodes.leak(),
        torch.tensor(limits, device=device) + 1,
    )
    # For each of the latest slots: from a faded node, the probability of a clear slot and no run after it.
    endings = nodes.kernel.new_ones(max(limits) + 2, count, len(nodes.kernel))
    values, rows = nodes.kernel.new_zeros(count, nodes.size), torch.arange(count, device=device)
    slots, begun = problem.steps - known, 0
    # A start in the fade is the first slot of a run.
    opening = _staying(nodes, [limit - 1 for limit in limits], 1, plain) if problem.starts_faded else None
    block = max(limits) + 32 + round(problem.channel.correlation_time.item())
    check, marks = 2 * block, []
    for slot in track(range(1, slots + 1), "solving"):
        while begun < count and limits[begun] < slot:
            begun += 1
        gains = staying(endings[(slot - lags[:begun]) % len(endings), rows[:begun]])
        smooth = nodes.smooth(values[:begun]) + leak * values[:begun]
        ending = torch.nn.functional.pad(smooth[:, nodes.disk], (0, 0, 0, count - begun))
        endings[slot % len(endings)] = 1 - ending - (1 - values[:, nodes.disk]) @ nodes.kernel.T
        if slot in (check, slots):
            probability = nodes.first(values, torch.nn.functional.pad(gains, (0, 0, 0, count - begun)))
            if opening:
                probability = probability + opening(endings[(slot + 1 - lags) % len(endings), rows]) @ nodes.opening[1]
            if slot == slots:
                break
            marks.append((slot, (-probability.clamp(max=1 - 1e-12)).log1p()))
            if len(marks) > 2:
                extended, before = (_extended(*marks[place - 1], *marks[place], slots) for place in (-1, -2))
                if ((extended - before).abs() <= _TOLERANCE * extended).all():
                    return extended, (extended - before).abs().detach()
            check += math.ceil(max(block, slot / 5))
        moved = smooth + nodes.lift(gains)
        values = moved if begun == count else torch.cat([moved, values[begun:]])
    return probability, torch.zeros_like(probability)


def _extended(early: int, early_log: Tensor, late: int, late_log: Tensor, slots: int) -> Tensor:
    """Return P at `slots`, from log(1 - P) at two lengths."""
    return -(late_log + (late_log - early_log).clamp(max=0) * ((slots - late) / (late - early))).expm1()
