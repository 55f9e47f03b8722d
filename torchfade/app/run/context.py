"""What every task is given: its settings, its folder, and the means to call the library with them."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torchfade
from torchfade.app.keys.channel_keys import CHANNELS, ChannelConfig, LinkConfig
from torchfade.app.keys.config import Config
from torchfade.app.run.board import Board
from torchfade.channels.base import Channel
from torchfade.channels.kinds import build
from torchfade.channels.origin import Origin
from torchfade.methods.choice import lookup
from torchfade.storage.channel_file import read_channel_file
from torchfade.support.files import user_path
from torchfade.support.words import time_span

_RUN_KEYS = ("window", "steps", "statistic", "dynamics", "substeps", "method", "paths", "rel_error", "resample")


def build_channel(config: ChannelConfig) -> Channel:
    arguments = dataclasses.asdict(config)
    if arguments.pop("kind") != type(config).kind:
        raise ValueError(f"channel.kind cannot be set. Use channel={' or '.join(CHANNELS)}.")
    try:
        return build(config.kind, arguments)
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


def _linked(channel: Channel, keys: dict[str, Any]) -> Channel:
    try:
        return torchfade.Link(channel, **keys) if keys else channel
    except ValueError as error:
        raise ValueError(f"link.{error}" if str(error).startswith(tuple(vars(LinkConfig()))) else str(error)) from None


@dataclass
class Context:
    config: Config
    folder: Path
    board: Board
    claim: Callable[[], None]  # To be called before anything in the folder is replaced.

    def channel(self) -> Channel:
        config = self.config
        if config.links:
            channels = (build_channel(CHANNELS[each["channel"]["kind"]](**each["channel"])) for each in config.links)
            links = [_linked(channel, each["link"]) for channel, each in zip(channels, config.links, strict=True)]
            return torchfade.Duplicated(links, [each["offset_db"] for each in config.links])
        channel, usual = build_channel(config.channel), dataclasses.asdict(LinkConfig())
        if config.channel_file is not None and user_path(config.channel_file).exists():
            kind, stored, fit = read_channel_file(config.channel_file)
            now = {name: getattr(config.channel, name) for name in stored}
            channel.origin = Origin(kind, stored, **fit).changed(now)
            channel.unit = channel.unit or channel.origin.unit
        return _linked(
            channel, {name: value for name, value in dataclasses.asdict(config.link).items() if value != usual[name]}
        )

    def describe_channel(self) -> str:
        own = "Duplicated" if self.config.links else describe_channel(self.config.channel)
        return ", ".join(filter(None, (own, self.channel().describe())))

    def understood(self) -> str:
        """Return the figures in which a slip of unit would show."""
        config, channel = self.config, build_channel(self.config.channel)
        parts = [f"slots of {time_span(config.slot_length, 4)}"]
        if config.links:
            return f"Understood: {parts[0]}."
        if channel.has_spectrum:
            parts.append(f"a Doppler of {vars(channel)['max_doppler']:.4g} Hz")
        if k_factor := channel.k_factor.item():
            parts.append(f"K = {10 * math.log10(k_factor):.3g} dB")
        return f"Understood: {', '.join(parts)}."

    def run_arguments(self) -> dict[str, Any]:
        """Return the arguments that `fade_ccdf` and `fade_margin` share."""
        return {name: getattr(self.config, name) for name in (*_RUN_KEYS, "seed", "device", "compile", "time_limit")}

    def ccdf_arguments(self) -> dict[str, Any]:
        event = {name: getattr(self.config, name) for name in ("durations", "threshold", "threshold_db", "snr_db")}
        return {**self.run_arguments(), **event}

    def describe(self, with_threshold: bool = True) -> str:
        config = self.config
        decibels = -10.0 if config.threshold_db is None else config.threshold_db
        level = decibels if isinstance(decibels, str) else f"{decibels:g} dB"
        level = f"threshold {level if config.threshold is None else format(config.threshold, 'g')}"
        level = level if config.snr_db is None else f"a mean SNR of {config.snr_db:g} dB"
        method = lookup(config.method or "auto")
        slots = "continuous time" if method and not method.slotted else f"{config.steps:,.0f} slots"
        threshold = f" {level}," if with_threshold else ""
        return f"{self.describe_channel()},{threshold} {config.window:g} s in {slots}"
