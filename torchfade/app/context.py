"""What every task is given: its settings, its folder, and the means to call the library with them."""

import dataclasses
import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tqdm import tqdm

import torchfade
from torchfade.app.board import Board
from torchfade.app.config import CHANNELS, ChannelConfig, Config
from torchfade.channels.base import Channel
from torchfade.methods.choice import lookup
from torchfade.methods.options import Progress

_RUN_KEYS = ("window", "steps", "statistic", "dynamics", "substeps", "method", "paths", "rel_error", "resample")


def build_channel(config: ChannelConfig) -> Channel:
    arguments = dataclasses.asdict(config)
    if arguments.pop("kind") != type(config).kind:
        raise ValueError(f"channel.kind cannot be set. Use channel={' or '.join(CHANNELS)}.")
    try:
        return getattr(torchfade, config.constructor())(**arguments)
    except ValueError as error:
        raise ValueError(f"channel.{error}") from None


def describe_channel(config: ChannelConfig) -> str:
    given = config.described()
    kind, branches = given.pop("kind"), given.pop("branches")
    parts = [
        f"{name}={value:.4g}" if isinstance(value, float) else f"{name}={value}".replace(" ", "")
        for name, value in given.items()
        if value is not None
    ]
    combined = f" x {branches} branches" if branches > 1 else ""
    return f"{'OU' if kind == 'ou' else kind.title()} ({', '.join(parts)}){combined}"


def progress_bar(items: Sequence[Any] | None, label: str, **options: Any) -> tqdm:
    """Return a bar that appears only once the work has proved long, and seldom if it goes to a log."""
    live = sys.stderr.isatty()
    return tqdm(items, label, delay=2 if live else 10, mininterval=0.2 if live else 10, leave=not live, **options)


def track_with_bar(items: Sequence[Any], label: str) -> Iterable[Any]:
    return progress_bar(items, label)


@dataclass
class Context:
    config: Config
    folder: Path
    board: Board
    _bar: tqdm | None = None

    def channel(self) -> Channel:
        channel = build_channel(self.config.channel)
        try:
            return torchfade.Link(channel, **dataclasses.asdict(self.config.link)) if self.config.has_link else channel
        except ValueError as error:
            own = str(error).startswith(tuple(vars(self.config.link)))
            raise ValueError(f"link.{error}" if own else str(error)) from None

    def describe_channel(self) -> str:
        return ", ".join(filter(None, (describe_channel(self.config.channel), self.channel().describe())))

    def run_arguments(self) -> dict[str, Any]:
        """Return the arguments that `fade_ccdf` and `fade_margin` share."""
        return {name: getattr(self.config, name) for name in (*_RUN_KEYS, "seed", "device", "compile")}

    def ccdf_arguments(self) -> dict[str, Any]:
        event = {name: getattr(self.config, name) for name in ("durations", "threshold", "threshold_db")}
        return {**self.run_arguments(), **event, "progress": self.show_progress}

    def describe(self, with_threshold: bool = True) -> str:
        config = self.config
        decibels = -10.0 if config.threshold_db is None else config.threshold_db
        level = f"{decibels:g} dB" if config.threshold is None else f"{config.threshold:g}"
        slots = (
            f"{config.steps:g} slots"
            if not (method := lookup(config.method or "auto")) or method.slotted
            else "continuous time"
        )
        threshold = f" threshold {level}," if with_threshold else ""
        return f"{self.describe_channel()},{threshold} {config.window:g} s in {slots}"

    def show_progress(self, progress: Progress) -> None:
        if self._bar is None or progress.done < self._bar.n:
            self.close_bar()
            self._bar = progress_bar(None, "sampling", unit=" paths", unit_scale=True)
        self._bar.total = progress.total
        self._bar.update(progress.done - self._bar.n)

    def close_bar(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None
