"""The loop behind all that draws paths: rounds of them, until a count or an accuracy is reached."""

import abc
import contextlib
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch

from torchfade.methods.base import Method, Outcome
from torchfade.methods.estimate import Estimate
from torchfade.methods.options import Effort, Options, Progress
from torchfade.methods.sampling.workers import Round, Runner, threads
from torchfade.methods.tally import Tally
from torchfade.problem import Problem
from torchfade.simulation.compiler import Compiler
from torchfade.simulation.dynamics import euler_obstacle
from torchfade.support import checks
from torchfade.support.devices import fits, keep_freed_memory
from torchfade.support.tracking import Bar, Stopped

RELEASED_LAYOUT = "as in 0.1.0"
_ROUND_BYTES = 150e6  # The temporaries of a round, and the heap of its thread.


class Sampler(abc.ABC):
    """Estimates the probabilities of `limits` from independent units of `unit` paths, numbered from 0."""

    limits: Sequence[Any]
    unit: int
    layout: str  # How a seed becomes paths and units. A change in that needs a new name.
    tallies = 1  # How many it keeps.
    least_units: int  # Fewer give no error bar that a run may stop on.
    patience = 16  # How many times those it draws to mend an error bar that cannot be trusted.
    path_seconds: float  # Eagerly, on a small CPU.

    @abc.abstractmethod
    def round_units(self) -> int: ...

    @abc.abstractmethod
    def run(self, first: int, units: int) -> Sequence[Tally]: ...

    @abc.abstractmethod
    def estimates(self, tallies: Sequence[Tally]) -> list[Estimate]: ...

    def gives_up(self, estimates: Sequence[Estimate]) -> bool:
        """Say whether more paths would be wasted."""
        return False

    def slopes(self) -> list[float]:
        """Return d log P / d log threshold² for each limit, or nothing if it was not asked for or is not known."""
        return []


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
        # Slopes are summed inside the rounds.
        workers = 1 if options.slopes else workers_that_fit(problem.device, self.cost(problem, options).bytes)
        with threads(1 if problem.steps <= 1000 else torch.get_num_threads()):
            samplers = self.samplers(problem.detach(), options, compiler)
        asked = {duration: problem.limit_of(duration) for duration in problem.durations}
        outcome = sample(self.name, samplers, options, compiler, asked, workers)
        for sampler in samplers:
            found = zip(sampler.limits, sampler.slopes(), strict=False)
            outcome.slopes.update((limit, slope) for limit, slope in found if math.isfinite(slope))
        if attach:
            # The answer depends on the threshold and the power through their ratio alone.
            ratio = (problem.threshold**2 / problem.channel.power).log()
            for limit, estimate in outcome.estimates.items():
                change = outcome.slopes.get(limit, 0.0) * (ratio - ratio.detach())
                outcome.attached[limit] = estimate.probability * change.exp()
        return outcome


def workers_that_fit(device: torch.device, job_bytes: float = 0.0) -> int:
    """Return how many rounds may run at once: each needs its own memory."""
    workers = torch.get_num_threads()
    while workers > 1 and not fits((workers + 1) * (job_bytes + _ROUND_BYTES), device):
        workers -= 1
    return workers


def path_obstacle(problem: Problem) -> str | None:
    """Return why float32 paths cannot be stepped for the problem, or None if they can."""
    # Rounding would bias where paths land in so narrow a fade.
    if problem.threshold < 10**-4.5:
        return "cannot reach a threshold over 90 dB down, as its paths are float32"
    if problem.moves >= checks.MAX_STEPPED:
        return f"draws every slot, so steps times substeps must be at most {checks.MAX_STEPPED:,}"
    return (reason := euler_obstacle(problem)) and f"cannot step these paths, as {reason}"


