"""Whole windows drawn at once from white noise, for channels with no Markov state and for splitting."""

import torch
from torch import Tensor

from torchfade.channels.receiver import Receiver
from torchfade.problem import Problem, count_slot
from torchfade.simulation.colouring import SHORT, Colouring, colouring
from torchfade.simulation.compiler import Compiler
from torchfade.simulation.dynamics import State
from torchfade.simulation.random import Purpose, Words, normal_pairs, path_counters
from torchfade.support.devices import free_bytes, require_memory

_SHADOW = 2**50  # Draws that no mode reaches.


def path_values(problem: Problem) -> int:
    """Return about how many numbers one path holds, without factoring the covariance."""
    receiver = problem.channel.gaussian_form().receiver
    return (len(receiver.powers) + receiver.width) * problem.steps


def window_seconds(problem: Problem) -> float:
    """Return about the time to draw one path on a small CPU."""
    return path_values(problem) * (5e-9 if problem.steps <= SHORT else 4e-8)


class WindowSource:
    """Draws the gain over the whole window for blocks of paths."""

    def __init__(
        self,
        problem: Problem,
        seed: int,
        compiler: Compiler,
        dtype: torch.dtype = torch.float32,
        *,
        receiver: Receiver | None = None,
        colour: Colouring | None = None,
    ) -> None:
        """`receiver` and `colour` take the place of the problem's own."""
        self.problem, self.seed, self.compiler, self.dtype = problem, seed, compiler, dtype
        form = problem.channel.gaussian_form()
        self.colour, self.receiver = colour or colouring(problem, dtype), receiver or form.receiver
        self.layout = self.colour.layout
        self.modes = len(self.receiver.powers)
        times = torch.arange(problem.steps, dtype=torch.float64, device=problem.device)
        self.mean = (form.mean(times).T[:, None] * self.receiver.sight[:, None]).to(dtype)[..., None]
        self.spread = (form.variance.sqrt()[:, None] * self.receiver.powers.sqrt()).to(dtype)[..., None, None]
        self.centred = not (self.mean.requires_grad or self.mean.any())
        self.draws = self.modes * self.colour.rank
        self.path_values = self.draws + max(self.modes, self.receiver.width) * problem.steps
        self.path_seconds = 2e-8 * self.draws + 4e-9 * self.modes * problem.steps

    def block_paths(self) -> int:
        device = self.problem.device
        return max(8, (free_bytes(device) // 512 if device.type == "cuda" else 2**21) // self.path_values)

    def require_memory(self, paths: int) -> None:
        require_memory(100 * self.path_values * paths, self.problem.device, "One block of paths", "Lower steps.")

    def white(self, counters: Words, purpose: Purpose = Purpose.STEP, turn: int = 0) -> State:
        """Return white (I, Q), each [modes, rank, paths], then any shadowing's noise, [1, 1, paths].

        Each `turn` is a fresh draw for the same paths.
        """
        pairs = normal_pairs(self.seed, purpose, turn * self.draws, self.draws, counters, self.compiler)
        white = tuple(part.to(self.dtype).view(self.modes, self.colour.rank, -1) for part in pairs)
        if not self.receiver.shadowing:
            return white
        return *white, normal_pairs(self.seed, purpose, _SHADOW + turn, 1, counters)[0].to(self.dtype)[None]

    def gain(self, white: State) -> State:
        """Return (I, Q), each [modes, steps, paths]."""
        gain = self.colour((white[0] * self.spread[0], white[1] * self.spread[1]))
        if not self.centred:
            gain = (gain[0] + self.mean[0], gain[1] + self.mean[1])
        return (
            gain if len(white) == 2 else tuple(part * (white[2] * self.receiver.shadowing / 2).exp() for part in gain)
        )

    def power(self, white: State) -> Tensor:
        """Return R, [steps, paths]."""
        return self.receiver.power(self.gain(white))

    def below(self, white: State, level: Tensor | float) -> Tensor:
        """Return R < `level`, [steps, paths]."""
        return self.receiver.below(self.gain(white), level)

    def faded(self, first: int, size: int) -> Tensor:
        """Return which slots are faded, [steps, size], in the paths from index `first` on."""
        self.require_memory(size)
        return self.below(self.white(path_counters(first, size, self.problem.device)), self.problem.threshold**2)

    def counts(self, first: int, size: int) -> Tensor:
        """Return the fade count [size] of the paths from index `first` on."""
        faded = self.faded(first, size)
        record = count = torch.zeros(size, dtype=torch.int32, device=faded.device)
        for slot in faded:
            count = count_slot(count, slot, self.problem.kept)
            record = torch.maximum(record, count)
        return record.long()
