"""What a user waits for: whole commands, beside release 0.3.0 and a bare `import torch`."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks.common import ROOT, Row, command, in_process, timed, version
from torchfade import DopplerChannel, fade_ccdf, rice, simulate_gain

_LONG = json.loads((ROOT / "tests" / "long_windows.json").read_text())
_ROBOT = (
    "task=reliability",
    "channel=doppler",
    "channel.max_doppler=25",
    "branches=2",
    "survival_time=0.002",
    "mtbf=315576000",
)


def _seconds(*arguments: str, released: bool = False) -> float:
    return command(*arguments, **version(released))[0]


def _against_release(name: str, arguments: tuple[str, ...], turns: int = 1) -> tuple[float, float, list[Row]]:
    now, then = np.min([(_seconds(*arguments), _seconds(*arguments, released=True)) for _ in range(turns)], 0)
    return now, then, [Row(name, now, "s"), Row("Time over release 0.3.0", now / then, "times", most=1.1)]


def _two_at_once(*arguments: str) -> float:
    with ThreadPoolExecutor(2) as pool:
        return max(pool.map(lambda _: _seconds(*arguments), range(2)))


def run() -> Iterator[Row]:
    subprocess.run([sys.executable, "-m", "compileall", "-q", str(ROOT / "torchfade")], check=True)
    turns = [(in_process("-c", "import torch")[0], _seconds("method=quadrature"), _seconds(*_ROBOT)) for _ in range(7)]
    bare, exact, robot = np.min(turns, 0)
    yield Row("import torch", bare, "s")
    yield Row("method=quadrature, over that", exact / bare, "times", most=1.6)
    yield Row("A ten-year margin with its figure, over that", robot / bare, "times", most=2.5)
    _, released_default, rows = _against_release("The default job", (), turns=3)
    yield from rows
    yield from _against_release("The robot's margin", _ROBOT, turns=3)[2]
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as busy:
        try:
            usual, single = np.min([(_seconds(), _seconds("threads=1")) for _ in range(3)], 0)
        finally:
            busy.kill()
    yield Row("The same beside a busy process, over threads=1 there", usual / single, "times", most=1.2)
    alone, _, rows = _against_release("channel=doppler, down to 1e-12", ("channel=doppler",), turns=2)
    yield from rows
    yield Row("Two of them at once, over one", _two_at_once("channel=doppler") / alone, "times", most=2.4)
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder) / "gain.npy", simulate_gain(DopplerChannel(20), 200, 100_000, 1)[0].numpy())
        fit = ("task=fit", f"trace.path={folder}/gain.npy", "trace.sample_rate=500")
        alone, _, rows = _against_release("task=fit on a Doppler trace of 100,000 samples", fit)
        yield from rows
        yield Row("Two of them at once, over one", _two_at_once(*fit) / alone, "times", most=2.4)
    for name, case in _LONG.items():
        keys = [f"channel.{key}={value}".replace(".kind", "") for key, value in case["channel"].items()]
        keys += [f"{key}={case[key]}" for key in ("window", "steps", "threshold_db", "statistic")]
        seconds = _seconds(*keys, f"durations=[{case['duration']}]")
        yield Row(f"{name}, over the release's default job", seconds / released_default, "times", most=1.1)
    for name, channel in (("Rice", rice()), ("Doppler", DopplerChannel())):
        event = {"slot": 1e-3, "durations": [0.05], "statistic": "longest"}
        short, long = (timed(lambda: fade_ccdf(channel, window, **event), 3)[0] for window in (60, 600))  # noqa: B023
        yield Row(f"{name}, longest: ten minutes over one", long / short, "times", most=1.5)
