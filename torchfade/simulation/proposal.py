"""Where importance sampling sends a step, and the likelihood that corrects for it. All in standard noise.

Temporaries are updated in place: run eagerly, writing to fresh memory costs more than the arithmetic.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchfade.simulation.dynamics import State, Step, over_branches, power_of
from torchfade.support import elementary
from torchfade.support.elementary import less, select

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
        return tuple((variance.sqrt() * draw).add_(shift) for shift, variance, draw in parts)

    def where(self, mask: Tensor, other: "Gaussian") -> "Gaussian":
        """Return this proposal for the paths of the mask, and the other for the rest."""

        def mixed(own: State, others: State) -> State:
            return tuple(select(mask, a, b) for a, b in zip(own, others, strict=True))

        variances = self.variances and other.variances and mixed(self.variances, other.variances)
        return Gaussian(mixed(self.shifts, other.shifts), variances)

    def surprise(self, drawn: State, across: Tensor | None) -> Tensor:
        """Return -2 log density at `drawn`, less the constant of a standard normal, [paths]. See `AxisStep`."""
        squares = [(value - shift).square_() for value, shift in zip(drawn, self.shifts, strict=True)]
        if self.variances is None:
            return over_branches(sum(squares[1:], squares[0]))
        first, second = self.variances
        volume = (
            elementary.log(first * second)
            if across is None
            else elementary.log(first) + across * elementary.log(second)
        )
        return over_branches(squares[0].div_(first).add_(squares[1].div_(second)).add_(volume))


def _plain_surprise(drawn: State) -> Tensor:
    return power_of(drawn) if len(drawn) == 2 else drawn[0][0] ** 2


def draw_one(proposal: Gaussian, noise: Sequence[Tensor], across: Tensor | None) -> tuple[State, Tensor]:
    """Return noise drawn from the proposal, and its log likelihood."""
    drawn = proposal.draw(noise)
    return drawn, proposal.surprise(drawn, across).sub_(_plain_surprise(drawn)).mul_(0.5)


def draw_either(
    aimed: Gaussian, other: Gaussian, chance: Tensor, uniform: Tensor, noise: Sequence[Tensor], across: Tensor | None
) -> tuple[State, Tensor]:
    """Return noise drawn from `aimed` with probability `chance`, else from `other`, and its log likelihood."""
    choose, possible = less(uniform, chance), less(-chance, 0.0)
    drawn = aimed.where(choose, other).draw(noise)
    first, second = aimed.surprise(drawn, across), other.surprise(drawn, across)
    # Factor out the larger density, so that neither overflows.
    least = select(possible, torch.minimum(first, second), second)
    lesser, rest = elementary.exp((first - second).abs_().clamp_(max=160).mul_(-0.5)), 1 - chance
    mixed = select(less(first, second), (rest * lesser).add_(chance), (chance * lesser).add_(rest))
    return drawn, least.sub_(_plain_surprise(drawn)).mul_(0.5).sub_(elementary.log(select(possible, mixed, rest)))


def draw_any(
    proposals: Sequence[Gaussian], chances: Tensor, uniform: Tensor, noise: Sequence[Tensor], across: Tensor | None
) -> tuple[State, Tensor]:
    """Like `draw_either`, for any number of proposals whose `chances` [proposals] are the same for all paths."""
    drawn = proposals[0].draw(noise)
    for proposal, passed in zip(proposals[1:], chances.cumsum(0), strict=False):
        drawn = tuple(torch.where(uniform > passed, a, b) for a, b in zip(proposal.draw(noise), drawn, strict=True))
    densities = chances.log()[:, None] - torch.stack([each.surprise(drawn, across) for each in proposals]) / 2
    return drawn, -_plain_surprise(drawn) / 2 - densities.logsumexp(0)


def control(state: State, spreads: State, slope: Tensor) -> Gaussian:
    """Return the paper's control: the spread times the gradient of the log value, whose derivative in R is `slope`."""
    if len(state) == 1:
        shifts = [spreads[0] * slope]
    else:
        shifts = [(slope * component).mul_(2 * spread) for component, spread in zip(state, spreads, strict=True)]
    return Gaussian(tuple(shift.clamp_(-_MAX_SHIFT, _MAX_SHIFT) for shift in shifts))


def narrowed_control(
    step: Step, state: State, spreads: State, slope: Tensor, bend: Tensor, narrowest: Tensor
) -> Gaussian:
    """Return the control, narrowed where the log value is concave. `bend` is the derivative of `slope` in R."""
    if len(state) == 1:
        return control(state, spreads, slope)
    # The best shift follows the gradient in the step's mean, which moves by only `decay` with the state.
    decay = step.numbers[0].clamp(min=0.5)
    shifts = control(state, (spreads[0] / decay[0], spreads[1] / decay[1]), _DAMPING * slope).shifts
    variances = []
    for index, component in enumerate(state):
        half_curvature = component.square().mul_(bend).mul_(2).add_(slope)
        variance = half_curvature.mul_(2 * (spreads[index] / decay[index]) ** 2).add_(1)
        variances.append(variance.clamp_(max=_WIDEST).clamp_(min=narrowest))
    return Gaussian(shifts, tuple(variances))


def tilted(means: State, spreads: State, shrinks: State) -> Gaussian:
    """Return the step whose means and variances are scaled by `shrinks`, as a tilt by exp(-λR) does."""
    parts = zip(means, spreads, shrinks, strict=True)
    shifts = tuple(mean * (shrink - 1).div_(spread) for mean, spread, shrink in parts)
    return Gaussian(shifts, shrinks)


def into_fade(means: State, spreads: State, level: Tensor, across: Tensor | None) -> Gaussian:
    """Return a step that lands about where the plain step would, given that it ends below the power `level`."""
    if len(means) == 1:
        return Gaussian((((level - means[0]) / spreads[0].clamp(min=1e-20) - 0.5).clamp(-_MAX_SHIFT, 0),))
    variance = (spreads[0] ** 2 + spreads[1] ** 2) / 2
    # With 1.2 more dimensions than it has, a Gaussian best covers a ball that is far narrower than the step.
    scatter = ((2 * means[0].shape[0] if across is None else 1 + across) + 1.2) * variance
    stretch = power_of(means).mul_(4 * level).add_(scatter**2).sqrt_().add_(scatter).div_(2 * level)
    tilt = stretch.sub_(1).clamp_(min=0)
    return tilted(means, spreads, tuple((tilt * (spread**2 / variance)).add_(1).reciprocal_() for spread in spreads))
