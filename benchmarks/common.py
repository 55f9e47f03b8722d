"""What the benchmarks share: timing, reference cases, and the rows of the report."""

import functools
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torchfade import DopplerChannel, FadeCCDF, OUChannel, fade_ccdf

ROOT = Path(__file__).parents[1]
RELEASE = "d1213b5"  # Version 0.3.0.
REFERENCE = json.loads((ROOT / "tests" / "reference.json").read_text())


@dataclass(frozen=True)
class Row:
    """A figure, with the bounds of its target if it has one."""

    name: str
    value: float
    unit: str = ""
    least: float | None = None
    most: float | None = None

    @property
    def missed(self) -> bool:
        return (self.least is not None and self.value < self.least) or (
            self.most is not None and self.value > self.most
        )

    def __str__(self) -> str:
        bounds = [f"{sign} {bound:g}" for sign, bound in (("≥", self.least), ("≤", self.most)) if bound is not None]
        value = f"{float(f'{self.value:.3g}'):,g} {self.unit}".strip()
        return f"| {self.name} | {value} | {', '.join(bounds)}{' **missed**' if self.missed else ''} |"


def timed(call: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """Return the least seconds of some calls, and the last answer."""
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        answer = call()
        seconds.append(time.perf_counter() - started)
    return min(seconds), answer


def run_case(name: str, **changes: Any) -> FadeCCDF:
    """Run a reference case, by default at its last duration."""
    case = REFERENCE[name]
    channel = (OUChannel if "rate" in case["channel"] else DopplerChannel)(**case["channel"])
    arguments = {key: case[key] for key in ("window", "steps", "threshold", "statistic", "dynamics")}
    return fade_ccdf(channel, **{**arguments, "durations": case["durations"][-1:], **changes})


def check(name: str, value: float, error: float, expected: float) -> None:
    """Stop on a wrong answer: its speed would mean nothing."""
    if not abs(value - expected) <= 4 * error:
        raise SystemExit(f"{name} gave {value:.5g} ± {error:.2g}, where {expected:.5g} is right.")


def in_process(*arguments: str, **environment: str) -> tuple[float, float, str]:
    """Run Python in an empty folder. Return its seconds, its peak memory in GB, and its output."""
    # A child's peak starts from its parent's size, so a small process stands in between.
    wrapper = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    with tempfile.TemporaryDirectory() as folder:
        seconds, done = timed(
            lambda: subprocess.run(
                [sys.executable, "-c", wrapper, sys.executable, *arguments],
                cwd=folder,
                text=True,
                env={**os.environ, **environment},
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
            )
        )
    if done.returncode:
        raise SystemExit(done.stdout)
    output, _, peak = done.stdout.rstrip().rpartition("\n")
    return seconds, int(peak) / (1e9 if sys.platform == "darwin" else 1e6), output


def command(*arguments: str, **environment: str) -> tuple[float, float, str]:
    return in_process("-m", "torchfade", *arguments, **environment)


@functools.cache
def _release_folder() -> tempfile.TemporaryDirectory:
    folder = tempfile.TemporaryDirectory()
    archive = subprocess.run(
        ["git", "archive", RELEASE, "torchfade", "conf"], cwd=ROOT, check=True, capture_output=True
    )
    subprocess.run(["tar", "-x", "-C", folder.name], input=archive.stdout, check=True)
    subprocess.run([sys.executable, "-m", "compileall", "-q", folder.name], check=True)
    return folder


def version(released: bool) -> dict[str, str]:
    """Return the environment in which a process imports release 0.3.0, from git, or this tree."""
    return {"PYTHONPATH": _release_folder().name if released else str(ROOT)}


def job_result(*arguments: str, released: bool = False) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        command(*arguments, f"hydra.run.dir={folder}", **version(released))
        return json.loads((Path(folder) / "result.json").read_text())
