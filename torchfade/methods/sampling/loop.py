"""The loop behind all that draws paths: rounds of them, until a count, an accuracy or a time is reached."""

import abc
import contextlib
import math
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch

from torchfade.methods.base import Method, Outcome
from torchfade.methods.estimate import Estimate
from torchfade.methods.options import WORK_SECONDS, Effort, Options, Progress
from torchfade.methods.sampling.sampler import FEWEST_UNITS, Sampler
from torchfade.methods.sampling.workers import Round, Runner, workers_that_fit
from torchfade.methods.tally import Tally
from torchfade.problem import Problem
from torchfade.released.sums import FIRST_LAYOUT, ONE_CAUSE, misses_causes
from torchfade.simulation.compiler import Compiler
from torchfade.support.devices import keep_freed_memory
from torchfade.support.torch_settings import threads
from torchfade.support.tracking import Bar, Stopped, seconds_left

PATIENCE = 60.0  # Seconds of sampling after which a job that the user has not sized ends with what it has.
ENDED_EARLY = "Sampling ended early, to save time. For a finer answer, set time_limit or paths."
_HEADROOM = 1.15  # Paths over those that just meet `rel_error`: a run should not end on a lucky variance.
_MENDING = 10.0  # About the seconds that may go into mending an error bar that cannot be trusted.
_SHORT_WINDOW = 1000  # Slots up to which setting up is quicker on one thread.
_SLOPE_NOISE = 2.7  # The relative error of a slope over that of its probability, where paths either count or do not.


class SamplingMethod(Method):
    """A method that only has to say how its paths are drawn."""

    samples = True
    ignores: tuple[str, ...] = ("resample",)

    @abc.abstractmethod
    def samplers(self, problem: Problem, options: Options, compiler: Compiler) -> Sequence[Sampler]: ...

    def solve(self, problem: Problem, options: Options) -> Outcome:
        compiler = Compiler(options.compile, problem.device)
        attach = problem.needs_gradient and self.differentiates(problem)
        options = replace(options, slopes=options.slopes or attach)
        with threads(1 if problem.steps <= _SHORT_WINDOW else torch.get_num_threads()):
            samplers = self.samplers(problem.detach(), options, compiler)
        workers = workers_that_fit(problem.device, self.cost(problem, options).bytes)
        limits = {duration: problem.limit_of(duration) for duration in problem.durations}
        outcome = Job(self.name, samplers, options, compiler, problem.level, limits).run(workers)
        return outcome.with_gradients(problem) if attach else outcome


