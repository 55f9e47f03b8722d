"""channel.yaml: a fitted channel, stored for the next command. It is read as plain data, with no interpolation."""

import dataclasses
import re
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from torchfade.app.config import CHANNELS, ChannelConfig
from torchfade.app.files import shown, whole_file

CHANNEL_FORMAT = 1


def write_channel(path: Path, kind: str, arguments: Mapping[str, Any]) -> str:
    """Write the file, and return the argument that loads it, quoted for Hydra and for the shell."""
    with whole_file(path) as file:
        yaml.safe_dump({"format": CHANNEL_FORMAT, "channel": {"kind": kind, **arguments}}, file, sort_keys=False)
    name = str(shown(path))
    if not re.fullmatch(r"[\w./-]+", name, re.ASCII):
        name = '"{}"'.format(name.replace('"', '\\"').replace("${", "\\${"))
    return shlex.quote(f"channel_file={name}")


def _number(value: Any) -> Any:
    # YAML 1.1 reads 1e-9, with no point, as text.
    return float(value) if isinstance(value, str) and re.fullmatch(r"[\d.]+e[+-]?\d+", value, re.I) else value


def read_channel(path: str, composed: ChannelConfig, given: set[str]) -> ChannelConfig:
    """Return the stored channel, with the keys that were `given` on the command line in place of its own."""
    try:
        with Path(path).expanduser().open(encoding="utf-8-sig") as file:
            content = yaml.safe_load(file.read(100_000))
        newer = content["format"] > CHANNEL_FORMAT
        stored = (
            composed
            if newer
            else CHANNELS[content["channel"]["kind"]](**{k: _number(v) for k, v in content["channel"].items()})
        )
    except OSError as error:
        raise ValueError(
            f"channel_file={path} cannot be read: {error.strerror}. Use the path that task=fit printed."
        ) from None
    except (yaml.YAMLError, ValueError, KeyError, TypeError, AttributeError):
        raise ValueError(
            f"channel_file={path} is damaged, or is no channel.yaml. Write it again with task=fit."
        ) from None
    if newer:
        raise ValueError(
            f"channel_file={path} has format {content['format']}, which is newer than this torchfade. Upgrade."
        )
    changed = {name: value for name, value in dataclasses.asdict(composed).items() if f"channel.{name}" in given}
    if ("channel" in given or changed.keys() - dataclasses.asdict(stored).keys()) and composed.kind != stored.kind:
        raise ValueError(
            f"channel_file={path} holds a {stored.kind} channel. Set channel={stored.kind} to change its keys."
        )
    return dataclasses.replace(stored, **{"branches": composed.branches, **changed})
