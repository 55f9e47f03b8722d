"""The total count of faded slots: slot by slot, or for a long window by inverting its transform."""

import contextlib
import functools
import math
from collections.abc import Sequence

import numpy as np
import scipy
import torch
from torch import Tensor

from torchfade.backward.chain import CountChain
from torchfade.backward.nodes import Nodes
from torchfade.backward.reduced import ReducedTransform, powered
from torchfade.problem import Problem
from torchfade.support.numerics import doubles
from torchfade.support.tracking import track, watched

_TERMS, _MOST_TERMS = 12, 300
_SETTLED = 1e-6
_LONG_MEMORY, _FEW_NODES = 8, 1500  # Where the transform is reduced. It then affords ten times the terms.
_MOST_DEGREE = 700


def by_recursion(problem: Problem, limits: Sequence[int], nodes: Nodes) -> Tensor:
    """Return the probability [limits] of passing each limit."""
    chain, known = CountChain(limits, 1, problem.device), problem.starts_faded is not None
    values = nodes.kernel.new_zeros(len(chain), nodes.size)
    values[0] = 1

    def gains(states: slice | Tensor) -> Tensor:
        return values[chain.after_faded[states], nodes.disk] - values[states, nodes.disk]

    for slot in track(range(problem.steps - 2, known - 1, -1), "solving"):
        states = chain.undecided(slot + 1, problem.steps - 1 - slot)
        # Autograd needs the old values as they were.
        clear = values[states].clone() if problem.needs_gradient else values[states]
        values[states] = nodes.smooth(clear) + nodes.lift(gains(states))
    entry = chain.after_faded[chain.entry] if problem.starts_faded else chain.entry
    return nodes.first(values[entry], gains(entry))


