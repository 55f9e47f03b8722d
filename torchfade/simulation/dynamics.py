"""One step of each dynamics. Every step is Gaussian: a mean and a spread for each component of the state."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor

from torchfade.channels import projection
from torchfade.channels.ou import OUChannel
from torchfade.problem import Problem
from torchfade.support.devices import require_memory
from torchfade.support.numerics import differentiable_in, doubles, safe_sqrt

State = tuple[Tensor, ...]  # (I, Q), each [branches, paths], or (R,), [1, paths].

TABLE_CELLS = 1024
_CHI_CELLS, _CHI_REACH = 4096, 8.0  # Lengths between the table's points are right to about 1e-6.
_SETTLED = 25  # Correlation times after which the start is forgotten, to 1e-11.


class GainStep(NamedTuple):
    """An exact step of I and Q. `numbers` [3, 2] holds the decay, offset and spread of each."""

    numbers: Tensor

    def gaussian(self, state: State) -> tuple[State, State]:
        decay, offset, spread = self.numbers[0], self.numbers[1], self.numbers[2]
        return tuple((decay[i] * state[i]).add_(offset[i]) for i in range(2)), (spread[0], spread[1])


class AxisStep(NamedTuple):
    """An exact step of a length, which is held in I. `numbers` is as in `GainStep`.

    Q stands for the `across` other dimensions. The `table` holds the log of their noise's length, by a standard normal.
    """

    numbers: Tensor
    across: Tensor
    table: Tensor | None

    def gaussian(self, state: State) -> tuple[State, State]:
        return GainStep(self.numbers).gaussian(state)


class PowerStep(NamedTuple):
    """An Euler–Maruyama step of R.

    `numbers` [6] holds the constants of the SDE times the step's length, and the scale of the tables. A table holds
    a conditional moment at evenly spaced values of √R / (√R + scale): Bessel functions cost far more than a step.
    """

    numbers: Tensor
    pull: Tensor | None = None
    share: Tensor | None = None

    def gaussian(self, state: State) -> tuple[State, State]:
        (power,) = state
        attraction = share = None
        if self.pull is not None or self.share is not None:
            envelope = safe_sqrt(power)
            place = (envelope / (envelope + self.numbers[5]) * TABLE_CELLS).clamp(0, TABLE_CELLS - 1.001)
            attraction = None if self.pull is None else _interpolate(self.pull, place) * envelope
            share = None if self.share is None else _interpolate(self.share, place)
        drift, square = projection.drift_and_square(self.numbers, power, attraction, share)
        return (power + drift,), (safe_sqrt(square),)


Step = GainStep | AxisStep | PowerStep


def look_up(table: Tensor, index: Tensor) -> Tensor:
    """Return table[index] for a flat table. Run eagerly, index_select is several times faster than indexing."""
    return table.index_select(0, index.flatten()).view_as(index)


def _interpolate(table: Tensor, place: Tensor) -> Tensor:
    cell = place.int()
    left = look_up(table, cell)
    return left + (look_up(table[1:], cell) - left) * (place - cell)


def across(step: Step) -> Tensor | None:
    """Return the dimensions that Q stands for, unless it is just one."""
    return step.across if isinstance(step, AxisStep) else None


def own_noise(step: Step, normals: Sequence[Tensor]) -> Sequence[Tensor]:
    if not isinstance(step, AxisStep):
        return normals
    if step.table is None:
        return normals[0], torch.zeros_like(normals[0])
    place = (normals[1] * (_CHI_CELLS / 2 / _CHI_REACH)).add_(_CHI_CELLS / 2).clamp_(0, _CHI_CELLS - 0.01)
    return normals[0], _interpolate(step.table, place).exp()


def land(step: Step, means: State, spreads: State, noise: Sequence[Tensor]) -> State:
    """Return the state that a step reaches with its own noise."""
    state = tuple((spread * draw).add_(mean) for mean, spread, draw in zip(means, spreads, noise, strict=True))
    if isinstance(step, AxisStep) and step.table is not None:
        return torch.hypot(*state), torch.zeros_like(state[1])
    # Euler's scheme can overshoot to a negative power.
    return state if len(state) == 2 else (state[0].relu(),)


def power_of(state: State) -> Tensor:
    """Return R, [paths]."""
    return over_branches(state[0] if len(state) == 1 else (state[0] * state[0]).add_(state[1] * state[1]))


def over_branches(values: Tensor) -> Tensor:
    return values[0] if values.shape[0] == 1 else values.sum(0)


def _exact_step(channel: OUChannel, numbers: Tensor) -> GainStep | AxisStep:
    if (count := channel.law().count) is None:
        return GainStep(numbers)

    def logs(dimensions: float) -> Tensor:
        normals = np.linspace(-_CHI_REACH, _CHI_REACH, _CHI_CELLS + 1)
        shape, tails = max(dimensions - 1, 1e-9) / 2, scipy.special.ndtr(-abs(normals))
        halves = np.where(
            normals < 0, scipy.special.gammaincinv(shape, tails), scipy.special.gammainccinv(shape, tails)
        )
        return doubles(np.log(2 * halves.clip(min=1e-36)) / 2, channel.device)

    table = differentiable_in(count, logs).to(numbers.dtype) if count > 1 else None
    return AxisStep(numbers, (count - 1).to(numbers.dtype), table)


def start_step(channel: OUChannel, dtype: torch.dtype) -> GainStep | AxisStep:
    """Return the draw of the gain at time 0, as a step that forgets where it came from."""
    law = channel.law(0.0)
    mean = law.mean if law.count is None else channel.mean
    return _exact_step(channel, torch.stack([torch.zeros_like(mean), mean, safe_sqrt(law.variance)]).to(dtype))


def enter(gain: State, dynamics: str) -> State:
    """Return the state in which `dynamics` holds this gain."""
    return gain if dynamics == "iq" else (power_of(gain)[None],)


def prepare_steps(problem: Problem[OUChannel], dtype: torch.dtype) -> Callable[[int], Step]:
    """Return a function from the number of a move to its step."""
    channel, length = problem.channel, 1 / problem.substeps
    if problem.dynamics == "iq":
        decay, offset, variance = channel.transition(length)
        steps: list[Step] = [_exact_step(channel, torch.stack([decay, offset, variance.sqrt()]).to(dtype))]
    else:
        distinct = 1
        if projection.is_time_dependent(channel):
            distinct += min(problem.moves, int(_SETTLED * channel.correlation_time.item() / length) + 1)
        remedy = "Lower steps or substeps, or use dynamics=iq."
        require_memory(distinct * TABLE_CELLS * 20, channel.device, "The projected coefficients", remedy)
        steps = [_power_step(channel, problem.dynamics, move * length, length, dtype) for move in range(distinct)]
    return lambda move: steps[min(move, len(steps) - 1)]


def _power_step(channel: OUChannel, dynamics: str, time: float, length: float, dtype: torch.dtype) -> PowerStep:
    law = channel.law(time)
    scale = law.power_mean.detach().sqrt().clamp(min=1e-6)
    numbers = torch.cat([projection.sde_constants(channel, law, dynamics) * length, scale[None]]).to(dtype)
    if projection.is_linear(channel, dynamics):
        return PowerStep(numbers)
    place = torch.arange(TABLE_CELLS, dtype=torch.float64, device=channel.device) / TABLE_CELLS
    pull, share = projection.pull_and_share(channel, law, scale * place / (1 - place))
    return PowerStep(
        numbers,
        (pull * length).to(dtype) if channel.mean.any() or channel.requires_grad else None,
        share.to(dtype) if not channel.isotropic or channel.requires_grad else None,
    )


def euler_obstacle(problem: Problem) -> str | None:
    """Object to an Euler step that overshoots the mean, as its paths bear no likeness to the SDE's."""
    if problem.dynamics == "iq":
        return None
    rate = problem.markov().channel.rate.max().item()
    if rate <= 0.5 * problem.substeps * (1 + 1e-9):
        return None
    return (
        f"dynamics={problem.dynamics} is unstable with steps longer than half the correlation time. "
        f"Set substeps to {int(20 * rate) + 1} or more, or use dynamics=iq"
    )
