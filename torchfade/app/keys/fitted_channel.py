"""channel.yaml on the command line."""

import dataclasses
import shlex
from pathlib import Path
from typing import Any

from torchfade.app.keys.channel_keys import CHANNELS, ChannelConfig
from torchfade.app.keys.config import Config
from torchfade.app.run.folder import shown
from torchfade.storage.channel_file import read_channel_file, write_channel_file


def write_channel(path: Path, origin: Any) -> str:
    """Write the file, and return the argument that loads it, quoted for the shell."""
    fit = dataclasses.asdict(origin)
    write_channel_file(path, fit.pop("kind"), fit.pop("arguments"), fit)
    return shlex.quote(f"channel_file={shown(path)}")


def take_link(path: str, config: Config, given: set[str]) -> None:
    """Put a fitted link's keys into the config, but for those that were `given`."""
    keys = dict(read_channel_file(path)[2].get("link", {}))
    if (branches := keys.pop("branches", 1)) > 1 and "branches" not in given:
        config.branches = config.channel.branches = branches
    for name, value in keys.items():
        if f"link.{name}" not in given and not (name in ("delays", "powers_db") and config.link.profile):
            setattr(config.link, name, value)


def read_channel(path: str, composed: ChannelConfig, given: set[str]) -> ChannelConfig:
    """Return the stored channel, with the keys that were `given` on the command line in place of its own."""
    kind, arguments, _ = read_channel_file(path)
    stored = CHANNELS[kind](**arguments)
    changed = {name: value for name, value in dataclasses.asdict(composed).items() if f"channel.{name}" in given}
    if ("channel" in given or changed.keys() - dataclasses.asdict(stored).keys()) and composed.kind != stored.kind:
        raise ValueError(
            f"channel_file={path} holds a {stored.kind} channel. Set channel={stored.kind} to change its keys."
        )
    return dataclasses.replace(stored, **{"branches": composed.branches, **changed})
