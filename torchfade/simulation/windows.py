"""Whole windows drawn at once from white noise, for channels with no Markov state and for splitting."""

import abc

import torch
from torch import Tensor

from torchfade.channels.base import Channel
from torchfade.channels.forms import GaussianForm
from torchfade.problem import Problem
from torchfade.simulation.colouring import SHORT, colouring
from torchfade.simulation.compiler import Compiler
from torchfade.simulation.dynamics import State, land, own_noise, prepare_steps, start_step
from torchfade.simulation.random import Purpose, Words, normal_pairs, path_counters
from torchfade.support.devices import free_bytes, require_memory
from torchfade.support.numerics import doubles

# Where the draws of each kind begin, far enough apart never to meet.
_SHADOW, _NEEDS, _NEXT_SOURCE, _NEXT_LINK = 2**50, 2**49, 2**48, 2**51
_AXIS_VALUES = 8  # That a slot on one axis costs as much as.


def path_values(problem: Problem) -> int:
    """Return about how many numbers one path holds, without factoring the covariance."""
    forms = (None if link.axis else link.gaussian_form() for link, _ in problem.channel.links())
    each = (form.modes * len(form.reception.instants) + form.width if form else _AXIS_VALUES for form in forms)
    return sum(each) * problem.steps


def window_seconds(problem: Problem) -> float:
    """Return about the time to draw one path on a small CPU."""
    return path_values(problem) * (5e-9 if problem.steps <= SHORT else 4e-8)


class Window(abc.ABC):
    """One link over a window, as a function of white noise.

    Each of the `draws` is where it begins, its shape, and how many of a pair of normals it takes. A slot of a path
    holds `modes` numbers, and `width` on the way to R.
    """

    draws: list[tuple[int, tuple[int, int], int]]
    dtype: torch.dtype
    layout: str
    modes: int
    width: int
    log_chances: Tensor  # Of the causes of a loss.

    def white(
        self, seed: int, purpose: Purpose, counters: Words, turn: int = 0, compiler: Compiler | None = None
    ) -> State:
        """Each `turn` is a fresh draw for the same paths."""
        white = []
        for first, (rows, columns), parts in self.draws:
            count = rows * columns
            pair = normal_pairs(seed, purpose, first + turn * count, count, counters, compiler if parts == 2 else None)
            white += [part.to(self.dtype).view(rows, columns, -1) for part in pair[:parts]]
        return tuple(white)

    @abc.abstractmethod
    def power(self, white: State) -> Tensor:
        """Return R, [steps, paths]."""

    @abc.abstractmethod
    def attempts(self, white: State) -> Tensor:
        """Return R for each attempt to decode and under each cause, [attempts, steps, causes, paths]."""

    def below(self, white: State, level: Tensor) -> Tensor:
        return self.power(white) < level


class AxisWindow(Window):
    """A channel on one axis, stepped through the window, under any loss rule."""

    layout, modes, width = "on one axis", _AXIS_VALUES, _AXIS_VALUES

    def __init__(self, link: Channel, steps: int, dtype: torch.dtype, first_draw: int = 0) -> None:
        # Splitting may go to any threshold, so the form is made for the deepest.
        problem = Problem(link, steps, 1e-10 * link.power.sqrt()).markov()
        self.form, self.curve, self.dtype = problem.channel, problem.curve, dtype
        self.steps = start_step(self.form, torch.float64), prepare_steps(problem, torch.float64)(0)
        self.draws = [(first_draw, (1, steps), 2), *[(first_draw + _NEEDS, (1, steps), 1)] * bool(self.curve)]
        self.log_chances = doubles(self.curve.log_chances if self.curve else [0.0], link.device)

    def _received(self, white: State) -> Tensor:
        noise = own_noise(self.steps[0], [part[0].double() for part in white[:2]])
        state: State = (torch.zeros_like(noise[0][0]),) * 2
        lengths = list[Tensor]()
        for drawn in zip(*noise, strict=True):
            step = self.steps[bool(lengths)]
            means, spreads = step.gaussian(state)
            state = land(step, means, spreads, drawn)
            lengths.append(state[0])
        return self.form.received(torch.stack(lengths) ** 2)

    def power(self, white: State) -> Tensor:
        power = self._received(white)
        return power * self.curve.snr_at(0.0) / self.curve.needed(white[2][0].double()) if self.curve else power

    def attempts(self, white: State) -> Tensor:
        power = self._received(white)[None, :, None]
        if self.curve is None:
            return power
        return power * self.curve.snr_at(0.0) / self.curve.needed(self.curve.within_causes(white[2])).movedim(0, 2)


