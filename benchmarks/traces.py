"""task=fit on long recordings, from the command's start to its end."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from benchmarks.common import Row, command


def _fit(rows: int) -> tuple[float, float]:
    """Return the seconds and GB for a CSV of a Rayleigh channel at 1 kHz, with a correlation time of 20 ms."""
    noise = np.random.default_rng(0).normal(size=(2, rows))
    power = (lfilter([1], [1, -np.exp(-1 / 20)], noise) ** 2).sum(0)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "trace.csv"
        frame = pd.DataFrame({"time_s": np.arange(rows) / 1000, "rssi_dbm": (10 * np.log10(power) - 80).round(2)})
        frame.to_csv(path, index=False)
        seconds, memory, output = command("task=fit", f"trace.path={path}")
    if "fitted: rayleigh" not in output or "no sign of trouble" not in output:
        raise SystemExit(output)
    return seconds, memory


def run() -> Iterator[Row]:
    (short, _), (long, memory) = _fit(10**6), _fit(10**7)
    yield Row("A CSV of 1e6 rows", short, "s", most=20)
    yield Row("Time for 1e7 rows over that", long / short, "times", most=12)
    yield Row("Memory for 1e7 rows", memory, "GB", most=2)
