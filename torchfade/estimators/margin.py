"""The fade margin at which a long fade becomes as rare as a target."""

import contextlib
import functools
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchfade import plots
from torchfade.channels.base import Channel
from torchfade.estimators.ccdf import answer
from torchfade.estimators.results import FadeCCDF
from torchfade.estimators.search import HIGHEST_DB, LOWEST_DB, Point, Search, first_guess, rough
from torchfade.methods.choice import lookup
from torchfade.methods.options import Batch, Effort, Options, Progress
from torchfade.methods.tally import Tally
from torchfade.plots import margin_event
from torchfade.problem import Problem, pose
from torchfade.results import Result, plain
from torchfade.support import checks
from torchfade.support.devices import full_precision
from torchfade.support.numerics import doubles
from torchfade.support.slots import STEPS, WINDOW

_SEARCH_PATHS = 10_000


@dataclass(frozen=True, repr=False)
class FadeMargin(Result):
    """The margin, in dB of one branch's mean power over the threshold, at which the probability equals the target.

    Attributes:
        margin_db, std_error: in dB. The error is that of the method, not of the channel's parameters.
        threshold: the same margin as an envelope level.
        margins_db, probability, lower, upper: the curve around the answer with its 95% interval, float64 [points].
        method: what was run; never "auto".
        statistic, duration, target: what was asked.
        partial, tallies: as in `FadeCCDF`, of the last evaluation.
    """

    margin_db: float
    std_error: float
    threshold: float
    method: str
    margins_db: Tensor
    probability: Tensor
    lower: Tensor
    upper: Tensor
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    statistic: str = "total"
    duration: float | None = None
    target: float | None = None
    partial: bool = False
    tallies: tuple[Tally, ...] = ()

    drawn_by = staticmethod(plots.plot_margin)

    def columns(self) -> dict[str, list]:
        return {
            "margin_db": plain(self.margins_db),
            **{name: plain(getattr(self, name)) for name in ("probability", "lower", "upper")},
        }

    def headline(self) -> str:
        target = "its target" if self.target is None else f"{self.target:g}"
        margin = f"{self.margin_db:.2f} dB ± {1.96 * self.std_error:.1g} dB (95%)"
        return f"{margin_event(self)} = {target} at a margin of {margin}, by method={self.method}"


def _first_guess(problem: Problem, target: float) -> float:
    """Return the margin at which the outage is the cube root of the target."""
    if not problem.channel.has_law:
        return first_guess(problem, target / problem.steps, problem.limit_of(problem.durations[0]) + 1)
    from scipy.optimize import brentq  # Slow to import.

    law, outage = problem.channel.law(), max(target ** (1 / 3), 1e-6)

    def excess(margin: float) -> float:
        return law.below(doubles(10 ** (-margin / 20), problem.device)).item() - min(outage, 0.9)

    return round(brentq(excess, LOWEST_DB, HIGHEST_DB, xtol=0.01), 1)


def _judge(problem: Problem, options: Options, method: str, target: float) -> Point[FadeCCDF]:
    ccdf, outcome = answer(problem, method, options)
    value, spread, slope = ccdf.probability.item(), ccdf.std_error.item(), next(iter(outcome.slopes.values()), None)
    return Point.of_probability(value, spread, slope, target, sampled=bool(ccdf.paths.any()), result=ccdf)


def snr_notes(channel: Channel, margin_db: float) -> list[str]:
    """Return a line with the mean SNR that a margin implies, for a channel that knows its rate."""
    if channel.needed_snr is None:
        return []
    snr = 10 * math.log10(channel.needed_snr)
    return [
        f"This margin implies a mean SNR of {snr + margin_db:.2f} dB at each antenna, as "
        f"{math.log2(1 + channel.needed_snr):g} bit/s/Hz needs {snr:.2f} dB."
    ]


