"""One job that is made of several problems, each with its own method, noise and sums."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from torchfade.methods.base import Method, Outcome
from torchfade.methods.estimate import Estimate
from torchfade.methods.options import Batch, Options, Progress
from torchfade.methods.tally import Tally
from torchfade.problem import Problem

Chooser = Callable[[Problem, Options], Method]


def seed_of(seed: int, *part: int) -> int:
    return int(np.random.SeedSequence(seed, spawn_key=part).generate_state(1, np.uint64)[0])


class Parts:
    """The sums of all parts stand in one list, so the job is sharded, stopped and resumed like any other."""

    def __init__(self, name: str, whole: Problem, options: Options) -> None:
        self.name, self.whole, self.options = name, whole, options
        # Sums that an earlier release drew for the whole problem stay in the list.
        self.earlier = tuple(tally for tally in options.batch.resume if not tally.part)
        self.sums: dict[int, tuple[Tally, ...]] = {}
        for tally in (tally for tally in options.batch.resume if tally.part):
            number, method, *inner = tally.part
            self.sums[number] = (*self.sums.get(number, ()), replace(tally, method=method, part=tuple(inner)))

    @property
    def tallies(self) -> tuple[Tally, ...]:
        return self.earlier + tuple(
            replace(tally, method=self.name, part=(number, tally.method, *tally.part), level=self.whole.level)
            for number, own in sorted(self.sums.items())
            for tally in own
        )

    def solve(self, number: int, problem: Problem, options: Options, choose: Chooser) -> Outcome:
        """Solve a part, from any sums that it has."""
        report, resume = self.options.progress, self.sums.get(number, ())

        def progress(state: Progress) -> None:
            self.sums[number] = state.tallies
            if report:
                rest = sum(own[0].paths for each, own in self.sums.items() if each != number and own)
                unknown = dict.fromkeys(self.whole.limits, Estimate.unknown())
                report(Progress(rest + state.done, rest + state.total, {}, self.tallies, unknown))

        options = replace(options, seed=seed_of(options.seed, number), progress=progress, later=None)
        method = choose(problem, replace(options, batch=Batch(resume=resume)))
        # A part that draws no paths is solved whole in every shard.
        outcome = method.solve(
            problem, replace(options, batch=replace(options.batch, resume=resume) if method.samples else Batch())
        )
        self.sums[number] = outcome.tallies
        return outcome
