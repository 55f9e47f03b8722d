"""`compare_margins`: what each change to a link buys."""

import inspect
import itertools
import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from torchfade import plots
from torchfade.channels.base import Channel, check_channel
from torchfade.estimators.failures import LinkReliability
from torchfade.estimators.reliability import link_reliability
from torchfade.results import Result, plain
from torchfade.support import checks
from torchfade.support.checks import FadeWarning
from torchfade.support.tracking import track
from torchfade.support.units import plain_number, takes_units
from torchfade.support.warning import filtered, warn

_MOST_POINTS = 10_000


@dataclass(frozen=True, repr=False)
class MarginTable(Result):
    """A margin for each combination of the `varied` arguments' values. All lists have one entry a combination.

    Attributes:
        margin_db, std_error: in dB; NaN where the question was refused, as a warning tells.
        mean_snr_db: the mean SNR at each antenna that the margin implies; NaN for a bare channel.
    """

    varied: dict[str, list]
    margin_db: Sequence[float]
    std_error: Sequence[float]
    mean_snr_db: Sequence[float]
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    drawn_by = staticmethod(plots.plot_comparison)
    shown_rows = 200

    def columns(self) -> dict[str, list]:
        names = ["mean_snr_db"] * any(each == each for each in self.mean_snr_db) + ["margin_db", "std_error"]
        return {**self.varied, **{name: list(getattr(self, name)) for name in names}}

    def headline(self) -> str:
        return f"The margin by {', '.join(self.varied)}"


def _shown(name: str, value: Any) -> Any:
    if isinstance(value, str) and takes_units(name) and (digits := plain_number(name, value)) != value:
        return float(digits)
    return (
        plain(value)
        if value is None or isinstance(value, int | float | str) or hasattr(value, "tolist")
        else str(value)
    )


def margin_table(ask: Callable[..., LinkReliability], vary: Any, time_limit: Any = None) -> MarginTable:
    """`ask` takes one combination as keywords, and a `time_limit`. A refusal costs only its own row."""
    if (
        not isinstance(vary, Mapping)
        or not vary
        or any(isinstance(each, str) or not hasattr(each, "__len__") or not len(each) for each in vary.values())
    ):
        raise ValueError("vary must lead from each argument to a list of its values, as in {'branches': [1, 2, 4]}.")
    checks.whole("the number of combinations", math.prod(map(len, vary.values())), 1, _MOST_POINTS)
    points = [dict(zip(vary, values, strict=True)) for values in itertools.product(*vary.values())]
    end = time.monotonic() + (math.inf if time_limit is None else checks.real("time_limit", time_limit, above=0))
    rows, notes, doubts, refusals = [], list[str](), list[str](), []
    for index, point in enumerate(track(points, "margins")):
        label, share = (
            ", ".join(f"{name}={value}" for name, value in point.items()),
            (end - time.monotonic()) / (len(points) - index),
        )
        try:
            with filtered(category=FadeWarning):
                answer = ask(**point, time_limit=None if time_limit is None else max(share, 1e-3))
        except ValueError as error:
            refusals.append(error)
            rows.append((math.nan,) * 3)
            doubts.append(f"{label}: {error}")
            continue
        rows.append(
            (
                answer.margin_db,
                answer.std_error["margin_db"],
                math.nan if answer.mean_snr_db is None else answer.mean_snr_db,
            )
        )
        notes += [line for line in answer.notes if "dB at each antenna" not in line and " of this answer " not in line]
        doubts += [f"{label}: {line}" for line in answer.warnings]
    if len(refusals) == len(points):
        raise refusals[0]
    warn(*doubts)
    margins, errors, snrs = zip(*rows, strict=True)
    varied = {name: [_shown(name, point[name]) for point in points] for name in vary}
    return MarginTable(varied, margins, errors, snrs, tuple(dict.fromkeys(notes)), tuple(doubts))


def compare_margins(
    channel: Channel, vary: Mapping[str, Sequence[Any]], *, time_limit: float | None = None, **question: Any
) -> MarginTable:
    """Return the margin at every combination of the values in `vary`.

    Args:
        vary: lists for any arguments of the channel, of its `Link` or of `link_reliability`.
        time_limit: seconds for the whole table.
        question: the other arguments of `link_reliability`. The target is `mtbf="10yr"` unless one is given.
    """
    asked, channel = set(inspect.signature(link_reliability).parameters), check_channel(channel)
    if {"threshold", "threshold_db", "snr_db"} & {*question, *vary}:
        raise ValueError("A table of margins takes a target, not a threshold or an SNR. Give mtbf or availability.")
    if not {"mtbf", "availability", "unavailability"} & {*question, *vary}:
        question["mtbf"] = "10yr"

    def ask(**point: Any) -> LinkReliability:
        own = {"branches" if name == "antennas" else name: point.pop(name) for name in list(point) if name not in asked}
        return link_reliability(channel.changed(**own) if own else channel, **{**question, **point})

    return margin_table(ask, vary, time_limit)