class FormWindow(Window):
    """One Gaussian form over a window.

    Its white noise is (I, Q) of each source, [modes, rank, paths], then any that its losses need, [n, slots, paths],
    then any of its shadowing, [1, 1, paths].
    """

    def __init__(self, form: GaussianForm, steps: int, dtype: torch.dtype, first_draw: int = 0) -> None:
        self.form, self.dtype, device = form, dtype, form.powers.device
        times = form.times(steps, device)
        self.colours = [colouring(each, steps, form.reception.instants, dtype) for each in form.sources]
        self.means = [each.means(times).to(dtype)[..., None] for each in form.sources]
        self.centred = [not (mean.requires_grad or mean.any()) for mean in self.means]
        self.spreads = [each.spread.to(dtype)[..., None, None] for each in form.sources]
        sources = enumerate(zip(form.sources, self.colours, strict=True))
        self.layout, self.modes, self.width = self.colours[0].layout, form.modes, form.width
        self.log_chances = form.log_chances
        self.draws = [
            (first_draw + at * _NEXT_SOURCE, (len(each.powers), colour.rank), 2) for at, (each, colour) in sources
        ]
        self.draws += [(first_draw + _NEEDS, (form.reception.decoding_noise, steps), 1)] * bool(
            form.reception.decoding_noise
        )
        self.draws += [(first_draw + _SHADOW, (1, 1), 1)] * bool(form.shadowing)

    def gain(self, white: State) -> State:
        """Return (I, Q) of all sources' modes without shadowing, each [modes, times, paths]."""
        gains = []
        for index, (colour, spread, mean) in enumerate(zip(self.colours, self.spreads, self.means, strict=True)):
            gain = colour((white[2 * index] * spread[0], white[2 * index + 1] * spread[1]))
            gains.append(gain if self.centred[index] else (gain[0] + mean[0], gain[1] + mean[1]))
        return gains[0] if len(gains) == 1 else tuple(map(torch.cat, zip(*gains, strict=True)))

    def _decoding_noise(self, white: State) -> Tensor | None:
        return white[2 * len(self.colours)] if self.form.reception.decoding_noise else None

    def _shadow(self, white: State) -> Tensor | float:
        return (white[-1][0, 0] * self.form.shadowing).exp() if self.form.shadowing else 1.0

    def signal(self, white: State) -> State:
        """Return the signal's (I, Q) with its shadowing, each [modes, times, paths]."""
        gain = tuple(part[: len(self.form.powers)] for part in self.gain(white))
        return tuple(part * self._shadow(white) ** 0.5 for part in gain) if self.form.shadowing else gain

    def power(self, white: State) -> Tensor:
        power = self.form.power(self.gain(white), self._decoding_noise(white))
        return power * self._shadow(white) if self.form.shadowing else power

    def attempts(self, white: State) -> Tensor:
        return self.form.attempts(self.gain(white), self._decoding_noise(white)) * self._shadow(white)

    def below(self, white: State, level: Tensor) -> Tensor:
        return self.form.below(self.gain(white), level / self._shadow(white), self._decoding_noise(white))


class WindowSource:
    """Draws a problem's whole window for blocks of paths. A slot of several links is as good as the best of them."""

    def __init__(self, problem: Problem, seed: int, compiler: Compiler, dtype: torch.dtype = torch.float32) -> None:
        self.problem, self.seed, self.compiler = problem, seed, compiler
        links, self.factors = zip(*problem.channel.links(), strict=True)
        self.windows = [
            AxisWindow(link, problem.steps, dtype, index * _NEXT_LINK)
            if link.axis
            else FormWindow(link.gaussian_form(), problem.steps, dtype, index * _NEXT_LINK)
            for index, link in enumerate(links)
        ]
        self.layout = self.windows[0].layout
        draws = sum(rows * columns for window in self.windows for _, (rows, columns), _ in window.draws)
        self.path_values = draws + sum(max(each.modes, each.width) for each in self.windows) * problem.steps
        self.path_seconds = 2e-8 * draws + 4e-9 * sum(each.modes for each in self.windows) * problem.steps

    @property
    def causes(self) -> int:
        """The most causes of a loss that one of the links has."""
        return max(len(each.log_chances) for each in self.windows)

    def block_paths(self) -> int:
        device = self.problem.device
        return max(8, (free_bytes(device) // 512 if device.type == "cuda" else 2**21) // self.path_values)

    def require_memory(self, paths: int) -> None:
        require_memory(100 * self.path_values * paths, self.problem.device, "One block of paths", "Lower steps.")

    def white(self, counters: Words, purpose: Purpose = Purpose.STEP, turn: int = 0) -> State:
        """Return the white noise of all links. Each `turn` is a fresh draw for the same paths."""
        return sum((each.white(self.seed, purpose, counters, turn, self.compiler) for each in self.windows), ())

    def by_link(self, white: State) -> list[tuple[Window, State, float]]:
        """Return each link's window, its part of the white noise, and its factor on R."""
        parts = iter(white)
        own = (tuple(next(parts) for _, _, count in each.draws for _ in range(count)) for each in self.windows)
        return list(zip(self.windows, own, self.factors, strict=True))

    def power(self, white: State) -> Tensor:
        """Return R, [steps, paths]."""
        if self.factors == (1.0,):
            return self.windows[0].power(white)
        return torch.stack([window.power(own) * factor for window, own, factor in self.by_link(white)]).amax(0)

    def below(self, white: State, level: Tensor | float) -> Tensor:
        """Return R < `level`, [steps, paths]."""
        level = torch.as_tensor(level, dtype=torch.float64, device=self.problem.device)
        first, *others = (window.below(own, level / factor) for window, own, factor in self.by_link(white))
        return torch.stack([first, *others]).all(0) if others else first

    def faded(self, first: int, size: int) -> Tensor:
        """Return which slots are faded, [steps, size], in the paths from index `first` on."""
        self.require_memory(size)
        return self.below(self.white(path_counters(first, size, self.problem.device)), self.problem.level)

    def counts(self, first: int, size: int) -> Tensor:
        """Return the fade count [size] of the paths from index `first` on."""
        faded = self.faded(first, size)
        if self.problem.kept:
            return faded.sum(0)
        # A run is the count so far, less what it was at the last clear slot.
        counts = faded.cumsum(0, dtype=torch.int32)
        return (counts - (counts * ~faded).cummax(0).values).amax(0).long()
