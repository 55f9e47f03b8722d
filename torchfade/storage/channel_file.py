"""channel.yaml: a fitted channel. It is read as plain data, with no interpolation. Nothing here imports torch."""

import contextlib
import json
import re
import textwrap
import unicodedata
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from torchfade.support import checks
from torchfade.support.files import plain_text, read_result, user_path, whole_file

CHANNEL_FORMAT = 3  # Format 1 has no los_doppler, and format 2 nothing of the fit.
_KEYS = {
    "rayleigh": {"power", "correlation_time"},
    "rice": {"power", "correlation_time", "k_factor"},
    "hoyt": {"power", "correlation_time", "q"},
    "doppler": {"power", "max_doppler", "k_factor", "spectrum"},
    "nakagami": {"power", "correlation_time", "m"},
    "lognormal": {"power", "correlation_time", "deviation_db"},
    "rain": {"power", "correlation_time", "attenuation_db", "percents", "rain_probability"},
}
_LISTS = ("attenuation_db", "percents", "delays", "powers_db")


def write_channel_file(path: Path, kind: str, arguments: Mapping[str, Any], fit: Mapping[str, Any]) -> None:
    """`fit` holds the other fields of the channel's `Origin`."""
    with whole_file(path) as file:
        arguments = {**arguments, "los_doppler": arguments.get("los_doppler", 0.0)} if kind == "doppler" else arguments
        yaml.safe_dump({"format": CHANNEL_FORMAT, "channel": {"kind": kind, **arguments}}, file, sort_keys=False)
        # A line each, so that no change of indent can spoil them.
        lines = {"trusted": not fit["warnings"], **fit}
        file.write("fit:\n" + "".join(f"  {name}: {json.dumps(value)}\n" for name, value in lines.items()))


class RepeatedKey(ValueError):
    """A YAML mapping has one key twice."""


