"""One job, from its settings to its run folder."""

import contextlib
import dataclasses
import importlib
import logging
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import torch

from torchfade.app.board import Board
from torchfade.app.config import Config
from torchfade.app.context import Context, track_with_bar
from torchfade.app.report import publish
from torchfade.checks import FadeWarning
from torchfade.tracking import tracker


@contextlib.contextmanager
def _terminal() -> Iterator[None]:
    """Show the library's progress, and hold its warnings back: each report lists them."""
    logger, handler = logging.getLogger("torchfade"), logging.StreamHandler()
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    token = tracker.set(track_with_bar)
    try:
        with warnings.catch_warnings(action="ignore", category=FadeWarning):
            yield
    finally:
        tracker.reset(token)
        logger.removeHandler(handler)


def run(config: Config, folder: Path) -> None:
    if config.threads:
        torch.set_num_threads(config.threads)
    task = importlib.import_module(f"torchfade.app.tasks.{config.task}")
    with contextlib.closing(Board(folder)) as board, _terminal():
        context = Context(config, folder, board)
        try:
            report = task.run(context)
        finally:
            context.close_bar()
        publish(report, dataclasses.asdict(context.config), folder, board)
    if report.stopped_by:
        sys.exit(128 + report.stopped_by)
