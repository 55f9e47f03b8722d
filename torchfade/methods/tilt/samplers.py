"""From tilted runs to the probabilities of a run and of a window.

By stationarity, P(a run in the window) = U + E[onset × min(J, d)]. U is the probability of a faded run, J the number
of later places that the window has for one, and d how many places before an onset hold no run.
"""

import abc
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchfade.methods.estimate import Estimate
from torchfade.methods.options import Options
from torchfade.methods.sampling import Sampler
from torchfade.methods.sampling.weighted import run_logs, tallies_of, weighted_estimate
from torchfade.methods.smc.schedule import short_of_the_event
from torchfade.methods.tally import Tally
from torchfade.methods.tilt.draws import Points
from torchfade.methods.tilt.plan import plan
from torchfade.problem import Problem
from torchfade.simulation.random import Purpose, path_counters, uniforms
from torchfade.simulation.runs import Run
from torchfade.support.devices import block_values

PATHS_A_PICK = 20


class TiltSampler(Sampler):
    """Draws one run. A subclass turns its paths into one log estimate of each quantity for each unit."""

    path_seconds = 0.0  # Nothing here is compiled.
    patience, paths_a_pick = 64, PATHS_A_PICK

    def __init__(self, problem: Problem, run: Run, options: Options) -> None:
        self.problem, self.seed, self.level, self.limits = problem, options.seed, problem.level, problem.limits
        self.proposal = plan(run, self.level, problem.device, options)
        self.unit, self.layout, self.several_causes = (
            self.proposal.unit,
            self.proposal.layout,
            self.proposal.several_causes,
        )
        self.least_units = self.proposal.least_paths // self.unit
        self.path_work = self.proposal.evaluations * run.path_values
        self.offsets = options.offsets(self.slopes, self.proposal.serves_higher_levels)

    @abc.abstractmethod
    def logs(self, drawn: Points, level: float, first: int) -> Tensor:
        """Return the log estimates [tallies, units] of the units from number `first` on."""

    def means(self, drawn: Points, level: float) -> tuple[Tensor, Tensor]:
        """Return the units' log estimates of a faded run and of an onset, [2, units], and the paths' of an onset."""
        logs = torch.stack(drawn.log_weights(level)).view(2, -1, self.unit)
        return logs.logsumexp(2) - math.log(self.unit), logs[1]

    def round_units(self) -> int:
        run, device = self.proposal.run, self.problem.device
        values = run.path_values + 2 * run.form.width * run.surrounding / self.paths_a_pick
        return max(1, int(block_values(device) / values) // self.unit)

    def run(self, first: int, units: int) -> list[Tally]:
        drawn = self.proposal.draw(self.seed, Purpose.STEP, first * self.unit, units * self.unit)
        logs = torch.cat([self.logs(drawn, self.level * math.exp(offset), first) for offset in (0.0, *self.offsets)])
        # With no hit, the paths' weights still tell how small the answer is.
        peaks = logs.amax(1)
        return tallies_of(logs, peaks.where(peaks.isfinite(), drawn.log_weight.amax().clamp(max=0)))

    def estimates(self, tallies: Sequence[Tally]) -> list[Estimate]:
        found = [weighted_estimate(tally, "Raise paths.", harmless=0.015) for tally in tallies]
        return found if self.proposal.reached else short_of_the_event(found)

    def gives_up(self, estimates: Sequence[Estimate]) -> bool:
        return not self.proposal.reached

    def slopes(self) -> list[float]:
        return [self.proposal.steepness] * len(self.limits)


class RunSampler(TiltSampler):
    tallies = 3

    def logs(self, drawn: Points, level: float, first: int) -> Tensor:
        return run_logs(*self.means(drawn, level)[0])

    def estimates(self, tallies: Sequence[Tally]) -> list[Estimate]:
        down, onset, both = super().estimates(tallies)
        # A constant channel is faded throughout or not at all.
        return [down, Estimate.certain(0.0) if self.problem.channel.constant else onset, both]

    def gives_up(self, estimates: Sequence[Estimate]) -> bool:
        # Where the link is always down it is a clear slot that is rare, and the tilt does not look for those.
        return super().gives_up(estimates) or (estimates[0].lower > 0.99 and bool(estimates[1].doubt))


class WindowSampler(TiltSampler):
    """The slots before a run are drawn for one path in twenty, picked by its weight: they seldom hold another run."""

    def __init__(self, problem: Problem, run: Run, options: Options) -> None:
        super().__init__(problem, run, options)
        self.slots, self.limits, self.places = run.slots, [run.slots - 1], problem.steps - run.slots

    def free_places(self, drawn: Points, level: float, first: int, log_onsets: Tensor) -> Tensor:
        """Return d [units, picks], which is infinite where the stretch holds no earlier run."""
        run, device, units, each = (
            self.proposal.run,
            self.problem.device,
            len(log_onsets),
            -(-self.unit // PATHS_A_PICK),
        )
        if run.surrounding < self.slots:
            return log_onsets.new_full((units, 1), math.inf)
        counters = path_counters(first * each, units * each, device)
        where, radius = uniforms(self.seed, Purpose.CHOICE, 2**50, 2, counters).double().clamp(max=1 - 1e-9)
        quantiles = (where.view(units, each) + torch.arange(each, device=device)) / each
        picks = torch.searchsorted(log_onsets.softmax(1).nan_to_num(1.0).cumsum(1), quantiles).clamp(max=self.unit - 1)
        picks = (picks + self.unit * torch.arange(units, device=device)[:, None]).flatten()
        y = drawn.onsets(level, picks, radius)
        counts = run.surroundings_faded(y.nan_to_num(), level, self.seed, counters).cumsum(0, dtype=torch.int32)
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
