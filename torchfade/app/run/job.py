"""One job, from its settings to its run folder."""

import contextlib
import dataclasses
import functools
import importlib
import logging
import sys
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

import torch

from torchfade.app.keys.config import Config
from torchfade.app.keys.slips import slips
from torchfade.app.run.board import Board
from torchfade.app.run.context import Context
from torchfade.app.run.earlier import keep_earlier
from torchfade.app.run.report import publish
from torchfade.estimators.asking import finishing
from torchfade.support.checks import FadeWarning
from torchfade.support.torch_settings import threads
from torchfade.support.warning import filtered

_LESS_WORK = {
    "simulate": "lower paths or steps",
    **dict.fromkeys(("inspect", "fit"), "cut out the part of the recording that you need"),
}


class _Forecasts(logging.StreamHandler):
    """The library logs only before a long wait. That is the time to hear of a slip, too."""

    def __init__(self, doubts: Sequence[str]) -> None:
        super().__init__()
        self.doubts = doubts

    def format(self, record: logging.LogRecord) -> str:
        doubts, self.doubts = self.doubts, ()
        return "\nwarning: ".join([super().format(record), *doubts])


@contextlib.contextmanager
def _terminal(doubts: Sequence[str]) -> Iterator[None]:
    """Show the library's forecasts, and hold its warnings back: each report lists them."""
    logger, handler = logging.getLogger("torchfade"), _Forecasts(doubts)
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        with filtered(category=FadeWarning):
            yield
    finally:
        logger.removeHandler(handler)


def run(config: Config, folder: Path, given: Collection[str] = ()) -> float | None:
    """Run the job, and return its main figure. `given` holds the keys that the user set."""
    task = importlib.import_module(f"torchfade.app.tasks.{config.task}")
    claim = functools.cache(lambda: keep_earlier(folder, dataclasses.asdict(context.config)))
    with (
        contextlib.closing(Board(folder, claim)) as board,
        _terminal(slips(config, given, None)),
        threads(config.threads or torch.get_num_threads()),
    ):
        context: Context = Context(config, folder, board, claim)
        with finishing(config.time_limit, f"task={config.task}", _LESS_WORK.get(config.task, "")):
            report = task.run(context)
        report.warnings += slips(config, given, report.result.get("method"))
        publish(report, dataclasses.asdict(context.config), folder, board)
    if report.stopped_by:
        sys.exit(128 + report.stopped_by)
    return report.objective
