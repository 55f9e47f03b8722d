"""One job that is made of several problems, each with its own method, noise and sums."""

from dataclasses import replace

from torchfade.methods.base import Outcome
from torchfade.methods.choice import choose
from torchfade.methods.estimate import Estimate
from torchfade.methods.options import Batch, Options, Progress
from torchfade.methods.tally import Tally
from torchfade.problem import Problem


class Parts:
    """The sums of all parts stand in one list, so the job is sharded, stopped and resumed like any other.

    In that list, a tally's `limits` begin with the number of its part and the method that made it.
    """

    def __init__(self, name: str, whole: Problem, options: Options) -> None:
        self.name, self.whole, self.options = name, whole, options
        self.sums: dict[int, tuple[Tally, ...]] = {}
        for tally in options.batch.resume:
            number, method, *limits = tally.limits
            self.sums[number] = (*self.sums.get(number, ()), replace(tally, method=method, limits=tuple(limits)))

    @property
    def tallies(self) -> tuple[Tally, ...]:
        return tuple(
            replace(tally, method=self.name, limits=(number, tally.method, *tally.limits), level=self.whole.level)
            for number, own in sorted(self.sums.items())
            for tally in own
        )

    def solve(self, number: int, problem: Problem, options: Options, method: str = "auto") -> Outcome:
        """Solve a part, from any sums that it has."""
        report = self.options.progress

        def progress(state: Progress) -> None:
            self.sums[number] = state.tallies
            if report:
                others = sum(own[0].paths for each, own in self.sums.items() if each != number and own)
                unknown = dict.fromkeys(self.whole.limits, Estimate.unknown())
                report(Progress(others + state.done, others + state.total, {}, self.tallies, unknown))

        options = replace(
            options,
            seed=(options.seed + number * 2**40) % 2**64,
            batch=replace(options.batch, resume=self.sums.get(number, ())),
            plans=options.plans if options.plans is None else options.plans.setdefault(number, {}),
            progress=progress,
        )
        chosen = choose(method, problem, replace(options, batch=Batch(resume=options.batch.resume)))
        # A part that draws no paths is solved whole in every shard.
        outcome = chosen.solve(problem, options if chosen.samples else replace(options, batch=Batch()))
        self.sums[number] = outcome.tallies
        return outcome
