"""The loop that every sampling method shares: rounds of paths until a count or an accuracy is reached."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

from torchfade.estimators.results import Estimate, Tally
from torchfade.simulation.compiler import Compiler

DEFAULT_PATHS = 100_000
MOST_PATHS = 100_000_000  # Where a run to `rel_error` gives up, unless `paths` says otherwise.


class Sampler(Protocol):
    """Estimates the probabilities of `limits` from independent units of `unit` paths, numbered from 0."""

    limits: Sequence[int]
    unit: int
    least_units: int  # Fewer give no error bar that a run may stop on.
    path_seconds: float  # Eagerly, on a small CPU.

    def round_units(self) -> int: ...

    def run(self, first: int, units: int) -> Tally: ...

    def estimates(self, tally: Tally) -> list[Estimate]: ...


@dataclass(frozen=True)
class Effort:
    """How long to sample: `paths` for each duration, or until `rel_error`, with `paths` as the most."""

    paths: int
    rel_error: float | None = None


@dataclass(frozen=True)
class Progress:
    """The state of a sampling job after a round.

    Attributes:
        done, total: paths, over all durations. Under `rel_error` the total is a forecast.
        estimates: the running estimates of the durations that this round worked on, by duration.
        tallies: what a `Batch` needs to go on from here.
    """

    done: int
    total: int
    estimates: dict[float, Estimate]
    tallies: tuple[Tally, ...]


@dataclass(frozen=True)
class Batch:
    """How a sampling job is split, resumed and stopped.

    Attributes:
        shard, shards: run only part number `shard`, from 0, of `shards` disjoint ranges of path indices.
        resume: the tallies of an earlier run with the same arguments. The sum of all shards' tallies merges them.
        should_stop: asked before each round. If it says yes, the job returns a partial result.
    """

    shard: int = 0
    shards: int = 1
    resume: Sequence[Tally] = ()
    should_stop: Callable[[], bool] = lambda: False


def unit_size(effort: Effort, usual: int, largest: int) -> int:
    """Return how many paths are resampled together: many, while enough independent units remain for an error bar."""
    size = max(1, min(usual, effort.paths // 50))
    if effort.rel_error is not None:
        return size
    size = max(size, min(largest, effort.paths // 1000))
    return next((each for each in range(size, size // 2, -1) if effort.paths % each == 0), size)


def _units_wanted(sampler: Sampler, tally: Tally, effort: Effort) -> int:
    """Return the units to reach, as far as the tally can tell. It depends on nothing else, so a job can resume."""
    most = math.ceil(effort.paths / sampler.unit)
    if effort.rel_error is None:
        return most
    if tally.units < sampler.least_units:
        return min(most, sampler.least_units)
    estimates = sampler.estimates(tally)
    excess = max(estimate.rel_error for estimate in estimates) / effort.rel_error
    if excess > 1:
        return min(most, math.ceil(1.1 * tally.units * min(excess, 30) ** 2))
    # A narrow error bar that cannot be trusted is no reason to stop, unless more paths do not mend it.
    if any(estimate.doubt for estimate in estimates) and tally.units < 16 * sampler.least_units:
        return min(most, 2 * tally.units)
    return tally.units


def sample(
    samplers: Sequence[Sampler],
    effort: Effort,
    compiler: Compiler,
    batch: Batch,
    report: Callable[[int, int, dict[int, Estimate], tuple[Tally, ...]], None],
) -> tuple[dict[int, Estimate], tuple[Tally, ...], bool]:
    """Run the samplers in turn. Return the estimates by limit, the tallies, and whether the job was cut short."""
    tallies = list(batch.resume) or [Tally()] * len(samplers)
    if len(tallies) != len(samplers):
        raise ValueError("batch.resume comes from a job with other durations. Resume with the same arguments.")
    stopped = False
    for index, sampler in enumerate(samplers):
        while not stopped:
            wanted = _units_wanted(sampler, tallies[index], effort)
            first, end = (wanted * shard // batch.shards for shard in (batch.shard, batch.shard + 1))
            remaining = end - first - tallies[index].units
            if remaining <= 0:
                break
            if stopped := batch.should_stop():
                break
            # Plan for the whole job, so that all of its shards round alike.
            compiler.plan(wanted * sampler.unit * sampler.path_seconds * len(samplers))
            if compiler.active and effort.rel_error is not None and not tallies[index].units:
                # A compiled round costs a whole block, however little of it is used.
                remaining = max(remaining, effort.paths // sampler.unit)
            tallies[index] += sampler.run(first + tallies[index].units, min(remaining, sampler.round_units()))
            done = sum(tally.units * each.unit for tally, each in zip(tallies, samplers, strict=True))
            ahead = (end - first) * (len(samplers) - index) - sum(tally.units for tally in tallies[index:])
            running = dict(zip(sampler.limits, sampler.estimates(tallies[index]), strict=True))
            report(done, done + max(0, ahead) * sampler.unit, running, tuple(tallies))
    estimates: dict[int, Estimate] = {}
    for sampler, tally in zip(samplers, tallies, strict=True):
        found = sampler.estimates(tally) if tally.units else [Estimate.unknown()] * len(sampler.limits)
        estimates.update(zip(sampler.limits, found if stopped else (_judged(e, effort) for e in found), strict=True))
    return estimates, tuple(tallies), stopped


def _judged(estimate: Estimate, effort: Effort) -> Estimate:
    if effort.rel_error is None or estimate.rel_error <= effort.rel_error or estimate.doubt:
        return estimate
    doubt = f"rel_error={effort.rel_error:g} was not reached at {{durations}} in {effort.paths:,} paths. Raise paths."
    return replace(estimate, doubt=doubt)
