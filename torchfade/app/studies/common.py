"""What the studies share."""

import contextlib
import math
import re
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

import numpy as np
from matplotlib.figure import Figure

from torchfade import FadeCCDF, OUChannel, fade_ccdf, simulate
from torchfade.app.run.context import Context
from torchfade.app.run.folder import Table
from torchfade.app.run.report import Report
from torchfade.channels.base import Channel
from torchfade.plots import ccdf_table
from torchfade.support import checks
from torchfade.support.tracking import Stopped, must_stop, time_limited

Answer = TypeVar("Answer")
DYNAMICS_NAMES = {"iq": "I/Q", "projected": "projected", "affine": "projected, affine drift"}
_CHUNK = 100_000
_SHORTEST_SHARE = 0.1  # Seconds. Hardly any question is answered in less.


class Study:
    """Collects a study's curves, and the notes and warnings that came with them."""

    def __init__(self, context: Context) -> None:
        self.context, self.config, self.channel = context, context.config, context.channel()
        self.report = Report(context.describe())
        self.curves: dict[str, Table] = {}
        self._questions, self._end = 1, time.monotonic() + (self.config.time_limit or math.inf)

    def expect(self, questions: int) -> None:
        """Say how many questions are to come, so that a `time_limit` is shared among them."""
        self._questions = questions

    def in_share(self, question: Callable[[], Answer]) -> Answer:
        """Ask the next question in its share of the time. If that is too short for any answer, it gets more."""
        share = max((self._end - time.monotonic()) / self._questions, _SHORTEST_SHARE)
        self._questions = max(1, self._questions - 1)
        while not must_stop():
            with contextlib.suppress(Stopped), time_limited(share):
                return question()
            share *= 4
        raise Stopped

    def ou_channel(self) -> OUChannel:
        if not isinstance(markov := self.channel.markov_form(), OUChannel):
            raise ValueError("channel must be an OU channel for this experiment. Use rayleigh, rice, hoyt or ou.")
        return markov

    def option(self, name: str) -> Any:
        if name not in self.config.study:
            raise ValueError(f"study.{name} is missing. Start from a preset: torchfade --help lists them.")
        return self.config.study[name]

    def options(self, name: str) -> list[Any]:
        values = self.option(name)
        if values == []:
            raise ValueError(f"study.{name} must hold at least one value.")
        return values if isinstance(values, list) else [values]

    def numbers(self, name: str, **bounds: float) -> list[float]:
        return [checks.real(f"study.{name}", value, **bounds) for value in self.options(name)]

    @property
    def paths(self) -> int:
        return checks.whole("paths", self.config.paths, 1, checks.MAX_PATHS)

    @property
    def event(self) -> dict[str, Any]:
        event = {
            name: getattr(self.config, name) for name in ("window", "steps", "threshold", "threshold_db", "device")
        }
        if self.config.snr_db is not None:
            event["threshold_db"] = 10 * math.log10(self.channel.needed_snr or 1.0) - self.config.snr_db
        return event

    def ccdf(self, label: str, channel: Channel | None = None, **changes: Any) -> Table:
        """Run `fade_ccdf` with the job's settings and these changes, and keep the curve under `label`."""
        return self.keep(label, self.ask(channel or self.channel, **{**self.context.ccdf_arguments(), **changes}))

    def ask(self, channel: Channel, **arguments: Any) -> FadeCCDF:
        """Run `fade_ccdf` in its share of the time. A study's figures need every duration."""
        arguments["time_limit"] = None

        def question() -> FadeCCDF:
            ccdf = fade_ccdf(channel, **arguments)
            if ccdf.probability.isnan().any():
                raise Stopped
            return ccdf

        return self.in_share(question)

    def keep(self, label: str, ccdf: FadeCCDF) -> Table:
        self.report.notes += ccdf.notes
        self.report.warnings += [f"{label}: {line}" for line in ccdf.warnings]
        self.curves[label] = ccdf_table(ccdf)
        return self.curves[label]

    def powers(self, dynamics: str) -> Iterator[np.ndarray]:
        """Yield R [paths, steps + 1] in chunks, from time 0 to the end of the window itself."""
        config = self.config
        paths, steps = self.paths, checks.whole("steps", config.steps, 1, 10**5)
        shared = {name: getattr(config, name) for name in ("seed", "substeps", "device", "compile")}
        chunk = max(1, _CHUNK * 100 // steps)
        for first in range(0, paths, chunk):
            size, window = min(chunk, paths - first), config.window * (steps + 1) / steps
            yield simulate(self.channel, window, steps + 1, size, dynamics, first_path=first, **shared).cpu().numpy()

    def finish(self, name: str, figure: Figure, table: Table | None = None, summary: str = "") -> Report:
        """Return the report, whose table is the curves unless another is given."""
        table = stacked(self.curves) if table is None else table
        self.report.text += f"\n{summary}" if summary else ""
        self.report.figures[name], self.report.tables[name], self.report.result["table"] = figure, table, table
        for label, curve in self.curves.items():
            self.report.curves[re.sub(r"[^\w.]+", "_", f"ccdf {label}")] = curve
        return self.report


def stacked(tables: Mapping[str, Mapping[str, Any]]) -> dict[str, list[Any]]:
    """Return tables of the same columns as one, with their labels in the column "curve"."""
    rows: dict[str, list[Any]] = {"curve": []}
    for label, table in tables.items():
        for name, values in table.items():
            rows.setdefault(name, []).extend(np.asarray(values).tolist())
        rows["curve"] += [label] * len(values)
    return rows
