"""Blocks of paths, run from the first slot to the last without storing them."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchfade.channels.ou import OUChannel
from torchfade.problem import Problem
from torchfade.simulation import kernel, proposal
from torchfade.simulation.compiler import Compiler
from torchfade.simulation.dynamics import State, across, enter, land, own_noise, prepare_steps, start_step
from torchfade.simulation.random import Draw, Kept, Noise, Purpose, Words, draw_keys, path_counters
from torchfade.simulation.resampling import resample_chosen, resample_masked, survey
from torchfade.support.devices import free_bytes, require_memory
from torchfade.support.tracking import track

KEPT_BYTES = 150e6


def block_paths(device: torch.device, branches: int, compiled: bool, steered: bool, paths: int) -> int:
    """Return how many paths to step together: what fits a CPU's cache, or on a GPU the job's own `paths`."""
    if device.type == "cuda":
        # A compiled block is padded, and each size compiles once, so sizes are powers of two.
        return min(2**23 // branches, free_bytes(device) // 4096 // branches, 1 << max(12, (paths - 1).bit_length()))
    # Smaller blocks would spend more time in Python than they save in the cache.
    return (2**17 if steered else 2**19 if compiled else 2**18) // branches


def path_seconds(problem: Problem) -> float:
    """Return the time of one plain path, stepped eagerly on a small CPU."""
    return 2e-8 * problem.moves * (problem.channel.branches if problem.dynamics == "iq" else 1)


@dataclass(frozen=True)
class Guide:
    """What steers importance sampling towards one limit.

    `rows[m]` holds the value function after m moves. A stationary start is aimed into the fade, or tilted by one
    of `start_shrinks` [tilts, 2], with `start_chances` [1 + tilts]. `log_probability` is the guide's own rough answer.
    `aims` is whether some later steps are aimed into the fade.
    """

    rows: list[kernel.GuideRow]
    start_chances: Tensor
    start_shrinks: Tensor
    log_probability: float
    aims: bool


class Walker:
    """Runs blocks of paths of one problem, in float32."""

    layout = "steps"

    def __init__(
        self, problem: Problem[OUChannel], seed: int, compiler: Compiler, paths: int, reruns: bool = False
    ) -> None:
        """`paths` is about how many will be run. `reruns` keeps the first paths' noise, for several limits."""
        self._kept: dict[tuple[Purpose, int, int], Kept] | None = {} if reruns else None
        self.problem, self.seed, self.compiler, self.paths = problem, seed, compiler, paths
        self.step, self.first = prepare_steps(problem, torch.float32), start_step(problem.channel, torch.float32)
        level = problem.threshold.item() ** 2
        self.between, self.at_slot = (
            torch.tensor(rule, dtype=torch.float32, device=problem.device)
            for rule in ([level, 1, 0], [level, problem.kept, 1])
        )
        self.first_rule = self.at_slot.clone()
        if problem.channel.start is not None:
            # A start on the threshold must be judged as the other methods judge it, not in float32.
            self.first_rule[0] = torch.inf if problem.starts_faded else 0
        self.per_step = problem.channel.branches if problem.dynamics == "iq" else 1
        require_memory(
            60 * problem.moves * self.per_step, problem.device, "The random keys", "Lower steps or branches."
        )
        self.keys = self._keys(Purpose.STEP, problem.moves, self.per_step)
        self.path_seconds = path_seconds(problem)

    def block_paths(self, steered: bool = False) -> int:
        return block_paths(
            self.problem.device, self.problem.channel.branches, self.compiler.active, steered, self.paths
        )

    def _counters(self, first: int, size: int, steered: bool) -> Words:
        # A kernel compiled for one size of block builds in half the time, and serves any number of paths.
        padded = max(size, self.block_paths(steered) >> self.compiler.halvings) if self.compiler.active else size
        return path_counters(first, padded, self.problem.device)

    def _keys(self, purpose: Purpose, draws: int, each: int) -> Tensor:
        return draw_keys(self.seed, purpose, draws * each, self.problem.device).view(draws, each, 2)

    def _noise(self, purpose: Purpose, move: int, key: Tensor, counters: Words, first: int) -> Noise:
        draw, size = Draw(key.clone(), counters), len(counters[0])
        if self._kept is None or first or self.compiler.active or 12 * size * self.keys[..., 0].numel() > KEPT_BYTES:
            return draw
        return self._kept.setdefault((purpose, move, size), Kept(draw))

    def _move(self, index: int) -> kernel.Move:
        counted = index < self.problem.moves and (index + 1) % self.problem.substeps == 0
        return kernel.Move(self.step(index), self.at_slot if counted else self.between)

    def _start(self, paths: Words) -> tuple[State, State, State]:
        """Return the means, spreads and noise of the gain at time 0."""
        channel = self.problem.channel
        blank = torch.zeros(channel.branches, len(paths[0]), dtype=torch.float32, device=channel.device)
        noise = (blank, blank)
        if channel.start is None:
            noise = Draw(self._keys(Purpose.START, 1, channel.branches)[0], paths).normal_pair()
        means, spreads = self.first.gaussian((blank, blank))
        return means, spreads, tuple(own_noise(self.first, noise))

    def _plain_start(self, counters: Words) -> kernel.Counted:
        # Paths from a point all start alike, so one is worked out and repeated.
        size, drawn = len(counters[0]), None if self.problem.channel.start is None else 1
        state = enter(land(self.first, *self._start((counters[0][:drawn], counters[1][:drawn]))), self.problem.dynamics)
        zero = torch.zeros_like(state[0][0])
        _, count, record = kernel.observe(state, zero, zero, self.first_rule)
        state = tuple(part.expand(-1, size).contiguous() for part in state)
        return kernel.Counted(state, count.expand(size).contiguous(), record.expand(size).contiguous())

    def counts(self, first: int, size: int) -> Tensor:
        """Return the fade count [size] of the paths from index `first` on."""
        counters = self._counters(first, size, steered=False)
        paths = self._plain_start(counters)
        advance, stride = self.compiler(kernel.advance, in_place=True), 2 // len(paths.state)
        # Two draws to a call overlap in the processor, and halve the calls.
        pairs = 2 if self.compiler.active else 1
        for index in track(range(0, self.problem.moves, pairs * stride), "slots"):
            moves = tuple(_distinct(self._move(index + offset), offset) for offset in range(pairs * stride))
            # Moves past the last count nothing, so any key will do for them.
            keys = tuple(self.keys[(index // stride + pair) % len(self.keys)].clone() for pair in range(pairs))
            paths = advance(paths, moves, keys, counters)
        return paths.record[:size].int()

    def log_weights(self, guide: Guide, first: int, size: int, group: int | None) -> Tensor:
        """Return the log weight [size] of steered paths; it is very low for a path that misses the event.

        Paths are resampled within each run of `group`. With None, the control acts alone.
        """
        device, moves = self.problem.device, self.problem.moves
        counters = self._counters(first, size, steered=True)
        choices = self._keys(Purpose.CHOICE, moves + 1, 1)[:, 0]
        # One compiled kernel serves all parameters. Its chance of aiming is then 0.
        aims = guide.aims or (bool(group) and self.compiler.active)
        paths = self._steered_start(guide, counters, Draw(choices[moves], counters), aims)
        if group:
            groups = path_counters(first // group, size // group, device)
            uniforms = Draw(self._keys(Purpose.RESAMPLE, moves, 1)[:, 0], groups).uniform()
        advance = self.compiler(kernel.advance_steered, in_place=True)
        judge, resample = self.compiler(survey), resample_chosen if device.type == "cpu" else resample_masked
        for index in track(range(moves), "slots"):
            if group:
                # Detached, the scores are no view, whose base a compiled kernel would specialise on.
                scores = self.compiler.vary_size(paths.score.unfold(0, group, group).detach())
                weights, uneven, mean_score = (part[: size // group] for part in judge(scores))
                resample(_head(paths, size), weights, uneven, mean_score, uniforms[index])
            choice = self._noise(Purpose.CHOICE, index, choices[index], counters, first) if aims else None
            draw = self._noise(Purpose.STEP, index, self.keys[index], counters, first)
            self.compiler.vary_size(guide.rows[index + 1].table)
            paths = advance(paths, self._move(index), guide.rows[index + 1], draw, choice, bool(group))
        return paths.score[:size]

    def _steered_start(self, guide: Guide, counters: Words, choice: Draw, aims: bool) -> kernel.Steered:
        means, spreads, noise = self._start(counters)
        zero = log_weight = torch.zeros_like(means[0][0])
        if self.problem.channel.start is None:
            aimed = proposal.into_fade(means, spreads, self.at_slot[0], across(self.first))
            tilts = [proposal.tilted(means, spreads, tuple(shrink)) for shrink in guide.start_shrinks]
            noise, log_weight = proposal.draw_any(
                [aimed, *tilts], guide.start_chances, choice.uniform(), noise, across(self.first)
            )
        state = enter(land(self.first, means, spreads, noise), self.problem.dynamics)
        return kernel.appraise(state, zero, log_weight, self.first_rule, guide.rows[0], aims)


def _head(paths: kernel.Steered, size: int) -> kernel.Steered:
    """Return a view of the paths without the padding."""
    rest: list[Any] = [None if part is None else part[:size] for part in paths[1:]]
    return kernel.Steered(tuple(part[:, :size] for part in paths.state), *rest)


def _distinct(move: kernel.Move, copy: int) -> kernel.Move:
    """Copy the later moves of a call: torch.compile specialises on whether two arguments are one tensor."""
    if not copy:
        return move
    step = type(move.step)(*(None if part is None else part.clone() for part in move.step))  # type: ignore[arg-type]
    return kernel.Move(step, move.rule.clone())
