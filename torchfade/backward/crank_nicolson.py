"""The generator of the projected SDE in finite volumes, and Crank–Nicolson steps of its backward equation."""

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchfade.channels import projection
from torchfade.channels.ou import OUChannel
from torchfade.simulation.grid import EnvelopeGrid

_NEGLIGIBLE = 1e-150  # The square of anything less is subnormal, which is slow.


def jump_rates(channel: OUChannel, dynamics: str, grid: EnvelopeGrid, time: float) -> tuple[Tensor, Tensor]:
    """Return the rates [cells] from each cell to the one below and the one above. No flux leaves either end.

    In the envelope e the generator is (D / π)(π v')'. Differencing that form keeps every rate positive.
    """
    points = grid.points
    edges, centres, middles = points[::2], points[1::2], (points[1:] + points[:-1]) / 2
    at = torch.cat([middles[:1] * 1e-6, middles, centres])
    drift, square = projection.coefficients(channel, at**2, time, dynamics)
    diffusivity = square / (8 * at**2)
    # π is e**(dimension - 1) times a smooth factor. The power is integrated exactly, as it is singular in the log.
    local_dimension = drift / (2 * diffusivity)
    dimension = local_dimension[0].clamp(min=0.05)
    rises = ((local_dimension[1 : len(points)] - dimension) / middles * points.diff()).clamp(-25, 25)
    inner_ratio = edges[:-1] / edges[1:]
    per_mass = diffusivity[len(points) :] * dimension / (edges[1:] * (1 - inner_ratio**dimension))
    down = per_mass[1:] * inner_ratio[1:] ** (dimension - 1) * (-rises[2::2]).exp() / centres.diff()
    up = per_mass[:-1] * rises[1:-1:2].exp() / centres.diff()
    zero = down.new_zeros(1)
    return torch.cat([zero, down]), torch.cat([up, zero])


def tridiagonal(below: Tensor, diagonal: Tensor, above: Tensor) -> Tensor:
    """Return the sparse matrix [n, n] whose row i holds below[i], diagonal[i] and above[i]."""
    size = len(diagonal)
    rows = torch.arange(size, device=diagonal.device).repeat_interleave(3)
    columns = rows + torch.arange(-1, 2, device=diagonal.device).repeat(size)
    entries = torch.stack([below, diagonal, above], dim=1).flatten()[1:-1]
    index = torch.stack([rows, columns])[:, 1:-1]
    return torch.sparse_coo_tensor(
        index, entries, (size, size), device=diagonal.device, is_coalesced=True, check_invariants=False
    )


def solve_tridiagonal(matrix: Tensor, right: Tensor) -> Tensor:
    """Solve a system made by `tridiagonal` for right-hand sides [n, k], by parallel cyclic reduction.

    torch has no sparse solver on every CPU. With negative off-diagonals this one only ever adds to a positive
    right-hand side, so the smallest entries keep their relative accuracy.
    """
    below, diagonal, above = torch.nn.functional.pad(matrix.values(), (1, 1)).view(-1, 3).T[..., None]
    distance = 1
    while distance < len(right):
        # The rows that `roll` wraps around meet a factor of 0.
        lower, upper = -below / diagonal.roll(distance, 0), -above / diagonal.roll(-distance, 0)
        right = right + lower * right.roll(distance, 0) + upper * right.roll(-distance, 0)
        diagonal = diagonal + lower * above.roll(distance, 0) + upper * below.roll(-distance, 0)
        below, above = lower * below.roll(distance, 0), upper * above.roll(-distance, 0)
        distance *= 2
    return right / diagonal


def propagator(down: Tensor, up: Tensor, length: float) -> Tensor:
    """Return the matrix [cells, cells] that carries a value back by the time `length`.

    It is 2**k Crank–Nicolson sub-steps, short enough that the explicit half has no negative entry. One sub-step is
    solved and then squared k times, so a stiff problem costs hardly more than a mild one.
    """
    leaving = down + up
    doublings = max(2, math.ceil(math.log2(max(1.0, leaving.max().item() * length))))
    half = length / 2**doublings / 2
    explicit = tridiagonal(half * down, 1 - half * leaving, half * up)
    implicit = tridiagonal(-half * down, 1 + half * leaving, -half * up)
    identity = torch.eye(len(down), dtype=down.dtype, device=down.device)
    matrix = solve_tridiagonal(implicit, torch.sparse.mm(explicit, identity))
    for _ in range(doublings):
        matrix = torch.nn.functional.threshold(matrix, _NEGLIGIBLE, 0.0)
        matrix = matrix @ matrix
        # Squaring doubles any rounding error in the row sums.
        matrix /= matrix.sum(1, keepdim=True)
    return matrix


def propagators(
    channel: OUChannel, rates: Callable[[float], tuple[Tensor, Tensor]], length: float, first: float, ageing: float
) -> Callable[[int], Tensor]:
    """Return a function from n to the propagator over the n-th interval of `length` after the time `first`.

    The coefficients change ever more slowly after a point start, so intervals whose times differ by less than the
    fraction `ageing` share a matrix.
    """
    varying = projection.is_time_dependent(channel)

    @functools.cache
    def of_era(era: int) -> Tensor:
        lowest, highest = (math.ceil(math.expm1(ageing * e) / ageing - 1e-9) for e in (era, era + 1))
        return propagator(*rates(first + length * (lowest + highest) / 2), length)

    return lambda n: of_era(math.floor(math.log1p(ageing * n) / ageing + 1e-12) if varying else 0)
