"""Runs of faded slots, by an exponential tilt of the Gaussian law of the whole run."""

import math
from collections.abc import Sequence
from typing import Any

from torchfade.methods.base import NEEDS_IQ, Cost
from torchfade.methods.monte_carlo import HitCounter
from torchfade.methods.options import Options
from torchfade.methods.rarity import coherence, run_lengths
from torchfade.methods.sampling import Sampler, SamplingMethod
from torchfade.methods.sampling.sampler import path_obstacle
from torchfade.methods.tilt.long_windows import LINGERS, LongWindowSampler, lingering
from torchfade.methods.tilt.plan import saddle_point
from torchfade.methods.tilt.samplers import PATHS_A_PICK, RunSampler, WindowSampler
from torchfade.problem import ONSET, Problem
from torchfade.simulation import colouring
from torchfade.simulation.compiler import Compiler
from torchfade.simulation.runs import Run, is_smooth, stretch_factor
from torchfade.simulation.windows import WindowSource, window_seconds
from torchfade.support.torch_settings import threads
from torchfade.support.tracking import watched

_LONGEST_RUN = 5000
_MOST_RANK = 2500
_LONGEST_STRETCH = 200_000
_MEMORY = 30  # Coherence times in half of a stretch.
_COUNTABLE = 1e-3  # A probability that plain paths can tell.
_COUNTING = 8.0  # Seconds of plain paths that the user has not sized.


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
    if slots > 48 and form.lines and is_smooth(form, slots):
        return min(slots, 20 + slots / coherence(problem))
    return slots * form.instants


class ExponentialTilt(SamplingMethod):
    name = "tilt"
    ignores = ("resample", "compile")
    serves_runs = True

    def obstacle(self, problem: Problem) -> str | None:
        if problem.channel.axis:
            return "needs complex gains, which this channel has not"
        form = problem.channel.gaussian_form()
        if problem.dynamics != "iq":
            return NEEDS_IQ
        if problem.statistic != "longest":
            return "serves statistic=longest only"
        if any(other.correlation != form.correlation for other in form.sources):
            return "needs all sources to move alike"
        if form.pinned or problem.channel.drifts(problem.steps):
            return "needs a stationary channel, with no start and no drift of its mean gain"
        run = max(run_lengths(problem), default=1)
        if run > _LONGEST_RUN:
            return f"takes fades of up to {_LONGEST_RUN:,} slots. Lengthen slot"
        stretch = _stretch(problem, run)
        if stretch > _LONGEST_STRETCH or _rank(problem, stretch) > _MOST_RANK:
            return "cannot hold this channel's memory over so many slots. Lengthen slot"
        if not form.lines and problem.threshold < 1e-5 and is_smooth(form, run + 1):
            return "cannot resolve so smooth an autocorrelation over 100 dB down"
        if problem.is_run and not (problem.channel.constant or form.random_losses):
            factor = stretch_factor(form, min(problem.steps, 48))[0]
            if factor.shape[1] < 2 or factor[:, 1].norm() < (1e-10 if form.lines else 1e-5):
                return "sees no motion of the scatter from one slot to the next. Lengthen slot, or set max_doppler=0"
        return None

    def cost(self, problem: Problem, options: Options) -> Cost:
        form, seconds, size = problem.channel.gaussian_form(), 0.0, 0.0
        modes, width, runs = form.modes, form.width, run_lengths(problem)
        stretch = _stretch(problem, max(runs))
        whole = _rank(problem, stretch)
        for run in runs:
            rank = min(run + 1, 8 + whole * run / stretch)
            stages, others = 1 + min(100, rank // 12 * 6), (stretch - run) / PATHS_A_PICK
            path = 1e-6 + 4e-8 * modes * rank + stages * run * (1e-8 * width + 1e-10 * modes * rank)
            path += 4e-8 * modes * whole / PATHS_A_PICK + others * (1e-8 * width + 2e-10 * modes * whole)
            seconds += 0.02 + 1e-8 * run * rank**2 + path * options.effort.expected_paths(3 + rank)
            size = max(size, 30 * (modes * run * rank + 250 * (modes * rank + width * (run + others))))
        return Cost(seconds + 1e-9 * stretch * whole**2, size + 100 * stretch * whole)

    def differentiates(self, problem: Problem) -> bool:
        return not problem.channel.shape_requires_grad

    def guess(self, problem: Problem, limit: Any, probability: float, options: Options) -> tuple[float, float]:
        slots = run_lengths(problem)[0]
        run = Run.of(problem, stretch_factor(problem.channel.gaussian_form(), slots + 1), slots)
        places = 1 if problem.is_run else max(1.0, (problem.steps - slots) / coherence(problem) ** 0.5)
        begins = limit == ONSET or not problem.is_run
        with threads(1):
            return saddle_point(
                run, problem.level, math.log(probability / places), begins, problem.device, options.plans
            )

    def samplers(self, problem: Problem, options: Options, compiler: Compiler) -> Sequence[Sampler]:
        form, runs = problem.channel.gaussian_form(), run_lengths(problem)
        factor, samplers = stretch_factor(form, _stretch(problem, max(runs))), list[Sampler]()
        for slots in watched(runs):
            stretch = _stretch(problem, slots)
            run = Run.of(problem, factor[:, : stretch * form.instants], slots)
            if stretch == problem.steps or problem.channel.constant:
                samplers.append((RunSampler if problem.is_run else WindowSampler)(problem, run, options))
            else:
                samplers.append(_long_window(problem, run, options, compiler))
        return samplers


def _long_window(problem: Problem, run: Run, options: Options, compiler: Compiler) -> Sampler:
    """Return a sampler that extends the stretch, or one that counts whole windows if memory lasts and they can tell."""
    sampler = LongWindowSampler(problem, run, options)
    if (
        lingering(problem, run.slots + run.surrounding)[1].max() < 1e-3
        or path_obstacle(problem)
        or colouring.obstacle(problem)
    ):
        return sampler
    # Far beyond the units that count, so that the choice is not made on their luck.
    pilot = sampler.run(2**40, sampler.least_units)[: sampler.tallies]
    (rough,) = sampler.estimates([tally.named("tilt", "", sampler.unit, ()) for tally in pilot])
    if rough.doubt != LINGERS or rough.probability < _COUNTABLE:
        return sampler
    counter = HitCounter(WindowSource(problem, options.seed, compiler), sampler.limits)
    counter.usual_paths = max(400 / rough.probability, _COUNTING / window_seconds(problem))
    return counter


METHOD = ExponentialTilt()
