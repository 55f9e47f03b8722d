"""Duplicated links from a YAML file. Nothing here imports torch."""

import dataclasses
from typing import Any

import yaml

from torchfade.app.keys.channel_keys import CHANNELS, LinkConfig
from torchfade.links.curve_file import read_curve
from torchfade.storage.channel_file import RepeatedKey, parse_yaml
from torchfade.support import checks
from torchfade.support.files import plain_text, user_path

_EXAMPLE = "links: [{channel: {kind: doppler, max_doppler: 25}, branches: 2, link: {mcs: 3}, offset_db: -3}, ...]"
_LINK_KEYS = [field.name for field in dataclasses.fields(LinkConfig)]


def _check_given_once(given: dict[str, Any], offset: Any) -> None:
    """Refuse a key that stands in two of the places where a link may have it."""
    nested = [name for part in (given.get("channel"), given.get("link")) if isinstance(part, dict) for name in part]
    names = ["branches" if name == "antennas" else name for name in (*given, *nested)]
    names += ["offset_db"] * (offset is not None)
    if twice := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"one link sets {twice[0]} twice. Keep one")


def _entry(given: Any, offset: Any) -> dict[str, Any]:
    """Return one link as its `channel`, its `link` and its `offset_db`. A link's keys may also stand beside those."""
    if not isinstance(given, dict) or not isinstance(given.get("link") or {}, dict):
        raise ValueError(f"each link must hold keys, as in {_EXAMPLE}")
    _check_given_once(given, offset)
    rest = dict(given)
    channel, link, offset = rest.pop("channel", None), rest.pop("link", None) or {}, rest.pop("offset_db", offset)
    channel = {"kind": channel} if isinstance(channel, str) else channel
    if not isinstance(channel, dict):
        raise ValueError(f"each link needs a channel, as in {_EXAMPLE}")
    kind = checks.choice(
        "a channel's kind",
        channel.get("kind", "doppler" if {"max_doppler", "speed"} & set(channel) else None),
        CHANNELS,
    )
    channel = {"branches": rest.pop("branches", rest.pop("antennas", 1)), **channel, "kind": kind}
    for keys, known in (
        (channel, [field.name for field in dataclasses.fields(CHANNELS[kind])]),
        (link | rest, _LINK_KEYS),
    ):
        if unknown := [name for name in keys if name not in known]:
            raise ValueError(
                f"{unknown[0]} is not a key there.{checks.suggestion(unknown[0], known)} See torchfade --help"
            )
    return {
        "channel": channel,
        "link": link | rest,
        "offset_db": checks.real("offsets_db", 0.0 if offset is None else offset),
    }


def checked_links(content: Any) -> list[dict[str, Any]]:
    """Return the links of a list, or of the keys `links` and `offsets_db`."""
    content = content if isinstance(content, dict) else {"links": content}
    links, offsets = content.get("links"), content.get("offsets_db")
    if not isinstance(links, list) or not links or content.keys() - {"links", "offsets_db"}:
        raise ValueError(f"it must list one link or more, and nothing else, as in {_EXAMPLE}")
    if offsets is not None and (not isinstance(offsets, list) or len(offsets) != len(links)):
        raise ValueError(f"offsets_db must list one offset for each of the {len(links)} links")
    return [_entry(each, offset) for each, offset in zip(links, offsets or [None] * len(links), strict=True)]


def read_links(path: str) -> list[dict[str, Any]]:
    try:
        links = checked_links(parse_yaml(plain_text(place := user_path(path)), yaml.SafeLoader))
        for link in (each["link"] for each in links if isinstance(each["link"].get("error_curve"), str)):
            beside = place.parent / link["error_curve"]
            link["error_curve"] = read_curve(beside if beside.exists() else link["error_curve"])
    except RepeatedKey as error:
        raise ValueError(f"links_file={path} {error}. Keep one, or begin each link with a dash of its own.") from None
    except ValueError as error:
        raise ValueError(f"links_file={path}: {str(error).rstrip('.')}.") from None
    return links
