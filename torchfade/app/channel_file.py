"""channel.yaml: a fitted channel, stored for the next command. It is read as plain data, with no interpolation."""

import codecs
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
_KEYS = {
    "rayleigh": {"power", "correlation_time"},
    "rice": {"power", "correlation_time", "k_factor"},
    "hoyt": {"power", "correlation_time", "q"},
    "doppler": {"power", "max_doppler", "k_factor", "spectrum"},
}


def write_channel(path: Path, kind: str, arguments: Mapping[str, Any]) -> str:
    """Write the file, and return the argument that loads it, quoted for Hydra and for the shell."""
    with whole_file(path) as file:
        yaml.safe_dump({"format": CHANNEL_FORMAT, "channel": {"kind": kind, **arguments}}, file, sort_keys=False)
    name = str(shown(path))
    if not re.fullmatch(r"[\w./-]+", name, re.ASCII):
        name = '"{}"'.format(name.replace('"', '\\"').replace("${", "\\${"))
    return shlex.quote(f"channel_file={name}")


def _load(path: str) -> Any:
    try:
        with Path(path).expanduser().open("rb") as file:
            raw = file.read(100_000)
    except OSError as error:
        raise ValueError(f"cannot be read: {error.strerror}") from None
    # Only a comment can hold more than ASCII.
    text = raw.decode(
        "utf-16" if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig", "replace"
    )
    try:
        return yaml.load(text, yaml.BaseLoader)  # All text: YAML 1.1 would take 1e-9 for a word anyway.
    except (yaml.YAMLError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        raise ValueError(f"is not valid YAML{f' at line {mark.line + 1}' if mark else ''}") from None


def _stored_channel(content: Any) -> ChannelConfig:
    if not (isinstance(content, dict) and isinstance(content.get("channel"), dict) and "format" in content):
        raise ValueError("lacks the keys format and channel")
    if content["format"] != str(CHANNEL_FORMAT):
        raise ValueError(f"has format {content['format']!r}, which needs a newer torchfade")
    values = dict(content["channel"])
    kind = str(values.pop("kind", "")).lower()
    if kind not in _KEYS:
        raise ValueError(f"has the kind {kind!r}, which is none of {', '.join(_KEYS)}")
    # A default in place of a lost key would give a wrong answer that looks right.
    if values.keys() != _KEYS[kind]:
        raise ValueError(f"has the keys {sorted(values)}, where a {kind} channel has {sorted(_KEYS[kind])}")
    for name in values.keys() - {"spectrum"}:
        try:
            values[name] = float(values[name])
        except (TypeError, ValueError):
            raise ValueError(f"has a {name} that is not a number") from None
    return CHANNELS[kind](**values)


def read_channel(path: str, composed: ChannelConfig, given: set[str]) -> ChannelConfig:
    """Return the stored channel, with the keys that were `given` on the command line in place of its own."""
    try:
        stored = _stored_channel(_load(path))
    except ValueError as error:
        raise ValueError(f"channel_file={path} {error}. Use one that task=fit wrote.") from None
    changed = {name: value for name, value in dataclasses.asdict(composed).items() if f"channel.{name}" in given}
    if ("channel" in given or changed.keys() - dataclasses.asdict(stored).keys()) and composed.kind != stored.kind:
        raise ValueError(
            f"channel_file={path} holds a {stored.kind} channel. Set channel={stored.kind} to change its keys."
        )
    return dataclasses.replace(stored, **{"branches": composed.branches, **changed})
