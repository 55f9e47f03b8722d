"""Where importance sampling sends a step, and the likelihood that corrects for it. All in standard noise."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchfade import elementary
from torchfade.elementary import less, select
from torchfade.simulation.dynamics import State, Step, over_branches, power_of

_DAMPING = 0.94  # Of the shift. Overshooting costs more variance than falling short.
_MAX_SHIFT = 12.0
_WIDEST = 1.3


class Gaussian(NamedTuple):
    """A proposal for the noise: a shift and a variance for each component of the state."""

    shifts: State
    variances: State | None = None

    def draw(self, noise: Sequence[Tensor]) -> State:
        if self.variances is None:
            return tuple(shift + draw for shift, draw in zip(self.shifts, noise, strict=True))
        parts = zip(self.shifts, self.variances, noise, strict=True)
        return tuple(shift + variance.sqrt() * draw for shift, variance, draw in parts)

    def surprise(self, drawn: State) -> Tensor:
        """Return -2 log density at `drawn`, less the constant of a standard normal, [paths]."""
        squares = [(value - shift) ** 2 for value, shift in zip(drawn, self.shifts, strict=True)]
        if self.variances is None:
            return over_branches(sum(squares[1:], squares[0]))
        first, second = self.variances
        return over_branches(squares[0] / first + squares[1] / second + elementary.log(first * second))


def _plain_surprise(drawn: State) -> Tensor:
    return power_of(drawn) if len(drawn) == 2 else drawn[0][0] ** 2


def draw_one(proposal: Gaussian, noise: Sequence[Tensor]) -> tuple[State, Tensor]:
    """Return noise drawn from the proposal, and its log likelihood."""
    drawn = proposal.draw(noise)
    return drawn, (proposal.surprise(drawn) - _plain_surprise(drawn)) / 2


def draw_either(
    aimed: Gaussian, other: Gaussian, chance: Tensor, uniform: Tensor, noise: Sequence[Tensor]
) -> tuple[State, Tensor]:
    """Return noise drawn from `aimed` with probability `chance`, else from `other`, and its log likelihood."""
    choose, possible = less(uniform, chance), less(-chance, 0.0)
    drawn = tuple(select(choose, a, b) for a, b in zip(aimed.draw(noise), other.draw(noise), strict=True))
    first, second = aimed.surprise(drawn), other.surprise(drawn)
    # Factor out the larger density, so that neither overflows.
    least = select(possible, torch.minimum(first, second), second)
    lesser, rest = elementary.exp(-0.5 * (first - second).abs().clamp(max=160)), 1 - chance
    mixed = select(less(first, second), chance + rest * lesser, chance * lesser + rest)
    return drawn, (least - _plain_surprise(drawn)) / 2 - elementary.log(select(possible, mixed, rest))


def draw_any(
    proposals: Sequence[Gaussian], chances: Tensor, uniform: Tensor, noise: Sequence[Tensor]
) -> tuple[State, Tensor]:
    """Like `draw_either`, for any number of proposals whose `chances` [proposals] are the same for all paths."""
    drawn = proposals[0].draw(noise)
    for proposal, passed in zip(proposals[1:], chances.cumsum(0), strict=False):
        drawn = tuple(torch.where(uniform > passed, a, b) for a, b in zip(proposal.draw(noise), drawn, strict=True))
    densities = chances.log()[:, None] - torch.stack([proposal.surprise(drawn) for proposal in proposals]) / 2
    return drawn, -_plain_surprise(drawn) / 2 - densities.logsumexp(0)


def control(state: State, spreads: State, slope: Tensor) -> Gaussian:
    """Return the paper's control: the spread times the gradient of the log value, whose derivative in R is `slope`."""
    gradients = (slope,) if len(state) == 1 else tuple(2 * slope * component for component in state)
    parts = zip(spreads, gradients, strict=True)
    return Gaussian(tuple((spread * gradient).clamp(-_MAX_SHIFT, _MAX_SHIFT) for spread, gradient in parts))


def narrowed_control(
    step: Step, state: State, spreads: State, slope: Tensor, bend: Tensor, narrowest: Tensor
) -> Gaussian:
    """Return the control, narrowed where the log value is concave. `bend` is the derivative of `slope` in R."""
    if len(state) == 1:
        return control(state, spreads, slope)
    # The best shift follows the gradient in the step's mean, which moves by only `decay` with the state.
    decay = step.numbers[0].clamp(min=0.5)
    shifts = control(state, (spreads[0] / decay[0], spreads[1] / decay[1]), _DAMPING * slope).shifts
    curvatures = (2 * slope + 4 * bend * component**2 for component in state)
    variances = tuple(
        (1 + (spreads[i] / decay[i]) ** 2 * c).clamp(max=_WIDEST).maximum(narrowest) for i, c in enumerate(curvatures)
    )
    return Gaussian(shifts, variances)


def tilted(means: State, spreads: State, shrinks: State) -> Gaussian:
    """Return the step whose means and variances are scaled by `shrinks`, as a tilt by exp(-λR) does."""
    parts = zip(means, spreads, shrinks, strict=True)
    shifts = tuple(mean * ((shrink - 1) / spread) for mean, spread, shrink in parts)
    return Gaussian(shifts, shrinks)


def into_fade(means: State, spreads: State, level: Tensor) -> Gaussian:
    """Return a step that lands about where the plain step would, given that it ends below the power `level`."""
    if len(means) == 1:
        return Gaussian((((level - means[0]) / spreads[0].clamp(min=1e-20) - 0.5).clamp(-_MAX_SHIFT, 0),))
    variance = (spreads[0] ** 2 + spreads[1] ** 2) / 2
    # With 1.2 more dimensions than it has, a Gaussian best covers a ball that is far narrower than the step.
    scatter = (2 * means[0].shape[0] + 1.2) * variance
    stretch = (scatter + (scatter**2 + 4 * level * power_of(means)).sqrt()) / (2 * level)
    tilt = (stretch - 1).clamp(min=0)
    return tilted(means, spreads, tuple(1 / (1 + tilt * (spread**2 / variance)) for spread in spreads))
