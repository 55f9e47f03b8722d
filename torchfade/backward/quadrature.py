"""The true, slot-sampled channel without sampling: choosing a rule and a recursion, and judging their error."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchfade.backward.chain import chain_size, chain_width
from torchfade.backward.longest import longest_ccdf, repeats, slots_needed
from torchfade.backward.planar import PlanarRule
from torchfade.backward.radial import RadialRule
from torchfade.backward.runs import RunRule
from torchfade.backward.totals import by_recursion, by_transform, degree
from torchfade.channels.ou import OUChannel
from torchfade.problem import Problem
from torchfade.support.devices import fits
from torchfade.support.numerics import TINY

MAX_WORK = 1.5e12  # Floating-point operations: a minute or two on a small CPU.
_SLOT_WORK = 2e6  # The interpreter's time for a slot.
_FINENESS = (0.87, 1.0, 1.25, 1.6)
_TOLERANCE = 3e-5
_LONG = 1000
_LUMPY = 1e-3  # The transform's own relative error past which the slots are stepped, if that is affordable.


class Size(NamedTuple):
    """The floating-point operations and the bytes of one solve, and whether it goes by the transform."""

    work: float
    bytes: float
    transforms: bool = False


def _rule(problem: Problem[OUChannel], fineness: float) -> RadialRule | PlanarRule:
    return (RadialRule if problem.channel.radial else PlanarRule)(problem, fineness)


def quadrature_size(
    problem: Problem[OUChannel], limits: Sequence[int], fineness: float = 1.0, stepwise: bool = False
) -> Size:
    if problem.is_run:
        run = RunRule(problem, fineness)
        return Size(run.work, run.bytes)
    rule, count, top = _rule(problem, fineness), len(limits), max(limits)
    if problem.kept:
        slots, width = problem.steps, chain_width(limits, 1, problem.steps)
        work, size = 0.0, 8.0 * rule.size * (chain_size(limits, 1) + 6 * min(top + 1, 2 * width))
    else:
        slots, matrices = slots_needed(problem, limits), min(count, 12 if problem.starts_faded is None else count)
        width = count - sum(limits) / slots
        work = 2.0 * rule.faded**3 * matrices * (top + 1).bit_length()
        if repeats(limits, slots, rule.faded):
            work, matrices = 2.0 * rule.faded**2 * slots * (sum(limits) + 4 * top), 0
        size = 8.0 * (6 * count * rule.size + rule.faded * (count * (top + 2) + 3 * matrices * rule.faded))
    if problem.needs_gradient:
        # Autograd keeps every slot.
        size += 40 * rule.size * slots * width
    # A single function is held up by memory, not by arithmetic.
    stepped = Size(work + slots * (_SLOT_WORK + (width + 4) * rule.step_work), rule.bytes + size)
    if stepwise or not problem.kept or problem.steps < _LONG or problem.needs_gradient:
        return stepped
    turns, points = 1.5 * degree(problem), 60 + 45 * count
    work = points * (turns * (3 * rule.step_work + _SLOT_WORK / 5) + 150 * turns**3)
    return min(stepped, Size(work, rule.bytes + 200 * (20 + 2 * count) * (rule.size + turns**2), transforms=True))


def affordable(
    problem: Problem[OUChannel], limits: Sequence[int], fineness: float = 1.0, stepwise: bool = False
) -> bool:
    size = quadrature_size(problem, limits, fineness, stepwise)
    return size.work <= MAX_WORK and fits(size.bytes, problem.device)


def _solve(
    problem: Problem[OUChannel], limits: Sequence[int], fineness: float, transforms: bool
) -> tuple[Tensor, Tensor]:
    """Return the probabilities, and the errors that a finer rule would not show."""
    if problem.is_run:
        probability = RunRule(problem, fineness).solve()
        # A fade's end is found by subtraction.
        return probability, (5e-7 * probability + 1e-14 * problem.steps * probability[0]).detach()
    nodes = _rule(problem, fineness).nodes()
    if transforms:
        probability, error = by_transform(problem, limits, nodes, fineness)
        return probability, error + (1e-6 + 2e-14 * problem.steps) * probability.abs()
    if problem.kept:
        probability, error, slots = (
            by_recursion(problem, limits, nodes),
            torch.zeros((), device=problem.device),
            problem.steps,
        )
    else:
        (probability, error), slots = longest_ccdf(problem, limits, nodes), min(problem.steps, 1000)
    return probability, error + 5e-9 * (slots + 100) * probability.detach().abs()


def slot_ccdf(problem: Problem[OUChannel], limits: Sequence[int]) -> tuple[Tensor, Tensor]:
    """Return the probability of passing each limit and a bound on its error, each [limits].

    For a run, they are those of its first two limits. The rules converge faster than any power, so the change from a
    coarser one is mostly the coarser one's error.
    """
    transforms = quadrature_size(problem, limits).transforms
    # The transform suits a window of many fades. With a few long ones the count is too lumpy for it.
    spare = transforms and affordable(problem, limits, stepwise=True)
    try:
        previous, floor = _solve(problem.detach(), limits, _FINENESS[0], transforms)
        unsettled = spare and bool((floor > _LUMPY * previous).any())
    except ValueError:
        if not (unsettled := spare):
            raise
    if unsettled:
        transforms, (previous, _) = False, _solve(problem.detach(), limits, _FINENESS[0], False)
    for fineness, finer in zip(_FINENESS[1:], (*_FINENESS[2:], None), strict=True):
        probability, floor = _solve(problem, limits, fineness, transforms)
        current = probability.detach()
        error = (current - previous).abs()
        converged = (error <= _TOLERANCE * current + floor + TINY).all()
        if converged or finer is None or not affordable(problem, limits, finer, stepwise=not transforms):
            break
        previous = current
    # The two errors can cross, so the bound never drops below what the finer rule is built to reach.
    return probability.clamp(0, 1), (error + floor).clamp(min=TINY)
