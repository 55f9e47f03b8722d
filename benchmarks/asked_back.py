"""Everyday margins, asked back as thresholds with ten times the paths and another seed."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.common import Row
from benchmarks.everyday import TEN_YEARS, Case, everyday, margins

_LINKS = 100


def miss_db(case: Case, answer: Any) -> tuple[float, float]:
    """Return how far a margin is off, and the standard error of that."""
    back = case.ask(threshold_db=-answer.margin_db, paths=10 * answer.paths, seed=1)[1]
    slope = answer.std_error["failure_rate"] / answer.failure_rate / answer.std_error["margin_db"]
    error = back.std_error["failure_rate"] / back.failure_rate / slope
    return math.log(back.mtbf / TEN_YEARS) / slope, math.hypot(answer.std_error["margin_db"], error)


def run() -> Iterator[Row]:
    random = np.random.default_rng()
    cases = [everyday(random) for _ in range(_LINKS)]
    misses, errors = np.abs([miss_db(case, answer) for case, answer in zip(cases, margins(cases)[1], strict=True)]).T
    yield Row(f"95% intervals that hold, of {_LINKS}", 100 * np.mean(misses <= 1.96 * errors), "%", least=93)
    yield Row("The worst miss", misses.max(), "dB", most=0.15)
