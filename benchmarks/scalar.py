"""Nakagami, lognormal and rain: the cost of `is` against Rayleigh's, and a year of rain against the default job."""

import json
from collections.abc import Iterator

from benchmarks.common import ROOT, Row, check, command, timed, version
from torchfade import fade_ccdf, rayleigh
from torchfade.channels.kinds import build

_CASES = json.loads((ROOT / "tests" / "scalar_channels.json").read_text())
_RUN = {"method": "is", "paths": 100_000, "compile": False}
_RAIN_YEAR = (
    *("channel=rain", "channel.attenuation_db=[24,9.5,2.6]", "channel.percents=[0.01,0.1,1]"),
    *("channel.rain_probability=0.06", "window=1yr", "slot=1min", "threshold_db=-15", "durations=[5h]"),
)


def run() -> Iterator[Row]:
    usual = timed(lambda: fade_ccdf(rayleigh(), durations=[0.05], **_RUN), 3)[0]
    for name, case in _CASES.items():
        if "steps" in case:
            channel = build(case["channel"].pop("kind"), case["channel"])
            event = {key: case[key] for key in ("window", "steps", "threshold_db")} | {"durations": [case["duration"]]}
            seconds, found = timed(lambda: fade_ccdf(channel, **event, **_RUN), 3)  # noqa: B023
            check(name, found.probability.item(), found.std_error.item(), case["probability"])
            variance = (found.paths * (found.std_error / found.probability) ** 2).item()
            yield Row(f"Relative variance of a path, {name}", variance, most=20)
            yield Row("Its step over Rayleigh's", seconds / usual, "times", most=2 if "lognormal" in name else 4)
    turns = [(command(*_RAIN_YEAR)[0], command(**version(released=True))[0]) for _ in range(3)]
    year, default = map(min, zip(*turns, strict=True))
    yield Row("rain_year as a command, over the release's default job", year / default, "times", most=1)
