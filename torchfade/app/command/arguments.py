"""The command line as people type it, turned into what Hydra reads: units, file names, and files of keys."""

import itertools
import json
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from omegaconf import OmegaConf

from torchfade.app.keys.channel_keys import CHANNELS
from torchfade.app.keys.config import LEVELS, Config
from torchfade.app.keys.presets import expand_presets
from torchfade.app.run.folder import flatten
from torchfade.storage.channel_file import parse_yaml
from torchfade.support.checks import MAX_COMBINATIONS
from torchfade.support.files import plain_text, read_result, user_path
from torchfade.support.units import QUANTITY, absolute_level, plain_number, takes_units

_FILES = ("trace.path", "channel_file", "shards_dir", "sweep_dir", "links_file", "link.error_curve")
_FOLDERS = ("hydra.run.dir", "hydra.sweep.dir")
_TEXTS = ("trace.column", "trace.time_column", "trace.time_format", "trace.where", "trace.missing", "trace.antennas")
_OTHER_NAMES = {
    "antennas": "branches",
    "link.antennas": "branches",
    "channel.antennas": "branches",
    "link.branches": "branches",
}
_FLAGS = {"--config-path": "path", "-cp": "path", "--config-name": "name", "-cn": "name"}


def _quoted(text: str, interpolates: bool = False) -> str:
    if not interpolates:
        text = re.sub(r"(\\*)\$\{", r"\1\1\\${", text)
    # Backslashes are special only before a quote.
    return '"{}"'.format(re.sub(r'(\\*)("|$)', lambda match: 2 * match[1] + "\\" * len(match[2]) + match[2], text))


def _parses(argument: str, sweeps: bool) -> bool:
    try:
        return not OverridesParser.create().parse_override(argument).is_sweep_override() or sweeps
    except HydraException:
        return False


def for_hydra(argument: str, sweeps: bool) -> str:
    """Return an override with plain numbers for its units, and with quotes where a name needs them."""
    left, equals, value = argument.partition("=")
    key = left.lstrip("+")
    if not equals or argument.startswith(("-", "~")):
        return argument
    if key == "margin_db":
        signs = re.sub(r"(^|,)([+\u2212-]?)(?=[\d.])", lambda match: match[1] + "-" * (match[2] in ("", "+")), value)
        if signs == value and value != "null":
            raise ValueError(
                f"margin_db takes numbers, not {value}. For more, use threshold_db, which is its negative."
            )
        return for_hydra(f"threshold_db={signs}", sweeps)
    if key in _OTHER_NAMES or (key == "threshold" and absolute_level(value)):
        return for_hydra(f"{_OTHER_NAMES.get(key, 'threshold_db')}={value}", sweeps)
    if takes_units(key) and "${" not in value:

        def number(match: re.Match) -> str:
            if absolute_level(match[0]) and key in ("threshold_db", "channel.power"):
                return match[0].replace(" ", "")
            digits = plain_number(key, match[0])
            # A float would lose the last of many nines.
            return f'"{digits}"' if key == "availability" and len(digits) > 16 else digits

        return f"{left}={QUANTITY.sub(number, value.replace(chr(0x2212), '-'))}"
    if key == "trace.axes" and re.fullmatch(r"[a-zA-Z, ]+", value) and value != "null":
        return f"{left}={_quoted(value)}"
    if key in _FILES and value not in ("", "null") and _exists(value):
        return f"{left}={_quoted(value)}"
    if key in _FILES and sweeps and not value.startswith("["):
        found = [_exists(name) for name in value.split(",")]
        if all(found) or (any(found) and not _parses(argument, sweeps)):
            return f"{left}={','.join(map(_quoted, value.split(',')))}"
    if key in _FOLDERS and value.startswith("~"):
        return f"{left}={_quoted(str(Path(value).expanduser()), interpolates=True)}"
    if key in (*_FILES, *_FOLDERS, *_TEXTS) and not _parses(argument, sweeps):
        return f"{left}={_quoted(value, interpolates=key in _FOLDERS)}"
    return expand_presets(argument)


def _exists(name: str) -> bool:
    try:
        return bool(name) and user_path(name).exists()
    except (OSError, RuntimeError, ValueError):
        return False


def _spelt(key: str, value: Any, interpolates: bool) -> str:
    if isinstance(value, Mapping):
        return f"{{{','.join(f'{name}:{_spelt(name, item, interpolates)}' for name, item in value.items())}}}"
    if isinstance(value, list):
        return f"[{','.join(_spelt(key, item, interpolates) for item in value)}]"
    if not isinstance(value, str):
        return json.dumps(value, default=str)
    text = plain_number(key, value) if takes_units(key) and not absolute_level(value) else value
    # YAML 1.1 takes 1e-9 for a word.
    bare = re.fullmatch(r"[+-]?[\d.]+[eE][+-]?\d+" if text == value else ".{,24}", text) or key in (
        "channel",
        "experiment",
        "cluster",
    )
    return text if bare else _quoted(text, interpolates)


def _overrides(keys: dict[str, Any], interpolates: bool) -> Iterator[str]:
    channel, trace = keys.get("channel"), keys.get("trace")
    whole = {
        **{name: keys.pop(name, None) for name in ("study", "links", "vary")},
        "trace.where": trace.pop("where", None) if isinstance(trace, dict) else None,
    }
    if isinstance(channel, dict) and "kind" in channel:
        yield f"channel={channel.pop('kind')}"
    flat = [pair for name, value in keys.items() for pair in flatten({name: value}).items()]
    names = [
        _OTHER_NAMES.get(key, "threshold_db" if key == "margin_db" else key) for key, value in flat if value is not None
    ]
    if twice := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"The file of keys sets {twice[0]} twice. Keep one.")
    for key, value in flat:
        spelt = f"{key}={_spelt(key, value, interpolates)}"
        yield for_hydra(spelt, sweeps=False) if key in (*_OTHER_NAMES, "margin_db") else spelt
    yield from (f"++{key}={_spelt(key, value, interpolates)}" for key, value in whole.items() if value is not None)


