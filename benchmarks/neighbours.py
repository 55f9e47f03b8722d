"""Everyday links with up to four transmit antennas and three interferers, in units of `import torch`."""

from collections.abc import Iterator

import numpy as np

from benchmarks.common import Row
from benchmarks.everyday import Case, everyday, margins, pick, unit

_LINKS = 30


def with_neighbours(random: np.random.Generator, case: Case) -> Case:
    keys = {"transmit_antennas": pick(random, [1, 2, 4])}
    if interferers := random.uniform(-5, 10, random.integers(4)).round(1).tolist():
        keys |= {"interferers_db": interferers, "combining": pick(random, ["mrc", "mmse"])}
    return Case(case.channel, {**case.link, **keys}, case.slot, case.survival_time)


def run() -> Iterator[Row]:
    random, bare = np.random.default_rng(), unit()
    seconds, answers = margins([with_neighbours(random, everyday(random)) for _ in range(_LINKS)])
    yield Row(f"The median of {_LINKS} margins", np.median(seconds) / bare, "units", most=3)
    yield Row("The slowest", seconds.max() / bare, "units", most=30)
    yield Row("Warned", 100 * np.mean([bool(each.warnings) for each in answers]), "%")
