"""Fits to random channels of every family: does the forecast's band hold the truth, far beyond the trace?

As a script, it prints one line a channel: python -m benchmarks.random_fits FIRST END.
"""

import bisect
import math
import sys
import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from benchmarks.common import Row
from torchfade import DopplerChannel, fade_ccdf, fit, hoyt, rayleigh, rice, simulate
from torchfade.channels.base import Channel

_CHANNELS, _RATE, _TARGET = 60, 500, 1e-6
_EVENT = {"window": 0.2, "steps": 100, "statistic": "longest"}


def random_channel(number: int) -> tuple[Channel, int]:
    """Return a channel and the samples of its trace. The six families take turns."""
    random = np.random.default_rng(number)

    def spread(low: float, high: float) -> float:
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    time, doppler, k_factor = spread(0.008, 0.04), spread(18, 50), spread(1, 12)
    spectrum = str(random.choice(["clarke", "gaussian", "flat"]))
    families = (
        rayleigh(correlation_time=time),
        rice(k_factor, correlation_time=time),
        hoyt(random.uniform(0.25, 0.7), correlation_time=time),
        DopplerChannel(doppler, spectrum=spectrum),
        DopplerChannel(doppler, spectrum=spectrum, k_factor=k_factor),
        DopplerChannel(doppler, spectrum=spectrum, k_factor=k_factor, los_doppler=doppler * random.uniform(0.2, 0.9)),
    )
    return families[number % len(families)], round(spread(30_000, 200_000))


@dataclass(frozen=True)
class Trial:
    trusted: bool
    held: bool
    width: float
    line: str


def trial(number: int) -> Trial:
    channel, samples = random_channel(number)
    power = simulate(channel, samples / _RATE, samples, paths=1, seed=number)[0].double()
    event = {**_EVENT, "threshold": power.quantile(0.1).sqrt().item()}

    def truth(slots: int, rel_error: float) -> float:
        return fade_ccdf(channel, durations=[slots / _RATE], rel_error=rel_error, **event).probability.item()

    with warnings.catch_warnings(action="ignore"):
        slots = bisect.bisect(range(99), -_TARGET, key=lambda count: -truth(count, 0.5))
        true, fitted = truth(slots, 0.03), fit(power, _RATE, durations=[slots / _RATE], seed=number, **event)
    low, high = (fitted.forecast.lower[0], fitted.forecast.upper[0]) if fitted.forecast else (math.nan, math.nan)
    held = bool(low <= true <= high)
    line = (
        f"{number} {int(fitted.trusted)} {int(held)} {true:.1e} in [{low:.1e}, {high:.1e}], {samples} samples of "
        f"{channel!r}, fitted {fitted.channel!r} {' '.join(fitted.warnings)}"
    )
    return Trial(fitted.trusted, held, high / low, line)


def run() -> Iterator[Row]:
    trusted = [each for each in map(trial, range(_CHANNELS)) if each.trusted]
    yield Row(f"Trusted, of {_CHANNELS} fits", 100 * len(trusted) / _CHANNELS, "%", least=80)
    yield Row("Their bands that hold a true 1e-6", 100 * np.mean([each.held for each in trusted]), "%", least=85)
    yield Row("The median band's upper end over its lower", np.median([each.width for each in trusted]), "times")


if __name__ == "__main__":
    for number in range(int(sys.argv[1]), int(sys.argv[2])):
        print(trial(number).line, flush=True)
