"""Whole paths, for those who want to see or use them."""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from torchfade.channels.base import Channel
from torchfade.channels.gains import Gains
from torchfade.channels.ou import OUChannel
from torchfade.problem import Problem, pose
from torchfade.simulation.compiler import Compiler
from torchfade.simulation.dynamics import State, enter, euler_obstacle, power_of, prepare_steps, start_step
from torchfade.simulation.kernel import move_state
from torchfade.simulation.random import Purpose, Words, normal_pairs, path_counters
from torchfade.simulation.windows import FormWindow, WindowSource
from torchfade.support import checks
from torchfade.support.devices import CPU, keep_freed_memory, require_memory
from torchfade.support.slots import STEPS, WINDOW
from torchfade.support.torch_settings import full_precision
from torchfade.support.tracking import seconds_left, track, watched
from torchfade.support.warning import warn

_BLOCK = 2**17


class Packets(NamedTuple):
    """Both are [paths, steps]."""

    power: Tensor
    lost: Tensor


def _states(
    problem: Problem[OUChannel], counters: Words, seed: int, compiler: Compiler, dtype: torch.dtype
) -> Iterator[State]:
    """Yield the state in each slot, with the noise that the estimators give the same paths."""
    channel, paths = problem.channel, len(counters[0])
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

    for move, drawn in zip(watched(range(problem.moves)), noises(), strict=False):
        state = move_state(step(move), state, drawn)
        if (move + 1) % problem.substeps == 0:
            yield state


def path_blocks(
    problem: Problem, first: int, paths: int, seed: int, compiler: Compiler, dtype: torch.dtype, gains: bool
) -> Iterator[State]:
    """Yield blocks of paths: the signal's (I, Q), each [modes, times, paths], or else (R,), [steps, paths]."""
    source = None if problem.channel.markov_form() else WindowSource(problem, seed, compiler, dtype)
    block = source.block_paths() if source else max(1024, 2**24 // (problem.steps * problem.channel.branches))
    for start in track(range(first, first + paths, block), "paths"):
        size = min(block, first + paths - start)
        counters = path_counters(start, size, problem.device)
        if source:
            source.require_memory(size)
            white = source.white(counters)
            yield cast(FormWindow, source.windows[0]).signal(white) if gains else (source.power(white),)
        else:
            slots = _states(problem.markov(), counters, seed, compiler, dtype)
            state = tuple(torch.stack(component, dim=1) for component in zip(*slots, strict=True))
            yield state if gains else (problem.markov().channel.received(power_of(state)),)


def _checked_blocks(
    problem: Problem, first: Any, paths: Any, seed: Any, compile: Any, dtype: torch.dtype, gains: bool
) -> Iterator[State]:
    if reason := euler_obstacle(problem):
        raise ValueError(f"{reason}.")
    checks.whole("steps times substeps", problem.steps * problem.substeps, 1, checks.MAX_STEPPED)
    paths, first = checks.whole("paths", paths, 1, checks.MAX_PATHS), checks.whole("first_path", first, 0, 2**62)
    form = problem.channel.gaussian_form() if gains else None
    size = problem.steps * (
        32 * paths * (math.prod(form.layout.places) * len(form.reception.instants) if form else 1) + 1000
    )
    require_memory(size, problem.device, "Storing these paths", "Lower paths or steps; fade_ccdf stores none.")
    keep_freed_memory(problem.device)
    compiler = Compiler(checks.compile_mode(compile), problem.device)
    compiler.plan(min(1e-8 * paths * problem.moves * problem.channel.branches, seconds_left() / 2))
    seed = int(torch.randint(2**62, (), device=CPU)) if seed is None else checks.seed(seed)
    yield from path_blocks(problem, first, paths, seed, compiler, dtype, gains)
    warn(*compiler.notes)


@full_precision()
def simulate(
    channel: Channel,
    window: float = WINDOW,
    steps: int = STEPS,
    paths: int = 1000,
    dynamics: str = "iq",
    seed: int | None = 0,
    *,
    slot: float | None = None,
    substeps: int = 1,
    first_path: int = 0,
    device: str | torch.device = "cpu",
    compile: bool | str = "auto",
    snr_db: float | None = None,
    threshold_db: float | None = None,
) -> Any:
    """Return the received power R at the times n window / steps, for n = 0 … steps - 1, as float64 [paths, steps].

    With `snr_db` or `threshold_db` it returns `Packets`: that `power`, and which packets are `lost`. Under a loss
    rule, R holds each packet's luck: it is the threshold at which that packet is just lost. With shadowing, each path
    is one place: it has a shadowing of its own, which is constant along it.

    The paths are those numbered from `first_path` on. They are differentiable in the channel's parameters. Two
    calls with one `seed` share their noise; None takes a fresh one from PyTorch's generator. See `fade_ccdf` for
    the other arguments.
    """
    levels = {"snr_db": snr_db, "threshold_db": threshold_db}
    problem = pose(channel, window, steps, slot=slot, device=device, dynamics=dynamics, substeps=substeps, **levels)
    blocks = _checked_blocks(problem, first_path, paths, seed, compile, torch.float64, gains=False)
    power = torch.cat([each.T * problem.amplitude**2 for (each,) in blocks])
    if snr_db is None and threshold_db is None:
        return power
    return Packets(power, power < problem.level * problem.amplitude**2)


@full_precision()
def simulate_gain(
    channel: Channel,
    window: float = WINDOW,
    steps: int = STEPS,
    paths: int = 1000,
    seed: int | None = 0,
    *,
    slot: float | None = None,
    dtype: torch.dtype = torch.complex128,
    first_path: int = 0,
    device: str | torch.device = "cpu",
    compile: bool | str = "auto",
) -> Tensor:
    """Return the complex gain I + jQ of the paths that `simulate` gives for the same arguments.

    The shape is [paths, steps], or [paths, branches, steps] for several branches. For a `Link` over a band it is
    [paths, branches, subbands, steps], and with several transmit antennas [paths, branches, senders, subbands, steps].
    The gains are those at the start of each slot. torch.complex64 is faster.
    """
    if dtype not in (torch.complex64, torch.complex128):
        raise ValueError(f"dtype must be torch.complex64 or torch.complex128, not {dtype}.")
    problem = pose(channel, window, steps, slot=slot, device=device)
    form, gain, done = problem.channel.gaussian_form(), None, 0
    if not problem.channel.has_gain:
        raise ValueError("Duplicated links have no one complex gain. Use simulate, or give each link on its own.")
    for block in _checked_blocks(problem, first_path, paths, seed, compile, dtype.to_real(), gains=True):
        starts = tuple(part[:, :: len(form.reception.instants)].mT for part in block)
        placed = Gains(starts, form.layout).matrix()
        placed = placed.reshape(*form.layout.places, *starts[0].shape[1:]).movedim(3, 0)
        gain = placed.new_empty(int(paths), *placed.shape[1:]) if gain is None else gain
        gain[done : done + len(placed)] = placed if problem.amplitude == 1 else placed * problem.amplitude
        done += len(placed)
    assert gain is not None
    if form.layout.places[1] > 1:
        return gain
    return gain.squeeze(2) if form.layout.band is not None else gain.squeeze((2, 3)).squeeze(1)
