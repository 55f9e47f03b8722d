"""Whole paths, for those who want to see or use them."""

import itertools
from collections.abc import Iterator

import torch
from torch import Tensor

from torchfade import checks
from torchfade.channels.base import Channel
from torchfade.channels.ou import OUChannel
from torchfade.devices import require_memory
from torchfade.events import Problem
from torchfade.simulation.compiler import Compiler
from torchfade.simulation.dynamics import State, enter, power_of, prepare_steps, start_step
from torchfade.simulation.kernel import move_state
from torchfade.simulation.problem import check_euler, pose
from torchfade.simulation.random import Purpose, normal_pairs, path_counters

_BLOCK = 2**16


def _states(
    problem: Problem[OUChannel], paths: int, seed: int, compiler: Compiler, dtype: torch.dtype
) -> Iterator[State]:
    """Yield the state in each slot, with the noise that the estimators give the same paths."""
    channel, counters = problem.channel, path_counters(0, paths, problem.device)
    noise = [part.to(dtype) for part in normal_pairs(seed, Purpose.START, 0, channel.branches, counters)]
    blank = torch.zeros_like(noise[0])
    state = enter(move_state(start_step(channel, dtype), (blank, blank), noise), problem.dynamics)
    yield state
    each, step = len(state[0]), prepare_steps(problem, dtype)

    def noises() -> Iterator[tuple[Tensor, ...]]:
        # Few paths draw many moves at once, as each call costs the same up to a block.
        ahead = max(1, min(problem.moves, _BLOCK // (paths * each)))
        for first in itertools.count(0, ahead):
            pairs = normal_pairs(seed, Purpose.STEP, first * each, ahead * each, counters, compiler)
            for pair in zip(*(part.to(dtype).view(ahead, each, paths) for part in pairs), strict=True):
                yield from [pair] if len(state) == 2 else [pair[:1], pair[1:]]

    for move, drawn in zip(range(problem.moves), noises(), strict=False):
        state = move_state(step(move), state, drawn)
        if (move + 1) % problem.substeps == 0:
            yield state


def _prepare(problem: Problem, paths: int, compile: bool | str) -> Compiler:
    size = problem.steps * (40 * paths * problem.channel.branches + 500)
    require_memory(size, problem.device, "Storing these paths", "Lower paths or steps; fade_ccdf stores none.")
    compiler = Compiler(checks.compile_mode(compile), problem.device)
    compiler.plan(1e-8 * paths * problem.moves * problem.channel.branches)
    return compiler


def simulate(
    channel: Channel,
    window: float = 0.1,
    steps: int = 100,
    paths: int = 1000,
    dynamics: str = "iq",
    seed: int = 0,
    *,
    substeps: int = 1,
    device: str | torch.device = "cpu",
    compile: bool | str = "auto",
) -> Tensor:
    """Return the received power R at the times n window / steps, for n = 0 … steps - 1, as float64 [paths, steps].

    The result is differentiable in the channel's parameters. See `fade_ccdf` for the arguments.
    """
    problem, _, amplitude = pose(channel, window, steps, device=device, dynamics=dynamics, substeps=substeps)
    check_euler(problem)
    paths, seed = checks.whole("paths", paths, 1, checks.MAX_PATHS), checks.seed(seed)
    compiler = _prepare(problem, paths, compile)
    powers = [power_of(state) for state in _states(problem, paths, seed, compiler, torch.float64)]
    compiler.warn()
    return torch.stack(powers, dim=1) * amplitude**2
