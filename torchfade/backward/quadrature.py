"""The true, slot-sampled channel without sampling: choosing a rule, and judging its error."""

from collections.abc import Sequence

from torch import Tensor

from torchfade.backward.chain import chain_width
from torchfade.backward.planar import PlanarRule
from torchfade.backward.radial import RadialRule
from torchfade.backward.runs import RunRule
from torchfade.channels.ou import OUChannel
from torchfade.devices import fits
from torchfade.numerics import TINY
from torchfade.problem import Problem

MAX_WORK = 1.5e12  # Floating-point operations: a minute or two on a small CPU.
_FINENESS = (0.87, 1.0, 1.25, 1.6)
_TOLERANCE = 3e-5


def _rule(problem: Problem[OUChannel], limits: Sequence[int], fineness: float) -> RadialRule | PlanarRule | RunRule:
    if problem.is_run:
        return RunRule(problem, fineness)
    return (RadialRule if problem.channel.radial else PlanarRule)(problem, limits, fineness)


def quadrature_size(problem: Problem[OUChannel], limits: Sequence[int], fineness: float = 1.0) -> tuple[float, float]:
    """Return the floating-point operations and the bytes of one solve."""
    rule = _rule(problem, limits, fineness)
    size = float(rule.bytes)
    if isinstance(rule, RunRule):
        return rule.work, size
    if problem.needs_gradient:
        # Autograd keeps every slot.
        size += rule.slot_bytes * problem.steps * chain_width(limits, problem.kept, problem.steps)
    # The second term is the interpreter's time for a slot.
    return rule.work + 2e6 * problem.steps, size


def affordable(problem: Problem[OUChannel], limits: Sequence[int], fineness: float = 1.0) -> bool:
    work, size = quadrature_size(problem, limits, fineness)
    return work <= MAX_WORK and fits(size, problem.device)


def slot_ccdf(problem: Problem[OUChannel], limits: Sequence[int]) -> tuple[Tensor, Tensor]:
    """Return the probability of passing each limit and a bound on its error, each [limits].

    For a run, they are those of its first two limits.

    The rules converge faster than any power, so the change from a coarser one is mostly the coarser one's error.
    """
    previous = _rule(problem.detach(), limits, _FINENESS[0]).solve()
    for fineness, finer in zip(_FINENESS[1:], (*_FINENESS[2:], None), strict=True):
        probability = _rule(problem, limits, fineness).solve()
        current = probability.detach()
        error = (current - previous).abs()
        converged = (error <= _TOLERANCE * current + TINY).all()
        if converged or finer is None or not affordable(problem, limits, finer):
            break
        previous = current
    # The two errors can cross, so the bound never drops below what the finer rule is built to reach.
    floor = 5e-9 * (100 if problem.is_run else problem.steps + 100) * current
    if problem.is_run:
        # A fade's end is found by subtraction.
        floor = floor + 1e-14 * problem.steps * current[0]
    return probability.clamp(0, 1), (error + floor).clamp(min=TINY)
