"""Whole commands: start-up, compiling, and memory."""

import tempfile
from collections.abc import Iterator

from benchmarks.common import Row, command, in_process

_COMPILE = """
import time, torchfade
def run(compile):
    started = time.perf_counter()
    torchfade.fade_ccdf(
        torchfade.rayleigh(correlation_time={time}), durations=[0.01], method="is", paths={paths}, seed={seed},
        compile=compile,
    )
    return time.perf_counter() - started
run(False)
print(run(True) - run(True))
"""


def run() -> Iterator[Row]:
    yield Row("torchfade --help", command("--help")[0], "s")
    with tempfile.TemporaryDirectory() as cache:
        cold, warm = (
            float(in_process("-c", _COMPILE.format(**job), TORCHINDUCTOR_CACHE_DIR=cache)[2].split()[-1])
            for job in ({"time": 0.02, "paths": 10_000, "seed": 0}, {"time": 0.05, "paths": 30_000, "seed": 1})
        )
    yield Row("Compiling method=is with an empty cache", cold, "s")
    yield Row("Reusing it in a later process, with other parameters, paths and seed", warm, "s", most=8)
    plain = ("method=mc", "dynamics=projected", "compile=true", "window=0.01", "steps=10", "durations=[0.005]")
    _, few, many = (command(*plain, f"paths={paths}")[1] for paths in (1, "1e7", "1e9"))
    yield Row("Memory for 1e9 paths over that for 1e7", many / few, "times", most=1.02)
    yield Row(
        "Memory of method=is at 1,000 slots",
        command("method=is", "window=1", "steps=1000", "paths=20000")[1],
        "GB",
        most=2,
    )
