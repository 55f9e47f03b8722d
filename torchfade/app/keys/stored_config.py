"""Configs from stored settings, and how two of them differ. Nothing here imports torch."""

import dataclasses
import json
from collections.abc import Mapping, Sequence
from typing import Any, cast

from omegaconf import OmegaConf

from torchfade.app.keys.channel_keys import CHANNELS
from torchfade.app.keys.config import Config
from torchfade.app.run.folder import flatten

_IMMATERIAL = ("checkpoint_seconds", "threads", "time_limit")


def config_from(settings: Mapping[str, Any]) -> Config:
    """Return the settings of a stored result as a config. Keys added since it was stored take their defaults."""
    blank = Config(channel=CHANNELS[settings["channel"]["kind"]]())
    return cast(Config, OmegaConf.to_object(OmegaConf.merge(blank, settings)))


def difference(stored: Mapping[str, Any], current: Mapping[str, Any], ignored: Sequence[str] = ()) -> str | None:
    """Name the first stored setting that bears on the result and differs. Keys added since count at their defaults."""
    now, then = (flatten(dataclasses.asdict(config_from(each))) for each in (current, stored))
    for name, value in then.items():
        if name not in (*_IMMATERIAL, *ignored) and now.get(name) != value:
            return f"{name}={json.dumps(value)}, not {json.dumps(now.get(name))}"
    return None
