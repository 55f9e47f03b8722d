"""`method=smc`: guided SMC for any channel, also where a tilt would be quicker."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from torchfade.methods import tilt
from torchfade.methods.base import Cost
from torchfade.methods.options import Options
from torchfade.methods.sampling import Sampler
from torchfade.methods.smc.sampler import guided_windows
from torchfade.methods.splitting import Splitting
from torchfade.problem import Problem
from torchfade.simulation.compiler import Compiler
from torchfade.simulation.windows import WindowSource


def _by_runs(problem: Problem) -> bool:
    """Say whether it is enough to draw one run, in place of the whole window."""
    return problem.channel.links()[0][0] is problem.channel and not tilt.METHOD.obstacle(problem)


class GuidedSMC(Splitting):
    """It serves what splitting does, at about the same cost."""

    name, automatic = "smc", False
    ignores = ("resample", "compile")

    def obstacle(self, problem: Problem) -> str | None:
        if any(each.family == "steady" for each, _ in problem.channel.links()):
            return "finds no gradient to follow on a steady channel"
        return None if _by_runs(problem) else super().obstacle(problem)

    def takes_slow_parts(self, problem: Problem) -> bool:
        return not _by_runs(problem)

    def cost(self, problem: Problem, options: Options) -> Cost:
        return tilt.METHOD.cost(problem, options) if _by_runs(problem) else super().cost(problem, options)

    def guess(self, problem: Problem, limit: Any, probability: float, options: Options) -> tuple[float, float] | None:
        return tilt.METHOD.guess(problem, limit, probability, options) if _by_runs(problem) else None

    def samplers(self, problem: Problem, options: Options, compiler: Compiler) -> Sequence[Sampler]:
        if _by_runs(problem):
            return tilt.METHOD.samplers(problem, replace(options, guided=True), compiler)
        return guided_windows(WindowSource(problem, options.seed, compiler), options)


METHOD = GuidedSMC()
