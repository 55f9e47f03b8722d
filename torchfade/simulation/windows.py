"""Whole windows drawn at once from white noise, for channels with no Markov state and for splitting."""

import torch
from torch import Tensor

from torchfade.devices import memory_bytes, require_memory
from torchfade.problem import Problem, count_slot
from torchfade.simulation.colouring import colouring
from torchfade.simulation.compiler import Compiler
from torchfade.simulation.dynamics import State
from torchfade.simulation.random import Purpose, Words, normal_pairs, path_counters


def path_values(problem: Problem) -> int:
    """Return about how many numbers one path holds, without factoring the covariance."""
    return 2 * len(problem.channel.gaussian_form().receiver.powers) * problem.steps


class WindowSource:
    """Draws the gain over the whole window for blocks of paths."""

    def __init__(self, problem: Problem, seed: int, compiler: Compiler, dtype: torch.dtype = torch.float32) -> None:
        self.problem, self.seed, self.compiler, self.dtype = problem, seed, compiler, dtype
        form = problem.channel.gaussian_form()
        self.colour, self.receiver = colouring(problem, dtype), form.receiver
        self.layout = self.colour.layout
        self.modes = len(self.receiver.powers)
        times = torch.arange(problem.steps, dtype=torch.float64, device=problem.device)
        self.mean = (form.mean(times).T[:, None] * self.receiver.sight[:, None]).to(dtype)[..., None]
        self.spread = (form.variance.sqrt()[:, None] * self.receiver.powers.sqrt()).to(dtype)[..., None, None]
        self.draws = self.modes * self.colour.rank
        self.path_values = self.draws + self.modes * problem.steps
        self.path_seconds = 2e-8 * self.draws + 4e-9 * self.modes * problem.steps

    def block_paths(self) -> int:
        device = self.problem.device
        return max(16, (memory_bytes(device) // 1024 if device.type == "cuda" else 2**21) // self.path_values)

    def require_memory(self, paths: int) -> None:
        require_memory(100 * self.path_values * paths, self.problem.device, "One block of paths", "Lower steps.")

    def white(self, counters: Words, purpose: Purpose = Purpose.STEP, turn: int = 0) -> State:
        """Return white (I, Q), each [modes, rank, paths]. Each `turn` is a fresh draw for the same paths."""
        pairs = normal_pairs(self.seed, purpose, turn * self.draws, self.draws, counters, self.compiler)
        return tuple(part.to(self.dtype).view(self.modes, self.colour.rank, -1) for part in pairs)

    def gain(self, white: State) -> State:
        """Return (I, Q), each [modes, steps, paths]."""
        return tuple(torch.addcmul(self.mean[i], self.spread[i], part) for i, part in enumerate(self.colour(white)))

    def power(self, white: State) -> Tensor:
        """Return R, [steps, paths]."""
        return self.receiver.power(self.gain(white))

    def counts(self, first: int, size: int) -> Tensor:
        """Return the fade count [size] of the paths from index `first` on."""
        self.require_memory(size)
        faded = self.power(self.white(path_counters(first, size, self.problem.device))) < self.problem.threshold**2
        record = count = torch.zeros(size, dtype=torch.int32, device=faded.device)
        for slot in faded:
            count = count_slot(count, slot, self.problem.kept)
            record = torch.maximum(record, count)
        return record.long()