def parse_yaml(text: str, loader: Any = yaml.BaseLoader) -> Any:
    class UniqueKeys(loader):
        """PyYAML would keep the last of two equal keys, in silence."""

        def compose_mapping_node(self, anchor: Any) -> yaml.MappingNode:
            node, lines = super().compose_mapping_node(anchor), dict[str, int]()
            for key in (key for key, _ in node.value if isinstance(key, yaml.ScalarNode) and key.value != "<<"):
                line = key.start_mark.line + 1
                if first := lines.get(key.value):
                    where = f"line {line}" if first == line else f"lines {first} and {line}"
                    raise RepeatedKey(f"has the key {key.value!r} twice, in {where}")
                lines[key.value] = line
            return node

    try:
        return yaml.load(text, UniqueKeys)
    except (yaml.YAMLError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        raise ValueError(f"is not valid YAML{f' at line {mark.line + 1}' if mark else ''}") from None


def _lowered(content: Any) -> dict[str, Any]:
    return {str(name).strip().lower(): value for name, value in content.items()} if isinstance(content, dict) else {}


def _number(name: str, text: Any) -> float:
    if isinstance(text, str) and re.fullmatch(r"[1-9]\d{0,2},\d{3}", text):
        raise ValueError(f"has {name}: {text}, whose comma may mark decimals or thousands")
    try:
        return checks.real(name, str(text).replace(",", "."))
    except ValueError:
        raise ValueError(f"has a {name} that is not a number") from None


def _link(stored: Mapping[str, Any]) -> dict[str, Any]:
    if not stored:
        return {}
    keys = {"branches": int(_number("branches", stored["branches"]))} | {
        name: _value(name, stored[name])
        for name in ("bandwidth", "delays", "powers_db")
        if "bandwidth" in stored or "delays" in stored
    }
    if keys["branches"] > 1:
        rows = stored["antenna_correlation"]
        keys["antenna_correlation"] = [
            [each if "j" in each else _number("correlation", each) for each in row] for row in rows
        ]
    return keys


def _stored_fit(fit: Mapping[str, Any]) -> dict[str, Any]:
    """Return the fields of an `Origin`."""
    try:
        warnings = tuple(map(str, fit["warnings"]))
        return {
            "warnings": warnings or ("Its reasons were deleted.",) * (str(fit["trusted"]).lower() != "true"),
            "intervals": tuple(
                (str(name), _number(name, low), _number(name, high)) for name, low, high in fit["intervals"]
            ),
            "rivals": tuple(
                {"kind": kind, **rest} for kind, rest in (_checked(_lowered(each), 1) for each in fit["rivals"])
            ),
            "unit": {"dbm": "dBm", "dbw": "dBW"}.get(str(fit["unit"]).lower()),
            "link": _link(fit["link"]),
            "replicates": tuple(
                {
                    "arguments": {name: _value(name, value) for name, value in each["arguments"].items()},
                    "link": _link(each["link"]),
                }
                for each in fit["replicates"]
            ),
        }
    except (KeyError, TypeError, AttributeError):
        raise ValueError("has lost part of what it says of the fit") from None


def _fit_beside(place: Path, kind: str, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Return what an older file's own run folder says of its fit."""
    with contextlib.suppress(ValueError, KeyError, TypeError, AttributeError):
        result = read_result(place.with_name("result.json"), "")
        if result["channel"] == {"kind": kind, **arguments}:
            intervals = tuple((name, each["lower"], each["upper"]) for name, each in result["parameters"].items())
            return {"warnings": () if result["trusted"] else tuple(result["warnings"]), "intervals": intervals}
    return {}


def _stored_channel(text: str) -> tuple[str, dict[str, Any], dict[str, Any]]:
    # No key of a channel lies deeper than one level, so any indent means that one.
    text = re.sub(r"(?m)^[ \t]+", "  ", unicodedata.normalize("NFKC", textwrap.dedent(text)))
    if twice := [name for name, count in Counter(re.findall(r"(?m)^ *(\w+) *:", text.lower())).items() if count > 1]:
        raise ValueError(f"has the key {twice[0]} twice")
    content = _lowered(parse_yaml(text))  # All text: YAML 1.1 would take 1e-9 for a word anyway.
    if not (values := _lowered(content.get("channel"))) or "format" not in content:
        raise ValueError("lacks the keys format and channel")
    if (version := _number("format", content["format"])) not in range(1, CHANNEL_FORMAT + 1):
        raise ValueError(f"has format {content['format']!r}, which needs a newer torchfade")
    return *_checked(values, version), _stored_fit(_lowered(content.get("fit"))) if version > 2 else {}


def _checked(values: dict[str, Any], version: float) -> tuple[str, dict[str, Any]]:
    kind = str(values.pop("kind", "")).lower()
    if kind not in _KEYS:
        raise ValueError(f"has the kind {kind!r}, which is none of {', '.join(_KEYS)}")
    # A default in place of a lost key would give a wrong answer that looks right.
    keys = _KEYS[kind] | ({"los_doppler"} if kind == "doppler" and (version > 1 or "los_doppler" in values) else set())
    if values.keys() != keys:
        raise ValueError(f"has the keys {sorted(values)}, where a {kind} channel has {sorted(keys)}")
    return kind, {name: _value(name, value) for name, value in values.items()}


def _value(name: str, value: Any) -> Any:
    if name in _LISTS and isinstance(value, list):
        return [_number(name, each) for each in value]
    return str(value).lower() if name == "spectrum" else _number(name, value)


def read_channel_file(path: Any) -> tuple[str, dict[str, Any], dict[str, Any]]:
    """Return the kind, the arguments and the fit of the channel in a channel.yaml, or in the folder that holds one."""
    place = user_path(path)
    place = place / "channel.yaml" if place.is_dir() else place
    try:
        kind, arguments, fit = _stored_channel(plain_text(place))
        return kind, arguments, fit or _fit_beside(place, kind, arguments)
    except ValueError as error:
        raise ValueError(f"channel_file={path} {error}. Use one that task=fit wrote.") from None
