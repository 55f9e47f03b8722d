"""How a job is run: its effort, its seed, and how it is split, watched and stopped."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from torchfade.methods.estimate import Z_95, Estimate
from torchfade.methods.tally import Tally
from torchfade.support import checks

DEFAULT_PATHS = 100_000
MOST_PATHS = 100_000_000  # Where a run to `rel_error` gives up, unless `paths` says otherwise.
DISTRUST = 2.5  # How many times its error an estimate with a few large weights may be off.
_SLOPE_SPAN = -0.15  # The change in log P over which a slope is taken.
WORK_SECONDS = 4e-9  # For one number of a sampler's work, on a small CPU.
LEAST_WORK = "least work"  # In plans: that of the fewest paths that give an error bar, where a pilot has shown it.

Plans = dict[Any, Any]


@dataclass(frozen=True)
class Effort:
    """How long to sample: `paths` for each duration, or until `rel_error`, with `paths` as the most.

    `insists` is whether the user chose `paths`, and `sized` whether they chose that or an accuracy. `thrift` divides
    the fewest paths that a sampler draws, where a rough probability will do. `patience` bounds the sampler's own.
    Once so many numbers as `work` have been worked out, a half-width of `enough` will do in place of `rel_error`.
    """

    paths: int
    rel_error: float | None = None
    insists: bool = False
    sized: bool = False
    thrift: float = 1.0
    patience: float = math.inf
    enough: float | None = None
    work: float = math.inf

    def judged(self, estimate: Estimate) -> Estimate:
        """Return the estimate, with a wider error in place of a doubt about its weights if even that is enough."""
        if not (estimate.heavy and estimate.probability and self.thrift > 1 and self.rel_error):
            return estimate
        wider = DISTRUST * max(estimate.std_error, 0.1 * estimate.probability)
        if Z_95 * wider > self.rel_error * estimate.probability:
            return estimate
        return replace(Estimate.symmetric(estimate.probability, wider, estimate.paths), bias=estimate.bias)

    def expected_paths(self, variance: float) -> float:
        """Return the paths that will be spent, if one has this relative variance."""
        return self.paths if self.rel_error is None else min(self.paths, variance * (Z_95 / self.rel_error) ** 2)


@dataclass(frozen=True)
class Progress:
    """The state of a sampling job after a round.

    Attributes:
        done, total: paths, over all durations. Under `rel_error` the total is a forecast.
        estimates: the running estimates of the durations that this round worked on, by duration.
        tallies: what a `Batch` needs to go on from here.
        by_limit: the same estimates, by what the method calls them.
        margin: of a search, the best margin so far and its standard error, in dB.
    """

    done: int
    total: int
    estimates: dict[float, Estimate]
    tallies: tuple[Tally, ...]
    by_limit: dict[Any, Estimate] = field(default_factory=dict)
    margin: tuple[float, float] | None = None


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


@dataclass(frozen=True)
class Options:
    """How a sampling method is run."""

    effort: Effort = Effort(DEFAULT_PATHS)
    resample: bool = True
    seed: int = 0
    compile: bool | str = "auto"
    progress: Callable[[Progress], None] | None = None
    batch: Batch = field(default_factory=Batch)
    slopes: bool = False  # Whether to find how the answer moves with the threshold, where that comes cheap.
    # The solves that follow in the same call, for one forecast of them all. None once that has been given.
    later: tuple[Effort, ...] | None = ()
    spans: tuple[float, ...] = ()  # Further thresholds to read off the same paths, by about how far log P moves.
    plans: Plans | None = None  # Where a method keeps what its pilots found, for other thresholds of one problem.
    guided: bool = False  # Whether to take guided SMC also where a tilt would do.

    def offsets(self, slopes: Callable[[], Sequence[float]], upward: bool) -> list[float]:
        """Return a sampler's `offsets`. `upward` is whether its paths serve a higher threshold too."""
        spans = [_SLOPE_SPAN] * self.slopes + [span for span in self.spans if upward or span < 0]
        return [span / max(1.5, slopes()[0]) for span in spans]

    def with_usual_error(self, rel_error: float) -> "Options":
        """Return the options with this half-width, unless the user has chosen the paths or an accuracy."""
        if self.effort.sized:
            return self
        if self.batch.shards > 1:
            raise ValueError("An accuracy such as rel_error cannot stop shards that do not see each other. Give paths.")
        return replace(self, effort=Effort(MOST_PATHS, rel_error))

    @classmethod
    def checked(
        cls,
        *,
        paths: Any,
        rel_error: Any,
        seed: Any,
        resample: Any = True,
        compile: Any = "auto",
        progress: Any = None,
        batch: Batch | None = None,
    ) -> "Options":
        if rel_error is not None:
            rel_error = checks.real("rel_error", rel_error, least=1e-5, most=1)
        insists = paths is not None
        if paths is None:
            paths = DEFAULT_PATHS if rel_error is None else MOST_PATHS
        batch = batch or Batch()
        checks.whole("shard", batch.shard, 0, checks.whole("shards", batch.shards, 1, 1_000_000) - 1)
        if batch.shards > 1 and rel_error is not None:
            raise ValueError("rel_error cannot stop shards that do not see each other. Give paths instead.")
        effort = Effort(
            checks.whole("paths", paths, 1, checks.MAX_PATHS), rel_error, insists, insists or rel_error is not None
        )
        return cls(
            effort, checks.flag("resample", resample), checks.seed(seed), checks.compile_mode(compile), progress, batch
        )
