"""Random links, each against a much longer run with other noise: do the intervals hold?

As a script, it prints one line a link: python -m benchmarks.random_links FIRST END.
"""

import math
import sys
import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from benchmarks.common import Row
from torchfade import DopplerChannel, Link, link_reliability
from torchfade.channels.base import Channel
from torchfade.links.profiles import standard_profiles

_FLAT, _LINKS, _ALL = 450, 600, 800
_LONGER = 10


def random_link(number: int) -> tuple[Channel, int, float]:
    """Return a channel, its slots of survival, and an unavailability. From number 450 on they are links.

    From 600 on they have transmit antennas or interferers.
    """
    random = np.random.default_rng(number)

    def spread(low: float, high: float) -> float:
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    doppler, k_factor = spread(0.1, 2000), random.uniform(0, 30) * (random.random() < 0.5)
    sight = {"k_factor": k_factor, "los_doppler": doppler * random.uniform(-1, 1) * (random.random() < 0.5)}
    if number < _FLAT:
        channel = DopplerChannel(doppler, branches=int(spread(1, 17)), **sight)
        return channel, int(random.integers(61)), spread(1e-15, 1e-2)
    if number >= _LINKS:
        keys: dict[str, Any] = {"transmit_antennas": int(random.integers(1, 4))}
        keys["transmit_scheme"] = str(random.choice(["diversity", "beamforming", "multiplexing"]))
        keys["interferers_db"] = (
            random.uniform(-5, 15, random.integers(keys["transmit_antennas"] == 1, 3)).tolist() or None
        )
        keys["combining"], keys["shadowing_db"] = str(random.choice(["mrc", "mmse"])), random.choice([0, 0, 4])
        channel = DopplerChannel(doppler, branches=int(random.integers(1, 3)), k_factor=k_factor / 5)
        return Link(channel, **keys), int(random.integers(3)), spread(1e-10, 1e-5)
    name = str(random.choice(list(standard_profiles())))
    profile = standard_profiles()[name]
    link = Link(
        DopplerChannel(
            doppler, branches=int(random.choice([1, 2, 4])), **({} if "line_of_sight_db" in profile else sight)
        ),
        name,
        delay_spread=spread(1e-8, 3e-7) if profile["delay_unit"] == "delay_spread" else None,
        bandwidth=spread(2e5, 2e7) * (random.random() < 0.8),
        subbands=8,
        spectral_efficiency=random.uniform(0.2, 6),
        antenna_correlation=random.choice([0, 0.3, 0.9]),
        combining=str(random.choice(["mrc", "selection"])),
        shadowing_db=random.choice([0, 0, 4, 8]),
    )
    return link, int(spread(1, 22)) - 1, spread(1e-15, 1e-2)


@dataclass(frozen=True)
class Trial:
    """`misses` are the short run's errors in the failure rate and the unavailability, in combined standard errors."""

    misses: tuple[float, ...]
    warned: bool
    line: str


def trial(number: int) -> Trial:
    with warnings.catch_warnings(action="ignore"):
        channel, slots, target = random_link(number)
        question, started = (channel, 1e-3, slots * 1e-3), time.perf_counter()
        level = -link_reliability(*question, unavailability=target, paths=2000).margin_db
        short = link_reliability(*question, threshold_db=level, rel_error=0.15, seed=number)
        # A run that warns is not judged, so it needs no longer one.
        paths = _LONGER * short.paths if short.warnings == channel.cautions else 2000
        long = link_reliability(*question, threshold_db=level, paths=paths, seed=10**6 + number)
    misses = tuple(
        (getattr(short, name) - getattr(long, name)) / math.hypot(short.std_error[name], long.std_error[name])
        for name in ("failure_rate", "unavailability")
    )
    line = (
        f"{number} {misses[0]:.2f} {misses[1]:.2f} {int(short.warnings != channel.cautions)} "
        f"{time.perf_counter() - started:.1f} s, {short.paths} paths {[each.layout for each in short.tallies[:1]]}, "
        f"{long.unavailability:.1e}, {slots} slots, {channel!r}"
    )
    return Trial(misses, short.warnings != channel.cautions, line)


def run() -> Iterator[Row]:
    groups = {"flat channels": range(_FLAT), "links": range(_FLAT, _LINKS), "with neighbours": range(_LINKS, _ALL)}
    for name, numbers in groups.items():
        trials = [trial(number) for number in numbers]
        misses = np.abs([each.misses for each in trials if not each.warned])
        yield Row(f"{len(trials)} {name}: 95% intervals that hold", 100 * (misses <= 1.96).mean(), "%", 93.5, 97)
        yield Row("The worst miss with no warning", misses.max(), "standard errors", most=4.5)
        yield Row("Warned", 100 * np.mean([each.warned for each in trials]), "%", most=5)


if __name__ == "__main__":
    for number in range(int(sys.argv[1]), int(sys.argv[2])):
        print(trial(number).line, flush=True)
