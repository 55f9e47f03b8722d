"""Runs of faded slots, by an exponential tilt of the Gaussian law of the whole run."""

from collections.abc import Sequence

from torchfade.methods.base import NEEDS_IQ, Cost
from torchfade.methods.options import Options
from torchfade.methods.rarity import coherence, run_lengths
from torchfade.methods.sampling.loop import Sampler, SamplingMethod
from torchfade.methods.tilt.geometry import Run, is_smooth, stretch_factor
from torchfade.methods.tilt.samplers import PATHS_A_PICK, LongWindowSampler, RunSampler, WindowSampler
from torchfade.problem import Problem
from torchfade.simulation.compiler import Compiler

_LONGEST_RUN = 5000
_MOST_RANK = 2500
_LONGEST_STRETCH = 200_000
_MEMORY = 30  # Coherence times in half of a stretch.


def _stretch(problem: Problem, run: int) -> int:
    """Return how many slots are drawn: the window, or enough of it to hold the channel's memory twice."""
    if problem.channel.constant:
        return min(problem.steps, run + 1)
    if problem.steps <= run + 256:
        return problem.steps
    return min(problem.steps, run + 2 * max(128, 2 * run, round(_MEMORY * coherence(problem))))


def _rank(problem: Problem, slots: int) -> float:
    """Return about the numbers of noise that so many slots take."""
    form = problem.channel.gaussian_form()
    if slots > 48 and form.lines and is_smooth(form, slots, problem.device):
        return min(slots, 20 + slots / coherence(problem))
    return slots


class ExponentialTilt(SamplingMethod):
    name = "tilt"
    ignores = ("resample", "compile")
    serves_runs = True

    def obstacle(self, problem: Problem) -> str | None:
        form, device = problem.channel.gaussian_form(), problem.device
        if problem.dynamics != "iq":
            return NEEDS_IQ
        if problem.statistic != "longest":
            return "serves statistic=longest only"
        if form.pinned:
            return "needs a stationary channel, with no start"
        run = max(run_lengths(problem), default=1)
        if run > _LONGEST_RUN:
            return f"takes fades of up to {_LONGEST_RUN:,} slots. Lengthen slot"
        stretch = _stretch(problem, run)
        if stretch > _LONGEST_STRETCH or _rank(problem, stretch) > _MOST_RANK:
            return "cannot hold this channel's memory over so many slots. Lengthen slot"
        if not form.lines and problem.threshold < 1e-5 and is_smooth(form, run + 1, device):
            return "cannot resolve so smooth an autocorrelation over 100 dB down"
        if problem.is_run and not problem.channel.constant:
            factor = stretch_factor(form, min(problem.steps, 48), device)[0]
            if factor.shape[1] < 2 or factor[:, 1].norm() < (1e-10 if form.lines else 1e-5):
                return "sees no motion of the scatter from one slot to the next. Lengthen slot, or set max_doppler=0"
        return None

    def cost(self, problem: Problem, options: Options) -> Cost:
        receiver, seconds, size = problem.channel.gaussian_form().receiver, 0.0, 0.0
        modes, width, runs = len(receiver.powers), receiver.width, run_lengths(problem)
        stretch = _stretch(problem, max(runs))
        whole = _rank(problem, stretch)
        for run in runs:
            rank = min(run + 1, 8 + whole * run / stretch)
            stages, others = 1 + min(100, rank // 12 * 6), (stretch - run) / PATHS_A_PICK
            path = 1e-6 + 4e-8 * modes * rank + stages * run * (1e-8 * width + 1e-10 * modes * rank)
            path += 4e-8 * modes * whole / PATHS_A_PICK + others * (1e-8 * width + 2e-10 * modes * whole)
            seconds += 0.02 + 1e-8 * run * rank**2 + path * options.effort.expected_paths(3 + rank)
            size = max(size, 50 * (modes * run * rank + 1000 * (modes * rank + width * (run + others))))
        return Cost(seconds + 1e-9 * stretch * whole**2, size + 100 * stretch * whole)

    def differentiates(self, problem: Problem) -> bool:
        return not problem.channel.shape_requires_grad

    def samplers(self, problem: Problem, options: Options, compiler: Compiler) -> Sequence[Sampler]:
        runs = run_lengths(problem)
        factor = stretch_factor(problem.channel.gaussian_form(), _stretch(problem, max(runs)), problem.device)
        samplers: list[Sampler] = []
        for run in runs:
            stretch = _stretch(problem, run)
            whole = stretch == problem.steps or problem.channel.constant
            kind = RunSampler if problem.is_run else WindowSampler if whole else LongWindowSampler
            samplers.append(kind(problem, Run.of(problem, factor[:, :stretch], run), options))
        return samplers


METHOD = ExponentialTilt()
