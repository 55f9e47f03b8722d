"""The true, slot-sampled channel without sampling: choosing a rule, and judging its error."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchfade.backward.planar import PlanarRule
from torchfade.backward.radial import RadialRule
from torchfade.channels.ou import OUChannel
from torchfade.devices import fits
from torchfade.events import Problem, chain_width
from torchfade.numerics import TINY

MAX_WORK = 1.5e12  # Floating-point operations: a minute or two on a small CPU.
_FINENESS = (0.87, 1.0, 1.25, 1.6)
_TOLERANCE = 3e-5


def _rule(problem: Problem[OUChannel], limits: Sequence[int], fineness: float) -> RadialRule | PlanarRule:
    return (RadialRule if problem.channel.radial else PlanarRule)(problem, limits, fineness)


def quadrature_work(problem: Problem[OUChannel], limits: Sequence[int], fineness: float = 1.0) -> float:
    """Return the floating-point operations of one solve, or infinity if it does not fit in memory."""
    rule = _rule(problem, limits, fineness)
    size = float(rule.bytes)
    if torch.is_grad_enabled() and (problem.channel.requires_grad or problem.threshold.requires_grad):
        # Autograd keeps every slot.
        size += rule.slot_bytes * problem.steps * chain_width(limits, problem.kept, problem.steps)
    # The second term is the interpreter's time for a slot.
    return rule.work + 2e6 * problem.steps if fits(size, problem.device) else float("inf")


def slot_ccdf(problem: Problem[OUChannel], limits: Sequence[int]) -> tuple[Tensor, Tensor]:
    """Return the probability of passing each limit and a bound on its error, each [limits].

    The rules converge faster than any power, so the change from a coarser one is mostly the coarser one's error.
    """
    previous = _rule(problem.detach(), limits, _FINENESS[0]).solve()
    for fineness, finer in zip(_FINENESS[1:], (*_FINENESS[2:], None), strict=True):
        probability = _rule(problem, limits, fineness).solve()
        current = probability.detach()
        error = (current - previous).abs()
        converged = (error <= _TOLERANCE * current + TINY).all()
        if converged or finer is None or quadrature_work(problem, limits, finer) > MAX_WORK:
            break
        previous = current
    # The two errors can cross, so the bound never drops below what the finer rule is built to reach.
    floor = 5e-9 * (problem.steps + 100) * current
    return probability.clamp(0, 1), (error + floor).clamp(min=TINY)
