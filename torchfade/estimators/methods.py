"""Which method serves which problem."""

from collections.abc import Sequence

import torch

from torchfade.backward.guide import GuideSolver
from torchfade.backward.quadrature import MAX_WORK, quadrature_work
from torchfade.channels.doppler import DopplerChannel
from torchfade.channels.projection import is_linear
from torchfade.devices import fits
from torchfade.events import Problem

# About what importance sampling costs for one duration, in the operations that quadrature does in that time.
_SAMPLING_WORK_A_SLOT = 5e8


def needs_gradient(problem: Problem) -> bool:
    return torch.is_grad_enabled() and (problem.channel.requires_grad or problem.threshold.requires_grad)


def check_precision(problem: Problem) -> None:
    """Refuse a fade so narrow that rounding in float32 would bias where sampled paths land."""
    if problem.threshold < 10**-4.5:
        raise ValueError("threshold is over 90 dB down, too deep for float32 paths. Use method=quadrature or raise it.")


def obstacle(method: str, problem: Problem, limits: Sequence[int]) -> str | None:
    """Return why a method cannot serve the problem, or None if it can."""
    channel = problem.channel
    if method in ("quadrature", "splitting") and problem.dynamics != "iq":
        return "serves dynamics=iq only"
    if isinstance(channel, DopplerChannel):
        served = method in ("mc", "splitting") or (method == "quadrature" and channel.constant)
        return None if served else "needs a Markov gain, which a Doppler channel lacks"
    if method == "kbe":
        if problem.statistic != "total":
            return "serves statistic=total only"
        if channel.branches > 1 and not is_linear(channel.detach(), problem.dynamics):
            return "takes several branches for Rayleigh only"
    if method == "quadrature":
        if channel.branches > 1 and not channel.radial:
            return "takes several branches for Rayleigh only"
        if limits and quadrature_work(problem, limits) > MAX_WORK:
            return "would need too fine a grid for this channel, threshold and number of steps"
    return None


def _cheapest(problem: Problem, limits: Sequence[int]) -> str:
    exact = not obstacle("quadrature", problem, limits)
    if isinstance(problem.channel, DopplerChannel):
        return "quadrature" if exact else "splitting"
    affordable = _SAMPLING_WORK_A_SLOT * problem.steps * min(len(limits), 20)
    if exact and (not limits or needs_gradient(problem) or quadrature_work(problem, limits) <= affordable):
        return "quadrature"
    solver = GuideSolver(problem.detach())
    if all(fits(solver.table_bytes(limit), problem.device) for limit in limits):
        return "is"
    return "quadrature" if exact else "mc"


def resolve_method(method: str, problem: Problem, limits: Sequence[int]) -> str:
    """Return the method to run: the cheapest right one for "auto". Refuse one that cannot serve the problem."""
    if method == "auto":
        return _cheapest(problem, limits)
    if reason := obstacle(method, problem, limits):
        raise ValueError(f"method={method} {reason}. Use method={_cheapest(problem, limits)}.")
    return method


def projection_note(problem: Problem, method: str) -> str | None:
    """Return a line that says what a projected value is of, or None for the true channel."""
    exact = problem.channel.family == "rayleigh"
    if method == "kbe":
        drift = " with the affine drift" if problem.dynamics == "affine" else ""
        verdict = "exact for Rayleigh" if exact else f"not exact for a {problem.channel.family.title()} channel"
        return f"The value is the projected SDE's{drift}, in continuous time; the projection is {verdict}."
    if problem.dynamics == "iq":
        return None
    if exact:
        return "The value is the Euler chain's, which nears the true channel as substeps grows. dynamics=iq is exact."
    return (
        f"dynamics={problem.dynamics} is not exact for a {problem.channel.family.title()} channel: its tail can be off "
        "many times over. dynamics=iq gives the true channel."
    )
