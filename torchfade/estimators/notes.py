"""Notes on what was asked, which hold whatever the answer is."""

import math
from collections.abc import Mapping
from typing import Any

from torchfade.channels.base import DEFAULT_THRESHOLD_DB, Channel


def default_level_notes(channel: Channel, levels: Mapping[str, Any]) -> tuple[str, ...]:
    """Return a note if none of the `levels`, the arguments that can set a question's threshold, was given."""
    if any(value is not None for value in levels.values()):
        return ()
    level = f"a margin of {-DEFAULT_THRESHOLD_DB:g} dB"
    if channel.needed_snr:
        level = f"a mean SNR of {10 * math.log10(channel.needed_snr) - DEFAULT_THRESHOLD_DB:.2f} dB, {level}"
    missing, target = "SNR or threshold", ""
    if "mtbf" in levels:
        missing, target = "SNR, threshold or target", ", or a target such as mtbf=10yr to find the margin"
    return (f"No {missing} was given, so this is at the default: {level}. Set snr_db or threshold_db{target}.",)


def default_snr_notes(channel: Channel, levels: Mapping[str, Any]) -> tuple[str, ...]:
    """As `default_level_notes`, for a link only: a bare channel's fades are customarily counted at the default."""
    return default_level_notes(channel, levels) if channel.needed_snr else ()


def _shadowing(channel: Channel) -> str:
    deviations = dict.fromkeys(f"{link.shadowing_db:g}" for link, _ in channel.links() if link.shadowing_db)
    return f"With {' and '.join(deviations)} dB of shadowing" if deviations else ""


def average_shadowing_notes(channel: Channel) -> tuple[str, ...]:
    """Return what shadowing means for a probability."""
    meaning = "this is an average over places, which the worst places dominate. It is not the figure of any one place."
    return (f"{lead} {meaning}",) if (lead := _shadowing(channel)) else ()


def path_shadowing_notes(channel: Channel) -> tuple[str, ...]:
    """Return what shadowing means for paths that are handed out."""
    meaning = "each path is one place: it has a shadowing of its own, which is constant along it."
    return (f"{lead} {meaning}",) if (lead := _shadowing(channel)) else ()
