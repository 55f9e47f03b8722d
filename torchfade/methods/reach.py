"""The durations that are reported when none are asked for."""

import math

import numpy as np

from torchfade.backward.chain import chain_width
from torchfade.backward.guide import GuideSolver
from torchfade.channels.ou import OUChannel
from torchfade.methods.splitting import pilot
from torchfade.numerics import TINY
from torchfade.problem import Problem
from torchfade.simulation.compiler import Compiler
from torchfade.simulation.windows import WindowSource

DEEPEST = 1e-12
_WORK = 1e11


def default_limits(problem: Problem) -> list[int]:
    """Return about ten evenly spaced counts, from 0 to where the probability falls to about 1e-12."""
    top = problem.steps - 1
    if top and problem.certainty(top) == 0:
        top -= 1
    markov = problem.channel.markov_form()
    last = min(top, _deepest_limit(problem.markov(), top) if markov else _deepest_by_pilots(problem, top))
    stride = max(1, math.ceil(last / 10))
    return [*range(0, max(1, last - stride // 2), stride), last] if last else [0]


def _deepest_limit(problem: Problem[OUChannel], top: int) -> int:
    solver, reach = GuideSolver(problem), min(top, 128)
    while True:
        limits = np.unique(np.concatenate([np.linspace(0, reach, 12), np.geomspace(1, reach + 1, 12) - 1]).round())
        counts = limits.astype(int).tolist()
        width = chain_width(counts, problem.kept, problem.steps)
        if 2 * solver.grid.cells**2 * problem.steps * width > _WORK:
            return top
        depths = -solver.rough_ccdf(counts).clamp(min=TINY).log().cpu().numpy()
        if depths[-1] >= -math.log(DEEPEST) or reach == top:
            return math.ceil(np.interp(-math.log(DEEPEST), np.maximum.accumulate(depths), limits))
        reach = min(top, 4 * reach)


def _deepest_by_pilots(problem: Problem, top: int) -> int:
    """Bisect on small splitting runs, whose seed is fixed so that every seed reports the same durations."""
    source = WindowSource(problem, 0, Compiler(False, problem.device))
    low, high, trial = 0, top, top
    while high - low > max(1, high // 20) or trial == top:
        low, high = (trial, high) if pilot(source, trial, paths=400, deepest=DEEPEST).complete else (low, trial)
        if low == high:
            break
        trial = (low + high) // 2
    return high