def _check_reachable(problem: Problem, target: float) -> None:
    (duration,) = problem.durations
    limit = problem.limit_of(duration)
    if limit >= problem.steps:
        raise ValueError(
            f"target cannot be met exactly: duration={duration:g} is not shorter than the window, so the probability "
            "is 0 at every margin. Lengthen window."
        )
    if limit == 0 and problem.channel.start is not None and not problem.channel.start.any():
        raise ValueError("target cannot be met: a start at 0 is faded at every margin. Change start or duration.")


@full_precision()
def fade_margin(
    channel: Channel,
    window: float = WINDOW,
    steps: int = STEPS,
    duration: float = 0.005,
    statistic: str = "total",
    target: float = 1e-9,
    *,
    slot: float | None = None,
    dynamics: str = "iq",
    method: str = "auto",
    paths: int | None = None,
    rel_error: float | None = None,
    resample: bool = True,
    substeps: int = 1,
    seed: int = 0,
    device: str | torch.device = "cpu",
    compile: bool | str = "auto",
    progress: Callable[[Progress], None] | None = None,
    batch: Batch | None = None,
) -> FadeMargin:
    """Return the margin at which a fade longer than `duration` seconds has the probability `target` in a window.

    `paths`, `rel_error` and `batch` apply to the last evaluation; the search before it uses fewer paths.
    See `fade_ccdf` for the rest.
    """
    named = lookup(method)
    problem = pose(
        channel, window, steps, slot=slot, device=device, statistic=statistic, dynamics=dynamics, substeps=substeps
    )
    problem = replace(problem, durations=(checks.real("duration", duration, least=0),))
    target = checks.real("target", target, above=0, least=1e-100, most=0.999)
    options = Options.checked(
        paths=paths, rel_error=rel_error, resample=resample, seed=seed, compile=compile, progress=progress, batch=batch
    )
    _check_reachable(problem, target)
    least, most = named.least_paths(target) if named else 0, options.effort.paths
    if most < least:
        raise ValueError(
            f"target={target:g} cannot be resolved by method={method} with {most:,} paths. Use method=auto."
        )
    quick = rough(options, Effort(min(most, math.ceil(10 * least) or _SEARCH_PATHS)))
    unmet = (
        f"target={target:g} cannot be met: at a margin of {{margin}} the probability is still {{value}}. Change target "
        "or duration, or add branches."
    )
    search = Search(problem, functools.partial(_judge, method=method, target=target), unmet)
    found, slope = search.approach(_first_guess(problem.detach(), target), quick, options)
    notes, margin, error = [], found.margin, 1e-5
    if slope is None:
        if problem.channel.start is None:
            raise ValueError(
                f"target={target:g} was not found, as method={found.result.method} is too noisy. Raise paths."
            )
        notes.append("The probability jumps past the target here, where the threshold meets the channel's start.")
    else:
        cheap = not found.sampled or found.slope == slope
        found, margin, error = search.refine(found, slope, quick, options)
        gap = min(2.0, 1.5 / abs(slope))
        for multiple in (
            ((-2.5, 2.5) if found.sampled else (-6, -4, -2.5, 2.5)) if cheap and not found.result.partial else ()
        ):
            # These only widen the plot.
            with contextlib.suppress(ValueError):
                search.evaluate(min(max(found.margin + multiple * gap, LOWEST_DB), HIGHEST_DB), quick)
    margins = sorted(search.points)
    points = [search.points[each].result for each in margins]
    curve = (torch.cat([getattr(ccdf, name) for ccdf in points]) for name in ("probability", "lower", "upper"))
    probability, lower, upper = curve
    for line in found.result.warnings:
        warnings.warn(line, checks.FadeWarning, stacklevel=2)
    return FadeMargin(
        margin_db=margin,
        std_error=error,
        threshold=problem.amplitude * 10 ** (-margin / 20),
        method=found.result.method,
        margins_db=doubles(margins, problem.device),
        probability=probability,
        lower=lower,
        upper=upper,
        notes=(*found.result.notes, *notes, *snr_notes(problem.channel, margin)),
        warnings=found.result.warnings,
        statistic=statistic,
        duration=problem.durations[0],
        target=target,
        partial=found.result.partial,
        tallies=found.result.tallies,
    )
