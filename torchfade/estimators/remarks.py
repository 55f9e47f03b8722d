"""What an answer says beside its figure: the SNR behind a margin, and what the figure leans on."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torchfade.channels.base import Channel
from torchfade.estimators.asking import Solved, solve
from torchfade.links.fitted import replicates_of
from torchfade.methods.estimate import Z_95
from torchfade.methods.options import Batch
from torchfade.problem import Problem
from torchfade.support.numerics import student_95
from torchfade.support.tracking import Stopped, must_stop, track

ROUGH_DB = 0.15  # The half-width of the margins that only show how far a fit's parameters move one.
_PROFILE_DB = 0.5  # What a fitted profile's grid of delays adds to a margin's band, by the benchmark fitted_links.
FEWEST_REPLICATES = 3  # Of a fit, that give a band.
NO_BAND = (
    "The job was stopped before the fit's own uncertainty was known, so the errors are the method's alone, and too "
    "small. Allow more time."
)


def mean_snr_db(channel: Channel, margin_db: float) -> float | None:
    return channel.needed_snr and margin_db + 10 * math.log10(channel.needed_snr)


def snr_notes(channel: Channel, margin_db: float) -> list[str]:
    if channel.needed_snr is None:
        return []
    snr = 10 * math.log10(channel.needed_snr)
    return [
        f"This margin implies a mean SNR of {snr + margin_db:.2f} dB at each antenna, as a steady channel needs "
        f"{snr:.2f} dB."
    ]


def floor_remedy(problem: Problem, otherwise: str) -> str:
    """Return what to do about a target that no margin meets."""
    if (floor := problem.channel.loss_floor) < 1e-30:
        return otherwise
    return (
        f"Packets are lost at a floor of {floor:.2g}, which no SNR cures. Add transmissions with harq=none, survive "
        "more slots, or mend the modem."
    )


def beyond_the_curve(solved: Solved, limit: Any) -> tuple[list[str], list[str]]:
    """Return notes and warnings on the share of a probability that comes from beyond an error curve's last point."""
    measured, whole = solved.problem.channel.measured_only(), solved.outcome.estimates.get(limit)
    if measured is None or not whole or not whole.probability > 0 or solved.outcome.partial:
        return [], []
    problem = replace(
        solved.problem,
        channel=measured,
        durations=tuple(
            each for each in solved.problem.durations if solved.problem.is_run or solved.problem.limit_of(each) == limit
        ),
    ).detach()
    # With the same seed and as many paths, the two estimates share most of their noise.
    effort = replace(solved.options.effort, paths=min(max(whole.paths, 200), 20_000), rel_error=None, insists=True)
    options = replace(solved.options, effort=effort, batch=Batch(), progress=None, slopes=False, later=None, plans=None)
    try:
        part = solve(problem, solved.method.name, options).estimate(limit).probability
    except (Stopped, ValueError):
        part = math.nan
    if math.isnan(part):
        return ["The share of this answer from beyond the last point of error_curve could not be found."], []
    share = 1 - part / whole.probability
    words = (
        "Under 10%"
        if share < 0.1
        else f"About {100 * share:.0f}%"
        if not whole.paths
        else f"About {10 * round(10 * share)}%"
    )
    line = f"{words} of this answer comes from beyond the last point of error_curve, where it is only continued."
    return ([], [f"{line} Measure the curve further down."]) if share > 0.5 else ([line], [])


def fit_spread(channel: Channel, figure: Callable[[Channel], float], centre: float) -> tuple[float, float] | None:
    """Return how far a figure may lie under and over `centre` (95%), if the channel's parameters come from a fit.

    `Stopped` is raised if the job ends before that is known.
    """
    if channel.origin is None or not (channel.origin.intervals or channel.origin.rivals or channel.origin.replicates):
        return None

    def moved(variant: Channel) -> float:
        try:
            found = figure(variant if channel.origin.replicates else channel.around(variant))
        except ValueError:
            found = math.nan
        if must_stop():
            # A figure that was cut short would show its own noise, and not the fit's.
            raise Stopped
        return found - centre

    if replicates := replicates_of(channel):
        misses = list[float]()
        with contextlib.suppress(Stopped):
            misses.extend(map(moved, track(replicates, "the fit's band")))
        if len(misses) < min(FEWEST_REPLICATES, len(replicates)):
            raise Stopped
        # Their mean counts too, as a fit that leans one way leaves them all there.
        half = student_95(len(misses)) * math.sqrt(sum(each**2 for each in misses) / len(misses))
        return (half, half) if half == half else (math.inf, math.inf)
    ends, rivals = channel.origin.variants(channel.branches)
    pairs, others = [[moved(each) for each in pair] for pair in track(ends, "the fit's band")], list(map(moved, rivals))
    if not all(map(math.isfinite, sum(pairs, others))):
        return math.inf, math.inf
    # A rival has errors of about the same size, around its own value.
    under, over = (
        math.hypot(*(max(0.0, *(side * each for each in pair)) for pair in pairs))
        + max([0.0, *(side * each for each in others)])
        for side in (-1, 1)
    )
    return under, over


def fitted_margin(
    channel: Channel, find: Callable[[Channel], float], margin: float, error: float
) -> tuple[float, list[str], list[str]]:
    """Return a margin's standard error with that of a fit's parameters in it, and notes and warnings on that."""
    try:
        spread = fit_spread(channel, find, margin)
    except Stopped:
        return error, [], [NO_BAND]
    if spread is None:
        return error, [], []
    spread = (math.hypot(spread[0], _PROFILE_DB),) * 2 if channel.origin.replicates else spread
    band = (
        f"anywhere from {margin - spread[0]:.1f} to {margin + spread[1]:.1f} dB (95%)"
        if max(spread) < math.inf
        else "unknown"
    )
    note = f"The fit leaves the margin {band}. That is in the ±, of which the method's own is {Z_95 * error:.1g} dB."
    return math.hypot(error, max(spread) / Z_95), [note], []


def projection_notes(problem: Problem) -> list[str]:
    """Return a line that says what a projected value is of, or none for the true channel."""
    if problem.dynamics == "iq":
        return []
    if problem.channel.axis:
        return ["The value is that of the channel's own SDE, in continuous time."]
    family = problem.channel.family.title()
    exact = family == "Rayleigh"
    if not problem.slotted:
        drift = " with the affine drift" if problem.dynamics == "affine" else ""
        verdict = "exact for Rayleigh" if exact else f"not exact for a {family} channel"
        return [f"The value is the projected SDE's{drift}, in continuous time; the projection is {verdict}."]
    if exact:
        return ["The value is the Euler chain's, which nears the true channel as substeps grows. dynamics=iq is exact."]
    return [
        f"dynamics={problem.dynamics} is not exact for a {family} channel: its tail can be off many times over. "
        "dynamics=iq gives the true channel."
    ]