class _Progress:
    """One sampler, with its sums so far."""

    def __init__(self, sampler: Sampler, tallies: list[Tally], options: Options) -> None:
        self.sampler, self.tallies, self.effort, self.batch = sampler, tallies, options.effort, options.batch
        self.round_limit = math.inf  # In units, where time is short.

    @property
    def done(self) -> int:
        # Sums of another layout count by their paths, so that the next unit has noise that they never saw.
        return math.ceil(self.tallies[0].paths / self.sampler.unit)

    def estimates(self) -> list[Estimate]:
        if not self.tallies[0].units:
            return [Estimate.unknown()] * len(self.sampler.limits)
        return self.sampler.estimates(self.tallies[: self.sampler.tallies])

    def wanted(self) -> int:
        """Return the units to reach, as far as the sums can tell. It depends on nothing else, so a job can resume."""
        sampler, effort, done = self.sampler, self.effort, self.done
        skipped = done * sampler.unit - self.tallies[0].paths
        most = math.ceil(
            (min(effort.paths, math.inf if effort.insists else sampler.usual_paths) + skipped) / sampler.unit
        )
        if effort.rel_error is None:
            return most
        thrift = effort.thrift if sampler.least_units >= 100 else effort.thrift**0.5
        least = max(FEWEST_UNITS + 2, round(sampler.least_units / thrift))
        if done < least:
            return min(most, least)
        estimates = [effort.judged(estimate) for estimate in self.estimates()]
        affordable = _MENDING / WORK_SECONDS / (least * sampler.unit * sampler.path_work or 1)
        patience = min(sampler.patience, effort.patience, max(2, affordable))
        hopeless = done > 2 * patience * least and not effort.insists and any(each.heavy for each in estimates)
        if hopeless or sampler.gives_up(estimates):
            return done
        fastest = min(30 / effort.thrift**0.5, 30 if done < 10 * least else 4)

        def needed(rel_error: float) -> int:
            excess = max(estimate.excess(rel_error) for estimate in estimates)
            if excess > 1:
                return math.ceil(_HEADROOM * done * min(excess, fastest) ** 2)
            # A narrow error bar that cannot be trusted is no reason to stop, unless more paths do not mend it.
            return 2 * done if excess and any(each.heavy for each in estimates) and done < patience * least else done

        if effort.enough and sampler.path_work:
            most = min(most, max(needed(effort.enough), round(effort.work / sampler.path_work / sampler.unit)))
        return min(most, needed(effort.rel_error))

    def span(self) -> tuple[int, int, int]:
        """Return the first unit of this shard, the next to run, and its end."""
        wanted, batch = self.wanted(), self.batch
        first, end = (wanted * shard // batch.shards for shard in (batch.shard, batch.shard + 1))
        return first, first + self.done, end

    def rounds(self, halvings: int) -> Iterator[Round]:
        """Yield the rounds that remain, if the estimates stay as they are."""
        (_, begin, end), size = self.span(), max(1, int(min(self.sampler.round_units() >> halvings, self.round_limit)))
        return (Round(self.sampler, first, min(size, end - first)) for first in range(begin, end, size))


class Job:
    """Runs its samplers in turn. Their sums record the `level`, and progress names the `limits` by duration."""

    def __init__(
        self,
        method: str,
        samplers: Sequence[Sampler],
        options: Options,
        compiler: Compiler,
        level: float,
        limits: Mapping[float, Any],
    ) -> None:
        self.method, self.options, self.compiler, self.level, self.limits = method, options, compiler, level, limits
        self.bar, self.own_threads = Bar("sampling", " paths"), torch.get_num_threads()
        owners = [sampler for sampler in samplers for _ in range(sampler.tallies * (1 + len(sampler.offsets)))]
        stored, self.notes = list(options.batch.resume), list[str]()
        if any(each.several_causes for each in samplers) and any(map(misses_causes, stored)):
            stored, self.notes = [], [ONE_CAUSE]
        # Sums may lack those of nearby thresholds.
        stored += (
            [Tally()] * (len(owners) - len(stored)) * (len(stored) in (0, samplers[0].tallies * (len(samplers) == 1)))
        )
        pairs = zip(stored, owners, strict=False)
        if len(stored) != len(owners) or any(t.limits not in ((), tuple(s.limits)) for t, s in pairs):
            raise ValueError("batch.resume comes from a job with other durations. Resume with the same arguments.")
        named = [(s, t.named(method, FIRST_LAYOUT, s.unit, s.limits)) for t, s in zip(stored, owners, strict=True)]
        self.parts = [_Progress(each, [t for s, t in named if s is each], options) for each in samplers]

    @property
    def tallies(self) -> tuple[Tally, ...]:
        return tuple(tally for part in self.parts for tally in part.tallies)

    def _advance(self, index: int, runner: Runner) -> int:
        """Run one round of a sampler, and return its units."""
        part, compiler, effort = self.parts[index], self.compiler, self.options.effort
        sampler, (first, begin, end) = part.sampler, part.span()
        if self.options.batch.should_stop():
            raise Stopped
        # Plan for the whole job, so that all of its shards round alike.
        compiler.plan(min(part.wanted() * sampler.unit * sampler.path_seconds * len(self.parts), self.seconds / 2))
        rounds = (each for later in self.parts[index:] for each in later.rounds(compiler.halvings))
        if compiler.active:
            # A compiled round costs a whole block, however little of it is used.
            units = effort.paths // sampler.unit if effort.rel_error is not None and not begin else end - begin
            rounds = (
                each for each in [Round(sampler, begin, min(units, max(1, sampler.round_units() >> compiler.halvings)))]
            )
        try:
            with threads(self.own_threads if compiler.active else 1):
                found = runner(rounds)
        except torch.OutOfMemoryError:
            if sampler.round_units() >> compiler.halvings <= 1:
                raise ValueError(
                    f"Even the smallest block of paths does not fit on {compiler.device}. Lower steps."
                ) from None
            compiler.halvings += 1
            return 0
        for place, tally in enumerate(found):
            named = tally.named(self.method, sampler.layout, sampler.unit, sampler.limits)
            part.tallies[place] += replace(named, level=self.level)
        self._report(index, (end - first) * sampler.unit)
        return found[0].units

    def _report(self, index: int, each: int) -> None:
        part, paths = self.parts[index], [part.tallies[0].paths for part in self.parts]
        total = max(sum(paths), sum(paths[:index]) + each * (len(paths) - index))
        self.bar.show(sum(paths), total)
        if self.options.progress:
            running = dict(zip(part.sampler.limits, part.estimates(), strict=True))
            named = {duration: running[limit] for duration, limit in self.limits.items() if limit in running}
            self.options.progress(Progress(sum(paths), total, named, self.tallies, running))

    def _finish(self, index: int, runner: Runner, due: float) -> bool:
        """Run a sampler until it is done, or until the time is `due`. Return whether it is done."""
        part, hurried = self.parts[index], self.seconds < math.inf
        unit_seconds = WORK_SECONDS * (part.sampler.path_work or math.inf) * part.sampler.unit
        affordable = (due - time.monotonic()) / 4 / unit_seconds
        part.round_limit = max(1, part.sampler.least_units // 8, affordable) if hurried else math.inf
        while (span := part.span())[1] < span[2]:
            began = time.monotonic()
            if began > due and part.tallies[0].units >= FEWEST_UNITS:
                return False
            units = self._advance(index, runner)
            if hurried:
                # A round that the limit cuts short is lost, so they shrink as it nears.
                left = (due - (now := time.monotonic())) / max(now - began, 1e-4)
                part.round_limit = 2 ** int(math.log2(max(1.0, units * min(8.0, left / 3))))
        return True

    def run(self, workers: int) -> Outcome:
        options, self.seconds, finished, stopped = self.options, seconds_left(), [], False
        unsized = not options.effort.sized and options.batch.shards == 1 and self.seconds == math.inf
        end = time.monotonic() + (PATIENCE if unsized else 0.9 * self.seconds)
        keep_freed_memory(self.compiler.device)
        runner = Runner(workers if self.compiler.device.type == "cpu" else 1, options.batch.should_stop)
        try:
            with threads(1), contextlib.closing(runner), contextlib.closing(self.bar):
                for index in range(len(self.parts)):
                    now = time.monotonic()
                    finished.append(self._finish(index, runner, now + (end - now) / (len(self.parts) - index)))
        except Stopped:
            stopped = True
        outcome = Outcome(notes=[*self.notes, *self.compiler.notes], tallies=self.tallies)
        outcome.partial = stopped or options.batch.shards > 1 or not (unsized or all(finished))
        outcome.work = sum(part.tallies[0].paths * part.sampler.path_work for part in self.parts)
        if unsized and not all(finished):
            outcome.notes.append(ENDED_EARLY)
        for part, done in zip(self.parts, [*finished, *[False] * len(self.parts)], strict=False):
            _add(outcome, part, options.effort if done else None)
        return outcome


def _add(outcome: Outcome, part: _Progress, reached: Effort | None) -> None:
    """Add a sampler's estimates, and their slopes: by a nearby threshold, unless its own guess is the surer."""
    limits, estimates = part.sampler.limits, [part.effort.judged(each) for each in part.estimates()]
    outcome.estimates.update(zip(limits, (checked(each, reached) for each in estimates), strict=True))
    if not part.tallies[0].units:
        return
    nearby = part.sampler.nearby(part.tallies)
    outcome.slopes.update(pair for pair in zip(limits, part.sampler.slopes(), strict=False) if math.isfinite(pair[1]))
    for offset, found in nearby.items():
        outcome.nearby.setdefault(offset, {}).update(zip(limits, found, strict=True))
    offset = min(nearby, key=abs, default=0.0)
    for limit, own, near in zip(limits, estimates, nearby[offset], strict=True) if offset else ():
        if near.probability and _SLOPE_NOISE * own.std_error < 0.4 * own.probability:
            outcome.slopes[limit] = math.log(near.probability / own.probability) / offset


def checked(estimate: Estimate, effort: Effort | None) -> Estimate:
    """Return the estimate, with a doubt if a finished job has missed the accuracy that the user asked for."""
    if effort is None or effort.rel_error is None or estimate.excess(effort.rel_error) <= 1 or estimate.doubt:
        return estimate
    doubt = (
        f"rel_error={effort.rel_error:.2g} was not reached at {{durations}} in {estimate.paths:,} paths. Raise paths."
    )
    return replace(estimate, doubt=doubt) if effort.sized else estimate
