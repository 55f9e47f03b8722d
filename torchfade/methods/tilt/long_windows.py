"""A window too long to draw. Past the channel's memory each slot adds the same hazard.

Shadowing never forgets, so it is averaged outside: over unshadowed windows. A slow part of the gain does not either,
so what it may do to the hazard is bounded, and counts in the error.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy
import torch
from torch import Tensor

from torchfade.methods.estimate import Estimate, correlation, error_of_sum
from torchfade.methods.options import Options
from torchfade.methods.sampling import Sampler
from torchfade.methods.tally import Tally
from torchfade.methods.tilt.draws import Points
from torchfade.methods.tilt.plan import aim
from torchfade.methods.tilt.proposal import Shadows
from torchfade.methods.tilt.samplers import WindowSampler
from torchfade.methods.tilt.tuning import Tuner
from torchfade.problem import Problem
from torchfade.simulation.runs import Run

LINGERS = (
    "The channel's correlation outlasts what method=tilt draws of the window, so the value at {durations} may be too "
    "high. Use method=splitting, or shorten the window."
)
_TOLERATED = 0.02  # The share of the answer that a lingering correlation may take away without a warning.
_NODES = 8  # Unshadowed windows in an average.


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
        return (self.drawer.run.others + 1) // 2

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
        lags, kept = lingering(self.problem, self.drawer.run.others + self.slots)
        proposal, run = self.drawer, self.drawer.run
        depth = -proposal.log_probability
        # The scatter that stays small, and that which goes on cancelling a line of sight.
        logs = np.minimum(
            -max(1.0, proposal.steepness) * np.log1p(-(kept**2)), 2 * (1 + depth) * kept**2 / (1 + kept**2)
        )
        logs += 2 * min(depth, run.sight.square().sum().item() / 2) * kept / (1 + kept)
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


class ShadowedWindows(Sampler):
    """The average over the shadowing of unshadowed windows. A unit holds one of each of a few such windows.

    Between those, the log of the expected number of runs is a smooth curve.
    """

    path_seconds = 0.0

    def __init__(self, problem: Problem, run: Run, options: Options) -> None:
        self.deviation, plain = run.form.shadowing, replace(run, form=replace(run.form, shadowing_db=0.0))
        ratio, chances = aim(Tuner(run), problem.level, problem.device).ratio, math.log(problem.steps / run.slots)
        shadows = Shadows.around(Tuner(run), problem.level * ratio, self.deviation, chances)
        log_runs = shadows.log_probabilities + chances
        heights = log_runs.clip(max=0) - shadows.normals**2 / 2
        # Where a window surely fails there is nothing to learn, but the rough probability may be a few nats high.
        useful = shadows.normals[(heights > heights.max() - 7) & (log_runs < min(6, chances - 1))]
        ends = (useful[0], max(useful[-1], useful[0] + 1e-3)) if len(useful) else (-4.0, 0.0)
        self.normals, self.windows = np.linspace(ends[0], ends[1], _NODES), []
        for index, normal in enumerate(self.normals):
            raised = problem.at_threshold(problem.threshold * math.exp(self.deviation * normal / 2))
            own = replace(options, seed=(options.seed + index * 2**40) % 2**64, slopes=False, spans=())
            self.windows.append(
                LongWindowSampler(
                    raised, plain, replace(own, effort=replace(own.effort, paths=max(1, own.effort.paths // _NODES)))
                )
            )
        largest = max(each.unit for each in self.windows)
        self.repeats = [max(1, round(largest / each.unit)) for each in self.windows]
        self.limits, self.tallies = self.windows[0].limits, _NODES * LongWindowSampler.tallies
        self.unit, self.layout = largest * _NODES, f"{_NODES} places of {largest} paths"
        self.least_units = max(32, max(each.least_units * each.unit for each in self.windows) // largest // 2)

    def round_units(self) -> int:
        return max(
            1, min(each.round_units() // times for each, times in zip(self.windows, self.repeats, strict=True)) // 2
        )

    def run(self, first: int, units: int) -> list[Tally]:
        pairs = zip(self.windows, self.repeats, strict=True)
        return [
            replace(tally, paths=units * self.unit)
            for each, times in pairs
            for tally in each.run(first * times, units * times)
        ]

    def _average(self, normals: np.ndarray, values: np.ndarray, offset: float, smooth: bool = True) -> float:
        logs, between = np.log(-np.log1p(-values.clip(1e-300, 1 - 1e-12))), np.linspace(normals[0], normals[-1], 400)
        fine = np.concatenate(
            [np.linspace(normals[0] - 12, normals[0], 1200), between, normals[-1] + np.geomspace(1e-4, 20, 2000)]
        )
        curve = (scipy.interpolate.CubicSpline if smooth else scipy.interpolate.PchipInterpolator)(normals, logs)
        slopes = (np.diff(logs) / np.diff(normals)).clip(min=0)
        inside = fine.clip(normals[0], normals[-1])
        extended = curve(inside) + (fine - inside) * np.where(fine < inside, slopes[0], slopes[-1])
        density = np.exp(-((fine - offset / self.deviation) ** 2) / 2)
        rest = scipy.special.ndtr(offset / self.deviation - fine[-1])
        return float(
            np.trapezoid(-np.expm1(-np.exp(extended.clip(max=9))) * density, fine) / math.sqrt(2 * math.pi) + rest
        )

    def estimates(self, tallies: Sequence[Tally], offset: float = 0.0) -> list[Estimate]:
        size, paths = LongWindowSampler.tallies, tallies[0].paths
        found = [
            each.estimates(tallies[size * index : size * (index + 1)])[0] for index, each in enumerate(self.windows)
        ]
        values, errors, biases = (
            np.array([getattr(each, name) for each in found]) for name in ("probability", "std_error", "bias")
        )
        if not values.all():
            return [found[values.argmin()]]
        told = slice(max(2, (values < 1 - 1e-9).sum()))
        normals, values = self.normals[told], values[told]
        value = self._average(normals, values, offset)
        # Each window moves the average by its own error, taken downward as it may be near 1.
        moves = np.array(
            [
                value - self._average(normals, values - np.minimum(errors[told], values / 2) * step, offset)
                for step in np.eye(len(values))
            ]
        )
        shared = abs(moves) @ (biases / errors)[told]
        bias = math.hypot(value - self._average(normals, values, offset, smooth=False), shared / 2)
        doubtful = max(zip(found, moves, strict=False), key=lambda pair: bool(pair[0].doubt) * abs(pair[1]))
        kept = doubtful[0] if abs(doubtful[1]) > 0.5 * np.linalg.norm(moves) else Estimate.certain(0.0)
        estimate = Estimate.symmetric(value, max(math.hypot(*moves, bias), 1e-6 * value), paths, kept.doubt)
        return [replace(estimate, bias=bias, heavy=kept.heavy)]

    def nearby(self, tallies: Sequence[Tally]) -> dict[float, list[Estimate]]:
        offset = -0.01 * self.deviation
        return {offset: self.estimates(tallies, offset)}