def unit_size(effort: Effort, usual: int, largest: int) -> int:
    """Return how many paths are resampled together: many, while enough independent units remain for an error bar."""
    size = max(1, min(usual, effort.paths // 50))
    if effort.rel_error is not None:
        return size
    size = max(size, min(largest, effort.paths // 1000))
    return next((each for each in range(size, size // 2, -1) if effort.paths % each == 0), size)


def _units_done(sampler: Sampler, tallies: Sequence[Tally]) -> int:
    # Sums of another layout count by their paths, so that the next unit has noise that they never saw.
    return math.ceil(tallies[0].paths / sampler.unit)


def _units_wanted(sampler: Sampler, tallies: Sequence[Tally], effort: Effort) -> int:
    """Return the units to reach, as far as the tallies can tell. It depends on nothing else, so a job can resume."""
    most, done = math.ceil(effort.paths / sampler.unit), _units_done(sampler, tallies)
    if effort.rel_error is None:
        return most
    if done < sampler.least_units:
        return min(most, sampler.least_units)
    estimates = sampler.estimates(tallies)
    if sampler.gives_up(estimates):
        return done
    excess = max(estimate.excess(effort.rel_error) for estimate in estimates)
    if excess > 1:
        return min(most, math.ceil(1.1 * done * min(excess, 30) ** 2))
    # A narrow error bar that cannot be trusted is no reason to stop, unless more paths do not mend it.
    if excess and any(estimate.doubt for estimate in estimates) and done < sampler.patience * sampler.least_units:
        return min(most, 2 * done)
    return done


def _resumed(method: str, samplers: Sequence[Sampler], stored: Sequence[Tally]) -> list[list[Tally]]:
    """Return each sampler's tallies."""
    owners = [sampler for sampler in samplers for _ in range(sampler.tallies)]
    stored = stored or [Tally()] * len(owners)
    if len(stored) != len(owners) or any(
        t.limits not in ((), tuple(s.limits)) for t, s in zip(stored, owners, strict=True)
    ):
        raise ValueError("batch.resume comes from a job with other durations. Resume with the same arguments.")
    each = iter(stored)
    return [[next(each).named(method, RELEASED_LAYOUT, s.unit, s.limits) for _ in range(s.tallies)] for s in samplers]


def _span(sampler: Sampler, tallies: Sequence[Tally], options: Options) -> tuple[int, int, int]:
    """Return the first unit of this shard, the next to run, and its end."""
    wanted, batch = _units_wanted(sampler, tallies, options.effort), options.batch
    first, end = (wanted * shard // batch.shards for shard in (batch.shard, batch.shard + 1))
    return first, first + _units_done(sampler, tallies), end


def _upcoming(
    samplers: Sequence[Sampler], held: Sequence[Sequence[Tally]], options: Options, halvings: int
) -> Iterator[Round]:
    """Yield the rounds that remain, if the estimates stay as they are."""
    for sampler, tallies in zip(samplers, held, strict=True):
        (_, begin, end), size = _span(sampler, tallies, options), max(1, sampler.round_units() >> halvings)
        yield from (Round(sampler, first, min(size, end - first)) for first in range(begin, end, size))


def sample(
    method: str,
    samplers: Sequence[Sampler],
    options: Options,
    compiler: Compiler,
    asked: Mapping[float, Any],
    workers: int = 1,
) -> Outcome:
    """Run the samplers in turn. `asked` leads from each duration to its limit, for the reports of progress."""
    effort, batch = options.effort, options.batch
    held, stopped, on_cpu = _resumed(method, samplers, batch.resume), False, compiler.device.type == "cpu"

    def advance(index: int, runner: Runner) -> bool:
        """Run one round of a sampler, if it needs one."""
        sampler, tallies = samplers[index], held[index]
        first, begin, end = _span(sampler, tallies, options)
        if begin >= end:
            return False
        if batch.should_stop():
            raise Stopped
        # Plan for the whole job, so that all of its shards round alike.
        compiler.plan(_units_wanted(sampler, tallies, effort) * sampler.unit * sampler.path_seconds * len(samplers))
        rounds = _upcoming(samplers[index:], held[index:], options, compiler.halvings)
        if compiler.active:
            # A compiled round costs a whole block, however little of it is used.
            units = effort.paths // sampler.unit if effort.rel_error is not None and not begin else end - begin
            rounds = iter([Round(sampler, begin, min(units, max(1, sampler.round_units() >> compiler.halvings)))])
        try:
            with threads(own_threads if compiler.active else 1):
                found = runner(rounds)
        except torch.OutOfMemoryError:
            if sampler.round_units() >> compiler.halvings <= 1:
                raise ValueError(
                    f"Even the smallest block of paths does not fit on {compiler.device}. Lower steps."
                ) from None
            compiler.halvings += 1
            return True
        for place, tally in enumerate(found):
            tallies[place] += tally.named(method, sampler.layout, sampler.unit, sampler.limits)
        paths = [each[0].paths for each in held]
        total = max(sum(paths), sum(paths[:index]) + (end - first) * sampler.unit * (len(samplers) - index))
        bar.show(sum(paths), total)
        if options.progress:
            running = dict(zip(sampler.limits, sampler.estimates(tallies), strict=True))
            named = {duration: running[limit] for duration, limit in asked.items() if limit in running}
            options.progress(Progress(sum(paths), total, named, _flat(held)))
        return True

    keep_freed_memory(compiler.device)
    own_threads, bar = torch.get_num_threads(), Bar("sampling", " paths")
    try:
        with threads(1), contextlib.closing(Runner(workers if on_cpu else 1, batch.should_stop)) as runner:
            for index in range(len(samplers)):
                while advance(index, runner):
                    pass
    except Stopped:
        stopped = True
    finally:
        bar.close()
    estimates: dict[Any, Estimate] = {}
    for sampler, tallies in zip(samplers, held, strict=True):
        found = sampler.estimates(tallies) if tallies[0].units else [Estimate.unknown()] * len(sampler.limits)
        estimates.update(zip(sampler.limits, found if stopped else (_judged(e, effort) for e in found), strict=True))
    return Outcome(estimates, notes=compiler.notes, tallies=_flat(held), partial=stopped or batch.shards > 1)


def _flat(held: Sequence[Sequence[Tally]]) -> tuple[Tally, ...]:
    return tuple(tally for tallies in held for tally in tallies)


def _judged(estimate: Estimate, effort: Effort) -> Estimate:
    if effort.rel_error is None or estimate.excess(effort.rel_error) <= 1 or estimate.doubt:
        return estimate
    doubt = f"rel_error={effort.rel_error:g} was not reached at {{durations}} in {effort.paths:,} paths. Raise paths."
    return replace(estimate, doubt=doubt)
