"""`reliability_curve`: a link's unavailability and failure rate against its SNR, solved once and read anywhere."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfade import plots
from torchfade.channels.base import Channel
from torchfade.estimators.asking import OUT_OF_TIME, Solved, asking, solve
from torchfade.estimators.goals import PER_DB
from torchfade.estimators.reliability import run_problem
from torchfade.methods.base import Outcome
from torchfade.methods.choice import lookup
from torchfade.methods.estimate import Z_95, Estimate
from torchfade.methods.options import MOST_PATHS, Effort, Options, Plans
from torchfade.problem import pose
from torchfade.results import Result, plain
from torchfade.slow.curve import Curve
from torchfade.slow.knots import Knots, at_place, number_of
from torchfade.slow.parts import seed_of
from torchfade.support import checks
from torchfade.support.devices import CPU
from torchfade.support.numerics import doubles, finite
from torchfade.support.tracking import Bar, Stopped, TooShort
from torchfade.support.warning import warn

_UNSURE = 0.3  # The relative error of the interpolation past which a reading is warned of.
_AT_ONCE = 2000  # Places that are read together.


class CurveValues(NamedTuple):
    """Figures as in `LinkReliability`, with standard errors. Each is float64, in the shape of the SNRs."""

    unavailability: Tensor
    failure_rate: Tensor
    mtbf: Tensor
    unavailability_std_error: Tensor
    failure_rate_std_error: Tensor


@dataclass(frozen=True, repr=False)
class ReliabilityCurve(Result):
    """A link's reliability at a few SNRs, between which `at` interpolates. The tensors are float64 [knots].

    Attributes:
        snr_db: the mean SNR at one antenna, rising. For a bare channel it is the margin.
        unavailability, failure_rate: as in `LinkReliability`, each with its `…_std_error`.
        mean_std_error: that of the mean of the unavailability and the failures a slot. It gives their correlation.
        floor: the unavailability that no SNR cures.
        down_to: the lowest that was asked for. The last knot may lie far below.
        slot, survival_time, notes, warnings, partial: as in `LinkReliability`.
    """

    snr_db: Tensor
    unavailability: Tensor
    failure_rate: Tensor
    unavailability_std_error: Tensor
    failure_rate_std_error: Tensor
    mean_std_error: Tensor = field(repr=False)
    slot: float
    survival_time: float
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    partial: bool = False
    floor: float = 0.0
    down_to: float = 0.0

    drawn_by = staticmethod(plots.plot_reliability_curve)

    def columns(self) -> dict[str, list]:
        names = ("snr_db", "unavailability", "unavailability_std_error", "failure_rate", "failure_rate_std_error")
        return {name: plain(getattr(self, name)) for name in names}

    def headline(self) -> str:
        return f"The reliability from {self.snr_db[0]:.1f} to {self.snr_db[-1]:.1f} dB"

    @functools.cached_property
    def _curve(self) -> Curve:
        down, onset = self.unavailability, self.failure_rate * self.slot
        errors = self.unavailability_std_error, self.failure_rate_std_error * self.slot, self.mean_std_error
        rows = torch.stack(
            [torch.stack(each, 1) for each in zip((down, onset, (down + onset) / 2), errors, strict=True)], 1
        )
        places = (PER_DB * self.snr_db).tolist()
        knots = zip(places, rows.tolist(), strict=True)
        return Curve({place: [Estimate.symmetric(*each) for each in row] for place, row in knots}, self.floor)

    def at(self, snr_db: Sequence[float] | Tensor | float, shadowing_db: float = 0.0) -> CurveValues:
        """Return the figures at any SNRs, or their averages over lognormal shadowing around those.

        That shadowing comes on top of any that the link has.

        The errors hold those of the knots and of the interpolation. Beyond the knots they grow, with a warning.
        """
        given, curve = finite("snr_db", snr_db, CPU).detach(), self._curve
        deviation = -PER_DB * checks.real("shadowing_db", shadowing_db, least=0, most=30)
        if not given.numel() or given.abs().max() > 300:
            raise ValueError("snr_db must hold one SNR or more, each within 300 dB.")
        places = PER_DB * given.flatten().numpy()
        blocks = np.array_split(places[:, None], math.ceil(len(places) / _AT_ONCE))
        rules = (
            (curve.normal(each, deviation) for each in places)
            if deviation
            else ((each, 1 + 0 * each) for each in blocks)
        )
        found = [(each.values, each.errors, each.bias) for each in (curve.read(*rule) for rule in rules)]
        values, errors, bias = (np.concatenate(each).T for each in zip(*found, strict=True))
        if (unsure := (bias[:2] > _UNSURE * values[:2]).any(0) & (values[0] < 0.99)).any():
            warn(
                f"At {given.flatten()[unsure.argmax()]:g} dB the figures lean on SNRs beyond the curve, which runs "
                f"from {self.snr_db[0]:.1f} to {self.snr_db[-1]:.1f} dB. Go by their errors, or lower down_to."
            )
        down, rate, *spreads = (
            doubles(each, CPU).view(given.shape)
            for each in (values[0], values[1] / self.slot, errors[0], errors[1] / self.slot)
        )
        return CurveValues(down, rate, (1 - down) / rate, *spreads)


def _next_place(knots: Knots, down_to: float, bias: float) -> list[float]:
    """Return places at which the curve still needs a knot, the most needed first."""
    curve = knots.curve
    middles = (curve.places[1:] + curve.places[:-1])[:, None] / 2
    reading = curve.read(middles, np.ones_like(middles))
    errors = (reading.bias / reading.values).max(1) + 0.1 * (abs(curve.weights(middles[:, 0])[0]).sum(1) - 1.7).clip(
        min=0
    )
    lower = [knots.lower(curve, down_to / 2)] * (curve.knots[0][0].probability > down_to)
    return [*lower, knots.higher(curve), *(middles[gap, 0] for gap in np.argsort(-errors) if errors[gap] > bias)]


def reliability_curve(
    channel: Channel,
    slot: float = 1e-3,
    survival_time: float = 0.0,
    *,
    down_to: float = 1e-15,
    rel_error: float = 0.1,
    method: str = "auto",
    seed: int = 0,
    device: str | torch.device = "cpu",
    time_limit: float | None = None,
) -> ReliabilityCurve:
    """Return a link's unavailability and failure rate against its mean SNR, to be read or averaged at any SNR.

    Args:
        down_to: the curve runs from a link that is mostly down to this unavailability, or to the link's floor.
        rel_error: the 95% half-width at each knot. Knots are added until the interpolation is within a third of it.

    See `link_reliability` for the other arguments.
    """
    lookup(method)
    down_to = checks.real("down_to", down_to, above=0, least=1e-100, most=0.01)
    rel_error, seed = checks.real("rel_error", rel_error, least=1e-3, most=1), checks.seed(seed)
    effort, solved = Effort(MOST_PATHS, rel_error, thrift=max(1.0, rel_error / 0.08)), list[Solved]()
    with asking(time_limit):
        posed = pose(channel, None, 1, slot=slot, device=device).detach()
        problem = run_problem(posed, checks.real("survival_time", survival_time, least=0))
        if problem.channel.constant:
            raise ValueError("A channel that never changes has no failure rate. Use link_reliability at each SNR.")
        # The knots of an average over shadowing serve all of this curve's.
        plans = None if problem.channel.at_one_place() is problem.channel else Plans()
        knots, bar, partial = Knots(problem), Bar("curve", " knots"), False
        down_to = max(down_to, (1 + rel_error) * knots.floor)

        def solve_at(place: float) -> Outcome:
            options = Options(
                effort, seed=seed_of(seed, number_of(place)), compile=False, slopes=not solved, later=None, plans=plans
            )
            solved.append(solve(at_place(problem, place), method, options))
            bar.show(len(solved), max(10, len(solved) + 2))
            if solved[-1].outcome.partial:
                raise TooShort(0.0)
            return solved[-1].outcome

        try:
            knots.begin(solve_at)
            while any(knots.add(place, solve_at) for place in _next_place(knots, down_to, rel_error / Z_95 / 3)):
                pass
        except Stopped:
            if len(knots.telling) < 4:
                raise
            partial = True
        finally:
            bar.close()
    result = replace(_result(knots, solved[0], partial), down_to=down_to)
    short = result.unavailability[-1] > 1.5 * down_to and not partial
    result = replace(
        result,
        warnings=(*result.warnings, *[f"The curve ends short of down_to. {knots.refusal}".strip()] * bool(short)),
    )
    warn(*result.warnings)
    return result


def _result(knots: Knots, first: Solved, partial: bool) -> ReliabilityCurve:
    problem, curve = knots.problem, knots.curve
    rows: Any = doubles([[(each.probability, each.std_error) for each in knot] for knot in curve.knots[::-1]], CPU)
    (down, down_error), (onset, onset_error), (_, mean_error) = rows.permute(1, 2, 0)
    estimates = [each for knot in curve.knots for each in knot[:2]]
    return ReliabilityCurve(
        doubles(curve.places[::-1] / PER_DB + 10 * math.log10(problem.channel.needed_snr or 1.0), CPU),
        *(down, onset / problem.slot, down_error, onset_error / problem.slot, mean_error),
        slot=problem.slot,
        survival_time=float(f"{problem.durations[0]:.13g}"),
        notes=(*first.notes(), *[OUT_OF_TIME] * partial),
        warnings=(
            *at_place(problem, curve.places[0]).cautions(),
            *first.warnings(problem.durations * len(estimates), estimates),
        ),
        partial=partial,
        floor=knots.floor,
    )
