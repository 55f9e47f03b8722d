"""From what Hydra composed to the checked settings of one job. Nothing here imports torch."""

import json
from collections.abc import Sequence
from typing import cast

from omegaconf import DictConfig, OmegaConf

from torchfade.app.keys import config as schema
from torchfade.app.keys.errors import unknown_key
from torchfade.app.keys.fitted_channel import read_channel, take_link
from torchfade.app.keys.links_file import checked_links, read_links
from torchfade.app.run.folder import flatten
from torchfade.links.curve_file import read_curve
from torchfade.support import checks
from torchfade.support.slots import resolve_slots
from torchfade.support.units import absolute_level

_SHORT = 1000  # Slots. Past that, a CCDF by the paper's method takes minutes.


def given_keys(overrides: Sequence[str]) -> set[str]:
    return {override.lstrip("+").split("=")[0] for override in overrides if not override.endswith("=null")}


def _settle_slots(config: schema.Config, given: set[str]) -> None:
    """Let `slot` fix whichever of window and steps is still at its default."""
    if config.slot is not None:
        chosen = {name: getattr(config, name) for name in ("window", "steps")}
        window, steps = (
            value if name in given or value != getattr(schema.Config, name) else None for name, value in chosen.items()
        )
        config.window, config.steps, _, notes = resolve_slots(window, steps, config.slot)
        for note in notes:
            print(f"note: {note}")


def _settle_values(config: schema.Config, given: set[str]) -> None:
    """Check the keys that take more than one type, and put the content of files in: a result then stands alone."""
    for owner, name, key in ((config, "threshold_db", "threshold_db"), (config.channel, "power", "channel.power")):
        if (value := getattr(owner, name, None)) is not None and not absolute_level(value):
            setattr(owner, name, checks.real(key, value))
    if config.link.mcs is not None and "link.spectral_efficiency" in given:
        raise ValueError("link.mcs sets spectral_efficiency and modulation. Give it, or the other two.")
    config.vary = config.vary and [json.loads(each) if isinstance(each, str) else each for each in config.vary]
    # A table reads its files row by row, so that a bad one costs only its own rows.
    if isinstance(config.link.error_curve, str) and all(key != "link.error_curve" for key, *_ in config.vary or ()):
        config.link.error_curve = read_curve(config.link.error_curve)
    if config.links_file is not None and config.links is None:
        config.links = read_links(config.links_file)
    elif config.links is not None:
        config.links = checked_links(config.links)
    if config.links and (
        own := [key for key in given if key.partition(".")[0] in ("channel", "link", "branches", "channel_file")]
    ):
        raise ValueError(f"{min(own)} is set beside duplicated links, which bring their own. Put it in their file.")


def settings(composed: DictConfig, given: set[str]) -> schema.Config:
    present = flatten(cast(dict, OmegaConf.to_container(composed)))
    if added := [
        name
        for name in present
        if name not in schema.known_keys() and not name.startswith(("study.", "trace.where.", "links."))
    ]:
        raise ValueError(unknown_key(added[0]))
    config = cast(schema.Config, OmegaConf.to_object(composed))
    # A threshold or a target on the command line replaces a preset's, of whatever kind.
    for levels in (schema.LEVELS[:3], schema.LEVELS if config.task in ("reliability", "compare", "study") else ()):
        for dropped in set(levels) - given if given & set(levels) else ():
            setattr(config, dropped, None)
    # So does a place replace a preset's figures of rain.
    for name in ("attenuation_db", "percents", "rain_probability") if "channel.latitude" in given else ():
        if f"channel.{name}" not in given:
            setattr(config.channel, name, None)
    if config.channel_file is not None:
        config.channel = read_channel(config.channel_file, config.channel, given)
        take_link(config.channel_file, config, given)
    _settle_values(config, given)
    _settle_slots(config, given)
    if config.task == "fit" and not config.slot and "window" not in given and config.window == schema.Config.window:
        config.window = cast(float, None)
    if config.method is None:
        stepped = not config.has_link and config.steps <= _SHORT
        config.method = config.channel.ccdf_method() if config.task == "ccdf" and stepped else "auto"
    schema.check_words(config)
    return config
