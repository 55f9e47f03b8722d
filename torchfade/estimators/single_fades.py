"""The classical figures: outage, how often fades begin, and how long one of them lasts."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from torchfade import plots
from torchfade.channels.base import Channel
from torchfade.estimators.asking import asking, solve
from torchfade.estimators.notes import default_snr_notes
from torchfade.methods.base import Outcome
from torchfade.methods.estimate import Estimate, warning_lines
from torchfade.methods.fade_lengths import FadeLengthsMethod
from torchfade.methods.options import Batch, Effort, Options, Progress
from torchfade.methods.tally import Tally
from torchfade.problem import DOWN, ONSET, Problem, RunProblem, check_durations, pose, slot_limit
from torchfade.results import Result, plain
from torchfade.support import checks
from torchfade.support.numerics import doubles
from torchfade.support.slots import STEPS, WINDOW
from torchfade.support.tracking import Stopped, seconds_left, track
from torchfade.support.warning import warn


@dataclass(frozen=True, repr=False)
class FadeStatistics(Result):
    """The classical figures of the true channel. Times are in seconds, and rates in fades a second.

    Attributes:
        outage_probability: the stationary probability of a faded slot.
        mean_time_in_fade: the mean total over the window, from the channel's own start. So with a `start` it is not
            the window times the outage.
        fade_rate, mean_fade_length: of the stationary channel sampled at this slot length, on which they depend.
        rel_std_error: the relative standard error of those two. Where it is large, too few fades were seen.
        crossing_rate, continuous_fade_length: Rice's figures in continuous time, for a Doppler spectrum only.
    """

    outage_probability: float
    mean_time_in_fade: float
    fade_rate: float
    mean_fade_length: float
    rel_std_error: float
    crossing_rate: float | None = None
    continuous_fade_length: float | None = None
    notes: tuple[str, ...] = ()

    def figures(self) -> dict[str, float | None]:
        return {name: value for name, value in plain(self).items() if name != "notes"}

    def columns(self) -> dict[str, list]:
        return {"figure": list(self.figures()), "value": list(self.figures().values())}


@dataclass(frozen=True, repr=False)
class FadeLengths(Result):
    """P(one fade lasts longer than w), counting each fade once. The tensors are float64 [durations].

    `partial` and `tallies` are as in `FadeCCDF`.
    """

    durations: Tensor
    probability: Tensor
    std_error: Tensor
    partial: bool = False
    tallies: tuple[Tally, ...] = field(default=(), repr=False)
    notes: tuple[str, ...] = ()

    drawn_by = staticmethod(plots.plot_fade_lengths)

    def columns(self) -> dict[str, list]:
        return {
            "duration": plain(self.durations),
            "probability": plain(self.probability),
            "std_error": plain(self.std_error),
        }


def _mean_count(problem: Problem, outage: float) -> float:
    channel = problem.channel
    if channel.start is None:
        return outage * problem.steps
    # Every slot of a short window; the outage changes smoothly enough to interpolate over a long one.
    chosen = (
        np.arange(problem.steps) if problem.steps <= 200 else np.unique(np.geomspace(1, problem.steps, 300).round()) - 1
    )
    outages = [float(bool(problem.starts_faded))] + [channel.law(n).below(problem.threshold).item() for n in chosen[1:]]
    return float(np.trapezoid(outages, chosen) + (outages[0] + outages[-1]) / 2)


def fade_statistics(
    channel: Channel,
    window: float = WINDOW,
    steps: int = STEPS,
    *,
    slot: float | None = None,
    threshold: float | None = None,
    threshold_db: float | None = None,
    seed: int = 0,
    device: str | torch.device = "cpu",
    snr_db: float | None = None,
    time_limit: float | None = None,
) -> FadeStatistics:
    """Return the outage, the mean time in fade, and the rate and mean length of fades. See `fade_ccdf`."""
    levels = {"threshold": threshold, "threshold_db": threshold_db, "snr_db": snr_db}
    with asking(time_limit):
        problem = pose(channel, window, steps, slot=slot, device=device, **levels).detach()
        solved = solve(
            RunProblem.of(problem, 0), "auto", Options(Effort(2**17, 0.005), seed=checks.seed(seed), later=None)
        )
        found, slot = solved.outcome.estimates, problem.slot
        warn(*problem.slips, *channel.cautions, *solved.warnings([0.0], [found[DOWN]]))
    outage = (
        problem.channel.law().below(problem.threshold).item() if problem.channel.has_law else found[DOWN].probability
    )
    onset, error = (0.0, 0.0) if problem.channel.constant else (found[ONSET].probability, found[ONSET].std_error)
    length, relative = (slot * outage / onset, error / onset) if onset else (math.inf, math.inf if error else 0.0)
    figures = FadeStatistics(outage, slot * _mean_count(problem, outage), onset / slot, length, relative)
    if problem.channel.has_spectrum:
        rate = problem.channel.crossing_rate(problem.threshold).item() / slot
        figures = replace(figures, crossing_rate=rate, continuous_fade_length=outage / rate if rate else math.inf)
    return replace(figures, notes=default_snr_notes(channel, levels))


def _by_runs(problem: Problem, options: Options) -> Outcome:
    """Return the share of fades that outlast each limit, as the onsets of so long a run over those of any."""
    effort = replace(options.effort, rel_error=options.effort.rel_error or 0.05, sized=False)
    runs = {
        limit: solve(RunProblem.of(problem, limit), "auto", replace(options, effort=effort, batch=Batch(), later=None))
        for limit in track(sorted({0, *problem.limits}), "lengths")
    }
    every, outcome = runs[0].estimate(ONSET), Outcome(partial=any(each.outcome.partial for each in runs.values()))
    for limit, own in ((limit, each.estimate(ONSET)) for limit, each in runs.items()):
        share = own.probability / (every.probability or math.nan)
        error = math.hypot(own.std_error, share * every.std_error) / (every.probability or math.nan) * bool(limit)
        outcome.estimates[limit] = Estimate.symmetric(
            share, error, own.paths, own.doubt and own.doubt.replace("{instead}", "")
        )
    return outcome


def fade_lengths(
    channel: Channel,
    slot: float,
    durations: Sequence[float] | Tensor,
    *,
    threshold: float | None = None,
    threshold_db: float | None = None,
    paths: int = 200_000,
    rel_error: float | None = None,
    seed: int = 0,
    device: str | torch.device = "cpu",
    progress: Callable[[Progress], None] | None = None,
    batch: Batch | None = None,
    snr_db: float | None = None,
    time_limit: float | None = None,
) -> FadeLengths:
    """Return the distribution of one fade's length, for the stationary channel sampled every `slot` seconds.

    Only the start of a fade is importance-sampled, so values reach down to about 100 / `paths`. With shadowing
    or duplicated links each length is a run of its own, solved to `rel_error` or 5%. See `fade_ccdf` for
    the other arguments.
    """
    slot = checks.real("slot", slot, above=0)
    listed, levels = (
        check_durations(durations),
        {"threshold": threshold, "threshold_db": threshold_db, "snr_db": snr_db},
    )
    limits = [slot_limit(duration, slot, checks.MAX_STEPS) for duration in listed]
    if max(limits) > 100_000:
        raise ValueError("durations must be at most 100,000 slots. Lengthen slot.")
    options = Options.checked(paths=paths, rel_error=rel_error, seed=seed, progress=progress, batch=batch)
    with asking(time_limit):
        problem = pose(channel, None, max(limits) + 2, slot=slot, device=device, statistic="longest", **levels).detach()
        problem = replace(problem, channel=problem.channel.stationary(), starts_faded=None, durations=tuple(listed))
        single = problem.channel.links()[0][0] is problem.channel.at_one_place() and problem.channel.has_gain
        outcome = FadeLengthsMethod().solve(problem, options) if single else _by_runs(problem, options)
        estimates = [outcome.estimates[limit] for limit in limits]
        if math.isnan(estimates[0].probability) and seconds_left() < 0:
            raise Stopped
    if not outcome.partial and math.isnan(estimates[0].probability):
        raise ValueError(f"No fade began in {paths:,} paths. Raise paths or slot, or check that the channel moves.")
    warn(*problem.slips, *channel.cautions, *warning_lines(listed, estimates, str))
    return FadeLengths(
        durations=doubles(listed, problem.device),
        probability=doubles([each.probability for each in estimates], problem.device),
        std_error=doubles([each.std_error for each in estimates], problem.device),
        partial=outcome.partial,
        tallies=outcome.tallies,
        notes=default_snr_notes(channel, levels),
    )
