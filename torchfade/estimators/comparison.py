"""`compare_margins`: what each change to a link buys."""

import contextlib
import inspect
import itertools
import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from torchfade import plots
from torchfade.channels.base import Channel, check_channel
from torchfade.estimators.asking import OUT_OF_TIME
from torchfade.estimators.reliability import link_reliability
from torchfade.estimators.reliability_result import LinkReliability
from torchfade.methods.options import Batch, Progress
from torchfade.results import Result, plain
from torchfade.support import checks
from torchfade.support.checks import MAX_COMBINATIONS, FadeWarning
from torchfade.support.tracking import Stopped, seconds_left, stopping_when, time_limited, track
from torchfade.support.units import plain_number, takes_units
from torchfade.support.warning import filtered, warn

_USABLE_DB = 0.25  # The standard error from which a margin is worth a row.
_FIRST_TRY = 0.25  # The most of the time left that a row may take to get there, while other rows have no margin.
_ROUGH_ROWS = "The job was stopped early. Some rows are the best estimates so far, each with its own error."
_OF_ONE_ROW = ("dB at each antenna", " of this answer ", OUT_OF_TIME)  # Words in notes that the table leaves out.

Point = dict[str, Any]
Ask = Callable[..., LinkReliability]


@dataclass(frozen=True, repr=False)
class MarginTable(Result):
    """A margin for each combination of the `varied` arguments' values. All lists have one entry a combination.

    Attributes:
        margin_db, std_error: in dB; NaN where the question was refused or not reached, as a warning tells.
        mean_snr_db: the mean SNR at each antenna that the margin implies; NaN for a bare channel.
        partial: whether `time_limit` or Ctrl-C left rows rough or empty.
    """

    varied: dict[str, list]
    margin_db: Sequence[float]
    std_error: Sequence[float]
    mean_snr_db: Sequence[float]
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    partial: bool = False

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


class _Rows:
    """The best margin of each combination so far, or why it was refused."""

    def __init__(
        self, ask: Ask, points: list[Point], progress: Callable[[Progress], None] | None, batch: Batch
    ) -> None:
        self.ask, self.points, self.progress, self.batch = ask, points, progress, batch
        self.answers: dict[int, LinkReliability] = {}
        self.refusals: dict[int, ValueError] = {}

    def empty(self) -> list[int]:
        return [row for row in range(len(self.points)) if row not in self.answers and row not in self.refusals]

    def rough(self) -> list[int]:
        return [row for row, answer in self.answers.items() if answer.partial]

    def fill(self, rows: list[int], most: float) -> None:
        """Give each row an equal share of the time left. One with no usable margin by then may take `most` of it."""
        for done, row in enumerate(track(rows, "margins")):
            share = seconds_left() / (len(rows) - done)
            try:
                with time_limited(max(share, most * seconds_left())):
                    answer = self._answer(self.points[row], share)
            except ValueError as error:
                self.refusals[row] = error
            except Stopped:
                continue
            else:
                earlier = margin_error(self.answers[row]) if row in self.answers else math.inf
                if not answer.partial or margin_error(answer) < earlier:
                    self.answers[row] = answer

    def _answer(self, point: Point, seconds: float) -> LinkReliability:
        due, usable = time.monotonic() + seconds, False

        def progress(state: Progress) -> None:
            nonlocal usable
            usable = usable or (state.margin is not None and state.margin[1] < _USABLE_DB)
            if self.progress:
                self.progress(state)

        def should_stop() -> bool:
            return (usable and time.monotonic() > due) or self.batch.should_stop()

        with stopping_when(should_stop), filtered(category=FadeWarning):
            return self.ask(**point, progress=progress, batch=replace(self.batch, should_stop=should_stop))


def margin_error(answer: LinkReliability) -> float:
    """Return a margin's standard error, which is infinite if its search was stopped before it began."""
    return math.inf if math.isnan(answer.nines) else answer.std_error["margin_db"]


def margin_table(
    ask: Ask,
    vary: Any,
    time_limit: Any = None,
    progress: Callable[[Progress], None] | None = None,
    batch: Batch | None = None,
) -> MarginTable:
    """`ask` takes one combination as keywords, with `progress` and `batch`. A refusal costs only its own row."""
    if (
        not isinstance(vary, Mapping)
        or not vary
        or any(isinstance(each, str) or not hasattr(each, "__len__") or not len(each) for each in vary.values())
    ):
        raise ValueError("vary must lead from each argument to a list of its values, as in {'branches': [1, 2, 4]}.")
    checks.whole("the number of combinations", math.prod(map(len, vary.values())), 1, MAX_COMBINATIONS)
    points = [dict(zip(vary, values, strict=True)) for values in itertools.product(*vary.values())]
    limit = None if time_limit is None else checks.real("time_limit", time_limit, above=0)
    rows = _Rows(ask, points, progress, batch or Batch())
    try:
        with time_limited(limit), stopping_when(rows.batch.should_stop), contextlib.suppress(Stopped):
            rows.fill(rows.empty(), _FIRST_TRY)
            # What quick rows left over goes first to those that have no margin.
            rows.fill(rows.empty(), 1.0)
            rows.fill(rows.rough(), 0.0)
    except KeyboardInterrupt:
        if not rows.answers:
            raise
    if not rows.answers:
        if not rows.empty():
            raise rows.refusals[0]
        if limit is None or rows.batch.should_stop():
            raise Stopped
        raise ValueError(f"time_limit={limit:g} is too short for any margin of the table. Raise it.")
    table = _table(rows)
    warn(*table.warnings)
    return table


def _table(rows: _Rows) -> MarginTable:
    figures, notes, doubts = [], [_ROUGH_ROWS] * bool(rows.rough()), list[str]()
    for row, point in enumerate(rows.points):
        label = ", ".join(f"{name}={value}" for name, value in point.items())
        if (answer := rows.answers.get(row)) is None:
            figures.append((math.nan,) * 3)
            doubts += [f"{label}: {rows.refusals[row]}"] if row in rows.refusals else []
            continue
        snr = math.nan if answer.mean_snr_db is None else answer.mean_snr_db
        figures.append((answer.margin_db, answer.std_error["margin_db"], snr))
        notes += [line for line in answer.notes if not any(words in line for words in _OF_ONE_ROW)]
        doubts += [f"{label}: {line}" for line in answer.warnings]
    if empty := len(rows.empty()):
        doubts.append(
            f"The job was stopped with no margin for {empty:,} of {len(rows.points):,} rows. Allow more time, or list "
            "fewer values."
        )
    margins, errors, snrs = zip(*figures, strict=True)
    varied = {name: [_shown(name, point[name]) for point in rows.points] for name in rows.points[0]}
    partial = bool(empty or rows.rough())
    return MarginTable(varied, margins, errors, snrs, tuple(dict.fromkeys(notes)), tuple(doubts), partial)


def compare_margins(
    channel: Channel, vary: Mapping[str, Sequence[Any]], *, time_limit: float | None = None, **question: Any
) -> MarginTable:
    """Return the margin at every combination of the values in `vary`.

    Args:
        vary: lists for any arguments of the channel, of its `Link` or of `link_reliability`.
        time_limit: seconds for the whole table. It, or Ctrl-C, gives the rows so far as `partial`.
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

    return margin_table(ask, vary, time_limit, question.get("progress"), question.get("batch"))
