"""Keys that do nothing, and values that look like a slip of unit. These are warnings: the job still runs."""

import math
from collections.abc import Collection, Iterator

from torchfade.app.keys.config import LEVELS, Config
from torchfade.methods.choice import lookup
from torchfade.support.words import above_mean

_CHANNEL = {"channel", "channel_file", "branches", "link", "links_file"}
_RUN = {"paths", "seed", "device", "compile"}
_SLOTS = {"window", "steps", "slot"}
_METHOD = {"method", "rel_error", "checkpoint_seconds", *_RUN}
_WINDOW = {"statistic", "dynamics", "substeps", "resample", *_CHANNEL, *_SLOTS, *_METHOD}
_USED = {
    "ccdf": {"durations", "shards", "shard", *LEVELS[:3], *_WINDOW},
    "margin": {"duration", "target", "margin_error_db", *_WINDOW},
    "reliability": {"survival_time", "shards", "shard", "margin_error_db", *LEVELS, *_CHANNEL, *_SLOTS, *_METHOD},
    "compare": {"survival_time", "margin_error_db", *LEVELS[3:], *_CHANNEL, *_SLOTS, *_METHOD},
    "simulate": {"save_as", "dynamics", "substeps", *LEVELS[:3], *_CHANNEL, *_SLOTS, *_RUN},
    "failures": {"survival_time", *LEVELS[:3], *_CHANNEL, *_SLOTS, *_RUN},
    "fit": {"trace", "statistic", "durations", *LEVELS[:2], *_SLOTS, *_RUN},
    "inspect": {"trace"},
    "merge": {"shards_dir"},
    "summary": {"sweep_dir"},
}
_TWINS = {
    "ccdf": {"duration": "durations"},
    "margin": {"durations": "duration", "survival_time": "duration"},
    "reliability": {"duration": "survival_time", "durations": "survival_time", "target": "unavailability or mtbf"},
}
_NEEDS = {
    "link.mcs_table": ("mcs", lambda link: link.mcs is not None),
    **dict.fromkeys(
        ("link.harq", "link.transmission_interval"), ("transmissions", lambda link: link.transmissions > 1)
    ),
    **dict.fromkeys(
        ("link.transmit_scheme", "link.transmit_correlation"),
        ("transmit_antennas", lambda link: link.transmit_antennas > 1),
    ),
}


def _unused(config: Config, given: Collection[str], ran: str | None) -> Iterator[str]:
    used, known = _USED.get(config.task), set().union(*_USED.values())
    named = lookup(ran) if ran and config.method == ran else None
    for name in sorted(given):
        group = name.partition(".")[0]
        if used is not None and group in known - used:
            twin = _TWINS.get(config.task, {}).get(name)
            tasks = " or ".join(f"task={task}" for task in _USED if group in _USED[task])
            yield f"{name} does nothing in task={config.task}. Did you mean {f'{twin}, or ' if twin else ''}{tasks}?"
        elif named and name in named.ignores:
            yield f"{name} does nothing with method={named.name}. Leave it out, or choose another method."
        elif name == "substeps" and config.dynamics == "iq" and used:
            yield "substeps does nothing with dynamics=iq, whose steps are exact. Did you mean dynamics=projected?"
        elif name == "channel.lag_step" and getattr(config.channel, "autocorrelation", None) is None:
            yield "channel.lag_step does nothing without channel.autocorrelation."
        elif name in _NEEDS and not config.vary and not _NEEDS[name][1](config.link):
            yield f"{name} does nothing without link.{_NEEDS[name][0]}."
        elif name in ("link.subbands", "link.bandwidth") and not (config.link.profile or config.link.delays):
            yield f"{name} does nothing on a flat channel. Did you mean to set link.profile?"


def _odd_values(config: Config, given: Collection[str]) -> Iterator[str]:
    level = config.threshold_db if isinstance(config.threshold_db, float) else 0.0
    if level > 3 + 10 * math.log10(max(1, config.channel.branches)):
        yield above_mean(level)
    # Receivers' sensitivities lie here, and hardly any margin does.
    if -130 <= level <= -70 and getattr(config.channel, "power", 1.0) == 1 and config.task != "fit":
        yield (
            f"threshold_db={level:g} is relative to the mean power: a margin of {-level:g} dB. For a receiver's "
            f"sensitivity, write {level:g}dBm and give the mean, as in channel.power=-60dBm."
        )
    doppler = getattr(config.channel, "max_doppler", None) or 0
    timescale = 1 / doppler if doppler else getattr(config.channel, "correlation_time", 0.02)
    for name in ("slot", "survival_time") if config.task != "fit" else ():
        if name in given and max(0.5, 10 * timescale) <= (time := getattr(config, name) or 0) <= 1000:
            yield f"{name}={time:g} is in seconds, which is very long for this channel. Did you mean {time:g}ms?"
    if 0 < (bandwidth := config.link.bandwidth or 0) < 1000:
        yield f"link.bandwidth={bandwidth:g} is in Hz, too narrow for multipath. Did you mean {bandwidth:g}MHz?"
    if 100 < (speed := getattr(config.channel, "speed", None) or 0) < 1000:
        yield f"channel.speed={speed:g} is in m/s, or {3.6 * speed:.0f} km/h. Did you mean {speed:g}km/h?"


def slips(config: Config, given: Collection[str], ran: str | None) -> list[str]:
    """`given` holds the keys that the user set, and `ran` is the method that gave the result."""
    return [*_unused(config, given, ran), *_odd_values(config, given)]
