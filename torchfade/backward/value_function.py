"""The solution of the backward equation for the slot-sampled count, laid out for inspection."""

import functools
from dataclasses import dataclass

import torch
from torch import Tensor

from torchfade.backward.chain import CountChain
from torchfade.backward.crank_nicolson import jump_rates, propagators
from torchfade.backward.recursion import carry_back
from torchfade.backward.resolution import at_start, envelope_grid, spread_over, start_side
from torchfade.channels.base import Channel
from torchfade.channels.ou import OUChannel
from torchfade.channels.projection import coefficients
from torchfade.problem import Problem, pose
from torchfade.results import Result, plain
from torchfade.simulation.grid import EnvelopeGrid
from torchfade.support import checks
from torchfade.support.devices import require_memory
from torchfade.support.numerics import TINY
from torchfade.support.slots import STEPS, WINDOW
from torchfade.support.torch_settings import full_precision


@dataclass(frozen=True, repr=False)
class ValueFunction(Result):
    """The projected SDE's chance of more than a further duration in fade, given the power now. All are float64.

    Attributes:
        times, durations: seconds, [steps] each.
        power: the centres of the cells, [cells].
        value: [times, durations, cells]. It counts the slots after that time.
        control: b ∂ log(value) / ∂R, in 1/√s, in the same shape. NaN where the value is 0.
        probability, std_error: the CCDF [durations] from the channel's start, and its error. Unlike
            `dynamics="projected"` in `fade_ccdf`, it holds no error from Euler's scheme.
    """

    times: Tensor
    durations: Tensor
    power: Tensor
    value: Tensor
    control: Tensor
    probability: Tensor
    std_error: Tensor

    def columns(self) -> dict[str, list]:
        return {
            "duration": plain(self.durations),
            "probability": plain(self.probability),
            "std_error": plain(self.std_error),
        }


def _solve(problem: Problem[OUChannel], grid: EnvelopeGrid, ageing: float, history: list[Tensor] | None) -> Tensor:
    rates = functools.partial(jump_rates, problem.channel, problem.dynamics, grid)
    chain = CountChain(range(problem.steps), 1, problem.device)
    transition = propagators(problem.channel, rates, 1.0, 0.0, ageing)
    values = carry_back(chain, problem.steps, grid.inside, transition, grid.cells, history)
    return at_start(values, problem.channel, grid, start_side(problem, grid)).clamp(min=TINY).log()


@full_precision()
def value_function(
    channel: Channel,
    window: float = WINDOW,
    steps: int = STEPS,
    *,
    slot: float | None = None,
    threshold: float | None = None,
    threshold_db: float | None = None,
    dynamics: str = "projected",
    device: str | torch.device = "cpu",
) -> ValueFunction:
    """Return the value function and the control behind `method="is"`, for the total time in fade. See `fade_ccdf`."""
    checks.choice("dynamics", dynamics, checks.DYNAMICS[1:])
    problem = pose(
        channel,
        window,
        steps,
        slot=slot,
        device=device,
        threshold=threshold,
        threshold_db=threshold_db,
        dynamics=dynamics,
    )
    problem, slot, amplitude = problem.detach().markov(), problem.slot, problem.amplitude
    coarse = envelope_grid(problem, min(problem.threshold.item() / 8, spread_over(problem.channel, 1.0) / 6), 0.06)
    grid = coarse.halved()
    require_memory(60 * problem.steps**2 * grid.cells, problem.device, "The value function", "Lower steps.")
    history: list[Tensor] = []
    rough, fine = _solve(problem, coarse, 0.1, None), _solve(problem, grid, 0.05, history)
    probability = torch.where(fine > -690, (fine + (fine - rough) / 3).clamp(max=0).exp(), 0.0)
    value, power = torch.stack(history[::-1])[:, 1:], grid.centres**2
    (slope,) = torch.gradient(value.log(), spacing=(power,), dim=2)
    squares = [coefficients(problem.channel, power, time, dynamics)[1] for time in range(problem.steps)]
    control = torch.where(slope.isfinite(), slope, torch.nan) * (torch.stack(squares)[:, None] / slot).sqrt()
    power = problem.channel.received(power)
    times = slot * torch.arange(problem.steps, dtype=torch.float64, device=problem.device)
    error = probability * ((fine - rough).abs() / 3 + 1e-5)
    return ValueFunction(times, times, power * amplitude**2, value, control, probability, error)