def _stored_keys(path: Path) -> dict[str, Any]:
    """Return a result's settings, less those at their defaults."""
    settings = read_result(path, "Give a result.json that the command wrote.").get("settings")
    if not isinstance(settings, dict) or (kind := settings.get("channel", {}).get("kind")) not in CHANNELS:
        raise ValueError(f"{path} holds no settings. Give a result.json that the command wrote.")
    usual: Any = OmegaConf.to_container(
        OmegaConf.structured(Config(channel=CHANNELS[kind](), branches=settings["branches"])), resolve=True
    )
    usual["branches"], usual["channel"]["kind"], usual["channel_file"] = 1, None, settings["channel_file"]
    usual["window"] = None if settings["window"] is None else usual["window"]

    def changed(now: dict[str, Any], before: dict[str, Any]) -> dict[str, Any]:
        nested = {
            name: changed(now[name], item) for name, item in before.items() if isinstance(item, dict) and name in now
        }
        return {name: nested.get(name, item) for name, item in now.items() if item != before.get(name)}

    # Duplicated links bring their own channels.
    return changed({**settings, "channel": usual["channel"]} if settings.get("links") else settings, usual)


def _own_file(flags: Mapping[str, str]) -> list[str] | None:
    """Return the keys of a user's file as overrides, or None if Hydra is to find and compose it."""
    folder, name = user_path(flags.get("path", "")), user_path(flags.get("name", "config"))
    places = (folder / name / "result.json", folder / name, *(folder / f"{name}{end}" for end in (".yaml", ".yml")))
    path = next((place for place in places if place.is_file()), None)
    if path is None or flags == {"name": "config"} and path.name != "config.yaml":
        return None
    if path.suffix == ".json":
        return list(_overrides(_stored_keys(path), interpolates=False))
    try:
        keys = parse_yaml(plain_text(path), yaml.SafeLoader) or {}
    except ValueError as error:
        raise ValueError(f"{path} {error}. Mend it.") from None
    if not isinstance(keys, dict):
        raise ValueError(f"{path} must hold keys, as in `threshold_db: -20`.")
    return None if "defaults" in keys else list(_overrides(keys, interpolates=True))


def is_sweep(arguments: Sequence[str]) -> bool:
    return any(re.fullmatch(r'-m|--multirun|hydra.mode="?MULTIRUN"?|cluster=.*', each) for each in arguments)


def _lists_gathered(arguments: Sequence[str]) -> list[str]:
    """Return the arguments with the first value of each list, and with all the lists in the key `vary`."""
    kept, lists, sizes = [], [], []
    for argument in arguments:
        if (
            "=" not in argument
            or argument.startswith("-")
            or _parses(argument, sweeps=False)
            or not _parses(argument, sweeps=True)
        ):
            kept.append(argument)
            continue
        override = OverridesParser.create().parse_override(argument)
        if (key := override.key_or_group) in ("channel", "experiment", "task", "channel_file", "links_file"):
            raise ValueError(f"task=compare does not vary {key}. Sweep it with -m task=reliability.")
        values = list(itertools.islice(override.sweep_string_iterator(), MAX_COMBINATIONS + 1))
        if not values:
            raise ValueError(f"{argument} holds no value. A range ends before its second number.")
        sizes.append(len(values))
        if math.prod(sizes) > MAX_COMBINATIONS:
            raise ValueError(f"{key} takes the table past {MAX_COMBINATIONS:,} combinations. List fewer values.")
        kept.append(f"{key}={values[0]}")
        # Hydra takes minutes over a list of thousands, so a range passes through it as one text.
        as_text = override.is_range_sweep()
        lists.append(_quoted(f'["{key}",{",".join(values)}]') if as_text else f"[{','.join([key, *values])}]")
    place = next(index for index, each in enumerate(kept) if each == "task=compare")
    return [*kept[:place], *[f"vary=[{','.join(lists)}]"] * bool(lists), *kept[place:]]


def prepared(arguments: Sequence[str]) -> list[str]:
    """Return the arguments for Hydra. Keys on the command line win over those of a file."""
    flags, rest, remaining = {}, [], list(arguments)
    while remaining:
        flag, equals, value = (argument := remaining.pop(0)).partition("=")
        if flag in _FLAGS and (equals or remaining):
            flags[_FLAGS[flag]] = value if equals else remaining.pop(0)
        else:
            rest.append(argument)
    sweeps, compares = is_sweep(rest), "task=compare" in rest
    rest = [for_hydra(argument, sweeps or compares) for argument in rest]
    rest = _lists_gathered(rest) if compares and not sweeps else rest
    if not flags:
        return rest
    if (own := _own_file(flags)) is None:
        if "path" in flags and user_path(flags["path"]).is_dir():
            flags["path"] = str(user_path(flags["path"]).absolute())
        return [*(f"--config-{name}={value}" for name, value in flags.items()), *rest]
    given = {argument.lstrip("+").partition("=")[0] for argument in rest}
    given |= set(LEVELS) if given & set(LEVELS) else set()
    kept = [each for each in own if not {key := each.lstrip("+").partition("=")[0], key.partition(".")[0]} & given]
    # Hydra takes its overrides in one run, after any flags.
    first = next((place for place, each in enumerate(rest) if "=" in each and not each.startswith("-")), len(rest))
    return [*rest[:first], *kept, *rest[first:]]