def degree(problem: Problem) -> int:
    """Return about how many steps of Lanczos's method a window takes."""
    memory = min(problem.channel.correlation_time.item(), problem.steps / 5)
    return min(_MOST_DEGREE // 2, problem.steps, 12 + round(4.5 * math.sqrt(memory)))


class _Transform:
    """log E[exp(s count)] for complex s.

    A slot's map is symmetric under the stationary law weighted by exp(s) in the fade. So Lanczos's recurrence reduces
    it to a small tridiagonal matrix, whose power stands for the whole window.
    """

    def __init__(self, problem: Problem, nodes: Nodes) -> None:
        self.problem, self.nodes, self.leak = problem, nodes, nodes.leak()
        self.known = problem.starts_faded is not None

    def _mean(self, masses: tuple[Tensor, Tensor], values: Tensor, excess: Tensor) -> Tensor:
        return values @ masses[0].to(values.dtype) + excess * (values[:, self.nodes.disk] @ masses[1].to(values.dtype))

    def _step(self, values: Tensor, excess: Tensor) -> Tensor:
        gains = excess[:, None] * values[:, self.nodes.disk]
        moved = self.nodes.smooth(torch.cat([values.real, values.imag]))
        moved += self.nodes.lift(torch.cat([gains.real, gains.imag]))
        return torch.complex(*moved.chunk(2)).addcmul_(values, self.leak)

    def _log_mean(self, diagonal: Tensor, beside: Tensor, firsts: Tensor) -> Tensor:
        """Return the transform [points] from the recurrence's coefficients, each [points, degree]."""
        off = beside[:, 1:]
        matrix = torch.diag_embed(diagonal) + torch.diag_embed(off, 1) + torch.diag_embed(off, -1)
        vector = torch.zeros_like(diagonal)[..., None]
        vector[:, 0] = 1
        vector, logs = powered(matrix, vector, self.problem.steps - 1 - self.known)
        logs = logs + beside[:, 0].log()
        return logs + ((firsts * vector[..., 0]).sum(1) if self.known else firsts[:, 0] * vector[:, 0, 0]).log()

    def __call__(self, s: Tensor, scale: float | None = None, tolerance: float = 3e-8) -> Tensor:
        """`scale` is the log of the size against which errors count; by default each value's own."""
        nodes, excess, check = self.nodes, s.expm1(), degree(self.problem)
        diagonal, beside, firsts = s.new_zeros(3, len(s), _MOST_DEGREE)
        values, previous = s.new_ones(len(s), nodes.size), s.new_zeros(())
        found, open_points = torch.full_like(s, math.nan), torch.arange(len(s), device=s.device)
        for turn in track(range(_MOST_DEGREE), "solving"):
            beside[:, turn] = self._mean(nodes.stationary, values * values, excess).sqrt() + 1e-150
            values = values / beside[:, turn, None]
            firsts[:, turn] = self._mean(nodes.opening, values, excess)
            moved = self._step(values, excess) - beside[:, turn, None] * previous
            diagonal[:, turn] = self._mean(nodes.stationary, moved * values, excess)
            values, previous = moved - diagonal[:, turn, None] * values, values
            if turn == check:
                # A stray root can spoil one degree, so a point is settled when two in a row agree.
                new = self._log_mean(*(part[open_points, : turn + 1] for part in (diagonal, beside, firsts)))
                against = new.real if scale is None else scale
                change = ((new - against).exp() - (found[open_points] - against).exp()).abs()
                found[open_points] = new
                open_points = open_points[~(change < max(tolerance, 2e-14 * self.problem.steps)) | ~new.isfinite()]
                if not len(open_points):
                    return found + s * bool(self.problem.starts_faded)
                check += 4 + turn // 8
        raise ValueError("The transform of this window's count did not settle. Lengthen slot, or shorten the window.")


def _saddles(
    transform: _Transform, reduced: ReducedTransform | None, limits: Sequence[int]
) -> list[tuple[float, float, float]]:
    """Return for each limit a real s near its saddle point, the count's deviation there, and log E[exp(s count)]."""
    problem, targets = transform.problem, np.array(limits) + 0.5
    outage = transform.nodes.stationary[1].sum().item()
    least = 0.3 / math.sqrt(
        1 + problem.steps * outage * min(problem.channel.correlation_time.item() + 1, problem.steps)
    )
    known = {0.0: 0.0}
    asked = np.geomspace(least, 30, 10)
    asked = np.concatenate([-asked[:7], asked])
    for _ in range(8):
        points = doubles(asked, problem.device)
        logs = (reduced.at_reals(points) if reduced else transform(points + 0j, tolerance=1e-4).real).tolist()
        known.update(zip(asked.tolist(), logs, strict=True))
        s, logs = np.array(sorted(known.items())).T
        # The bound that each s gives; the nearer to the saddle, the less cancels in the integral.
        with np.errstate(divide="ignore"):
            bounds = logs - targets[:, None] * s - np.log(abs(2 * np.sinh(s / 2)))
        mean = np.interp(0, (s[1:] + s[:-1]) / 2, np.diff(logs) / np.diff(s))
        bounds[(targets[:, None] > mean) != (s > 0)] = np.inf
        best = bounds.argmin(1).clip(1, len(s) - 2)
        rows = np.arange(len(targets))
        lows = bounds[rows, best]
        rough = [
            (s[i] + s[i + side]) / 2
            for side in (-1, 1)
            for i, lowest, rise in zip(best, lows, bounds[rows, best + side] - lows, strict=True)
            if rise > 4 and s[i] and s[i + side] and lowest > (-750 if s[i] > 0 else -30)
        ]
        asked = np.unique(rough)
        if not len(asked):
            break
    bends = 2 * np.diff(np.diff(logs) / np.diff(s)) / (s[2:] - s[:-2])
    return [(s[i] or s[i + 1], math.sqrt(max(bends[i - 1], 1.0)), logs[i] if s[i] else logs[i + 1]) for i in best]


def _summed(terms: np.ndarray) -> tuple[float, float]:
    """Return the sum of a series of which these terms are the first, and a bound on its error.

    With few fades in a window the terms hardly shrink. They turn, though, so a sum that fades them out settles.
    """
    places = np.arange(len(terms)) / len(terms)
    *earlier, total = (terms.real @ scipy.special.erfc(8 * (places / end - 0.55)) / 2 for end in (0.75, 0.87, 1.0))
    faded_out = total, max(abs(each - total) for each in earlier)
    return min((terms.real.sum(), 10 * abs(terms[-2:]).max() * len(terms)), faded_out, key=lambda each: each[1])


def by_transform(problem: Problem, limits: Sequence[int], nodes: Nodes, fineness: float) -> tuple[Tensor, Tensor]:
    """Return the probability [limits] of passing each limit, and a bound on what the integral leaves out.

    It is the integral of E[exp(s count)] exp(-s limit) / (exp(s) - 1) / 2π up a vertical line near the saddle point.
    """
    transform = _Transform(problem, nodes)
    reducible = nodes.matrix is not None and nodes.size <= _FEW_NODES and not transform.known
    # A rarer fade would be lost in the rounding of the reduction.
    reducible &= nodes.stationary[1].sum().item() > 1e-15
    if reducible and problem.channel.correlation_time <= _LONG_MEMORY:
        with contextlib.suppress(ValueError):
            return _inverted(transform, limits, fineness, reduces=False)
    return _inverted(transform, limits, fineness, reducible)


def _inverted(transform: _Transform, limits: Sequence[int], fineness: float, reduces: bool) -> tuple[Tensor, Tensor]:
    problem, nodes, found = transform.problem, transform.nodes, []
    reduced = ReducedTransform(nodes, problem.steps) if reduces else None
    for limit, (real, spread, height) in zip(limits, _saddles(transform, reduced, limits), strict=True):
        if reduced and real > 0:
            # Few long fades put the saddle next to a pole, where counts a period away would hardly be damped.
            real = max(0.6 * real, real - 4 / (limit + 1))
            height = reduced.at_reals(doubles([real], problem.device)).item()
        bound = height - real * (limit + 0.5)
        if bound < (-700 if real > 0 else -25):
            found.append((float(real < 0), 0.0))
            continue
        # The trapezoid rule adds in the counts that lie a period away.
        period = 2 * math.ceil(fineness * (6 * spread + 12 / abs(real))) + 1
        line = (
            reduced.along(real, 2 * math.pi / period, fineness)
            if reduced
            else functools.partial(transform, scale=height)
        )
        terms, every = np.zeros(0), period // 2 + 1
        for _ in watched(range(_MOST_TERMS)):
            end = min(every, len(terms) + max(_TERMS, reduces * len(terms) // 4))
            turns = torch.arange(len(terms), end, dtype=torch.float64, device=problem.device)
            s = real + 2j * math.pi / period * turns
            new = (line(s) - s * limit - bound).exp() / s.expm1() * (1 + turns.sign()) / period
            terms = np.append(terms, new.cpu().numpy())
            total, rest = (terms.real.sum(), 0.0) if end == every else _summed(terms)
            enough = _SETTLED * max(abs(total), math.exp(min(700, -bound)) * (real < 0))
            if rest <= enough or end >= _MOST_TERMS * (10 if reduces else 1):
                break
        rest += reduces * 2e-15 * problem.steps * abs(terms).sum()
        found.append((total * math.exp(bound) + (real < 0), rest * math.exp(bound)))
    probability, error = doubles(found, problem.device).T
    return probability, error
