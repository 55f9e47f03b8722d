"""From tilted runs to the probabilities of a run, of a window, and of a window too long to draw.

By stationarity, P(a run in the window) = U + E[onset × min(J, d)]. U is the probability of a faded run, J the number
of later places that the window has for one, and d how many places before an onset hold no run.
"""

import abc
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchfade.methods.estimate import Estimate, correlation, error_of_sum
from torchfade.methods.options import Options
from torchfade.methods.sampling.loop import Sampler
from torchfade.methods.sampling.weighted import run_logs, tally_of, weighted_estimate
from torchfade.methods.slopes import Slopes
from torchfade.methods.tally import Tally
from torchfade.methods.tilt.direct import Direct
from torchfade.methods.tilt.draws import Points
from torchfade.methods.tilt.geometry import Run
from torchfade.methods.tilt.plan import plan
from torchfade.problem import Problem
from torchfade.simulation.random import Purpose, path_counters, uniforms
from torchfade.support.devices import free_bytes

PATHS_A_PICK = 20


class TiltSampler(Sampler):
    """Draws one run. A subclass turns its paths into one log estimate of each quantity for each unit."""

    path_seconds = 0.0  # Nothing here is compiled.
    patience = 64

    def __init__(self, problem: Problem, run: Run, options: Options) -> None:
        self.problem, self.seed, self.level = problem, options.seed, problem.threshold.item() ** 2
        self.drawer = plan(run, self.level, options.effort, problem.device)
        self.unit, self.layout = self.drawer.unit, self.drawer.layout
        self.least_units = self.drawer.least_paths // self.unit if isinstance(self.drawer, Direct) else 32
        self.nearby = Slopes(self.drawer.tilt.steepness) if options.slopes else None

    @abc.abstractmethod
    def logs(self, drawn: Points, level: float, first: int) -> Tensor:
        """Return the log estimates [tallies, units] of the units from number `first` on."""

    def means(self, drawn: Points, level: float) -> tuple[Tensor, Tensor]:
        """Return the units' log estimates of a faded run and of an onset, [2, units], and the paths' of an onset."""
        logs = torch.stack(drawn.log_weights(level)).view(2, -1, self.unit)
        return logs.logsumexp(2) - math.log(self.unit), logs[1]

    def round_units(self) -> int:
        run, device = self.drawer.run, self.problem.device
        slots = run.factor.shape[1] + run.other_factor.shape[1] / PATHS_A_PICK
        values = run.sight.numel() + 2 * run.receiver.width * slots + 48
        return max(1, int((free_bytes(device) // 256 if device.type == "cuda" else 2**21) / values) // self.unit)

    def run(self, first: int, units: int) -> list[Tally]:
        drawn = self.drawer.draw(self.seed, Purpose.STEP, first * self.unit, units * self.unit)
        logs = [
            self.logs(drawn, level, first)
            for level in (self.nearby.levels(self.level) if self.nearby else [self.level])
        ]
        if self.nearby:
            self.nearby.add(logs)
        # With no hit, the paths' weights still tell how small the answer is.
        peaks = logs[0].amax(1)
        scales = peaks.where(peaks.isfinite(), drawn.log_weight.amax().clamp(max=0)).tolist()
        return [tally_of(each, scale) for each, scale in zip(logs[0], scales, strict=True)]

    def estimates(self, tallies: Sequence[Tally]) -> list[Estimate]:
        return [weighted_estimate(tally, "Raise paths.", harmless=0.015) for tally in tallies]

    def slopes(self) -> list[float]:
        return self.nearby.values() if self.nearby else []


class RunSampler(TiltSampler):
    tallies = 3

    def __init__(self, problem: Problem, run: Run, options: Options) -> None:
        super().__init__(problem, run, options)
        self.limits = problem.limits

    def logs(self, drawn: Points, level: float, first: int) -> Tensor:
        return run_logs(*self.means(drawn, level)[0])

    def estimates(self, tallies: Sequence[Tally]) -> list[Estimate]:
        down, onset, both = super().estimates(tallies)
        # A constant channel is faded throughout or not at all.
        return [down, Estimate.certain(0.0) if self.problem.channel.constant else onset, both]

    def gives_up(self, estimates: Sequence[Estimate]) -> bool:
        # Where the link is always down it is a clear slot that is rare, and the tilt does not look for those.
        return estimates[0].lower > 0.99 and bool(estimates[1].doubt)


class WindowSampler(TiltSampler):
    """The slots before a run are drawn for one path in twenty, picked by its weight: they seldom hold another run."""

    def __init__(self, problem: Problem, run: Run, options: Options) -> None:
        super().__init__(problem, run, options)
        self.slots = run.factor.shape[1] - 1
        self.limits, self.places = [self.slots - 1], problem.steps - self.slots

    def free_places(self, drawn: Points, level: float, first: int, log_onsets: Tensor) -> Tensor:
        """Return d [units, picks], which is infinite where the stretch holds no earlier run."""
        run, device, units, each = self.drawer.run, self.problem.device, len(log_onsets), -(-self.unit // PATHS_A_PICK)
        if run.other_factor.shape[1] < self.slots:
            return log_onsets.new_full((units, 1), math.inf)
        counters = path_counters(first * each, units * each, device)
        where, radius = uniforms(self.seed, Purpose.CHOICE, 2**50, 2, counters).double().clamp(max=1 - 1e-9)
        quantiles = (where.view(units, each) + torch.arange(each, device=device)) / each
        picks = torch.searchsorted(log_onsets.softmax(1).nan_to_num(1.0).cumsum(1), quantiles).clamp(max=self.unit - 1)
        picks = (picks + self.unit * torch.arange(units, device=device)[:, None]).flatten()
        y = drawn.onsets(level, picks, radius).nan_to_num()
        counts = run.others_faded(y, level * drawn.raised[picks], self.seed, counters).cumsum(0, dtype=torch.int32)
        recent = torch.cat([counts[self.slots - 1 : self.slots], counts[self.slots :] - counts[: -self.slots]])
        most, nearest = recent.max(0)
        return (nearest + self.slots).double().where(most == self.slots, math.inf).view(units, each)

    def parts(self, drawn: Points, level: float, first: int) -> tuple[Tensor, Callable[[int, int], Tensor]]:
        """Return the log estimates [units] of U, and a function for those of a first run between two places."""
        (down, onset), log_onsets = self.means(drawn, level)
        free = self.free_places(drawn, level, first, log_onsets)
        return down, lambda start, end: onset + (free.clamp(start, end) - start).mean(1).log()

    def logs(self, drawn: Points, level: float, first: int) -> Tensor:
        down, between = self.parts(drawn, level, first)
        return torch.logaddexp(down, between(0, self.places))[None]


class LongWindowSampler(WindowSampler):
    """Past the channel's memory each slot adds the same hazard, which the far half of the stretch gives.

    It tallies the probability of a first run in the near half, the far half, the whole, and the second quarter.
    """

    tallies = 4

    @functools.cached_property
    def half(self) -> int:
        return (self.drawer.run.other_factor.shape[1] + 1) // 2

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

    def estimates(self, tallies: Sequence[Tally]) -> list[Estimate]:
        near, far, whole, quarter = super().estimates(tallies)
        if not whole.probability:
            return [whole]
        if 1 - whole.probability < 4 * whole.std_error:
            # The stretch alone all but surely holds a run.
            error = 1 - whole.probability + whole.std_error
            return [Estimate.symmetric(1.0, error, whole.paths, whole.doubt)]
        value = self._extended(near.probability, far.probability)
        by_near = self._extended(near.probability + near.std_error, far.probability) - value
        by_far = self._extended(near.probability, far.probability + far.std_error) - value
        sampled = error_of_sum(by_near, by_far, correlation(near, far, whole.std_error))
        bias = abs(self._extended(near.probability, far.probability, quarter.probability) - value)
        error = max(math.hypot(sampled, bias), 1e-6 * value)
        return [replace(Estimate.symmetric(value, error, whole.paths, whole.doubt or far.doubt), bias=bias)]

    def slopes(self) -> list[float]:
        if not self.nearby or self.nearby.sums is None:
            return []
        means = (self.nearby.sums[:, :2] - math.log(self.nearby.units)).exp().tolist()
        return [self.nearby.of([math.log(self._extended(*pair) or math.nan) for pair in means])]
