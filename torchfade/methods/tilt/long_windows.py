"""A window too long to draw. Past the channel's memory each slot adds the same hazard.

A slow part of the gain never forgets, so what it may do to the hazard is bounded, and counts in the error.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchfade.methods.estimate import Estimate, correlation, error_of_sum
from torchfade.methods.tally import Tally
from torchfade.methods.tilt.draws import Points
from torchfade.methods.tilt.samplers import WindowSampler
from torchfade.problem import Problem

LINGERS = (
    "The channel's correlation outlasts what method=tilt draws of the window, so the value at {durations} may be too "
    "high. Use method=splitting, or shorten the window."
)
_TOLERATED = 0.02  # The share of the answer that a lingering correlation may take away without a warning.


def lingering(problem: Problem, stretch: int) -> tuple[np.ndarray, np.ndarray]:
    """Return lags from the stretch's end to the window's, and the correlation there: none for a named spectrum."""
    form = problem.channel.gaussian_form()
    lags = torch.logspace(
        math.log10(stretch), math.log10(problem.steps - 1), 200, dtype=torch.float64, device=problem.device
    ).round()
    return lags.cpu().numpy(), np.zeros(len(lags)) if form.lines else form.correlation(lags).amax(1).clamp(
        0, 1 - 1e-9
    ).cpu().numpy()


class LongWindowSampler(WindowSampler):
    """It tallies the probability of a first run in the stretch's near half, far half, whole, and second quarter."""

    tallies = 4

    @functools.cached_property
    def half(self) -> int:
        return (self.proposal.run.surrounding + 1) // 2

    def logs(self, drawn: Points, level: float, first: int) -> Tensor:
        (down, between), half = self.parts(drawn, level, first), self.half
        near, far = torch.logaddexp(down, between(0, half)), between(half, 2 * half)
        return torch.stack([near, far, torch.logaddexp(near, far), between(half // 2, half)])

    def _extended(self, near: float, far: float, earlier: float | None = None) -> float:
        """Return P over the whole window, by the hazard of the far half or by that of the quarter before it."""
        if near + far >= 1:
            return 1.0
        hazard = -math.log1p(-far / (1 - near)) / self.half
        if earlier is not None:
            hazard = math.log1p(earlier / (1 - near)) / (self.half - self.half // 2)
        return -math.expm1(math.log1p(-near - far) - hazard * (self.places - 2 * self.half))

    @functools.cached_property
    def _clustering(self) -> float:
        """Return about the sum, over the lags beyond the stretch, of how much likelier one run makes another."""
        lags, kept = lingering(self.problem, self.proposal.run.surrounding + self.slots)
        proposal, run = self.proposal, self.proposal.run
        depth = -proposal.log_probability
        # The scatter that stays small, and that which goes on cancelling a line of sight.
        logs = np.minimum(
            -max(1.0, proposal.steepness) * np.log1p(-(kept**2)), 2 * (1 + depth) * kept**2 / (1 + kept**2)
        )
        logs += 2 * min(depth, run.line_of_sight.square().sum().item() / 2) * kept / (1 + kept)
        return float(np.trapezoid(np.expm1(logs.clip(max=depth + 1)) * (1 - lags / self.problem.steps), lags))

    def estimates(self, tallies: Sequence[Tally]) -> list[Estimate]:
        near, far, whole, quarter = super().estimates(tallies)
        if not whole.probability:
            return [whole]
        if 1 - whole.probability < 4 * whole.std_error:
            # The stretch alone all but surely holds a run, and the window holds many stretches.
            spared = min(0.5, 1 - whole.probability + whole.std_error) ** max(1.0, self.places / (4 * self.half))
            value, sampled, bias = 1.0, spared, 0.0
        else:
            value = self._extended(near.probability, far.probability)
            by_near = self._extended(near.probability + near.std_error, far.probability) - value
            by_far = self._extended(near.probability, far.probability + far.std_error) - value
            sampled = error_of_sum(by_near, by_far, correlation(near, far, whole.std_error))
            bias = abs(self._extended(near.probability, far.probability, quarter.probability) - value)
        # As if the hazard had a gamma law from window to window, with the variance that the clustering gives it.
        runs = max(-math.log1p(-min(value, 1 - 1e-12)), whole.probability * self.places / (2 * self.half))
        together = max(1e-12, 2 * self._clustering * runs / self.places)
        lost = max(0.0, value + math.expm1(-runs * math.log1p(together) / together))
        bias, doubtful = math.hypot(bias, lost), whole if whole.doubt or value == 1 else far
        estimate = Estimate.symmetric(value, max(math.hypot(sampled, bias), 1e-6 * value), whole.paths, doubtful.doubt)
        estimate = replace(estimate, bias=bias, heavy=doubtful.heavy)
        return [replace(estimate, doubt=LINGERS, heavy=False) if lost > _TOLERATED * value else estimate]
