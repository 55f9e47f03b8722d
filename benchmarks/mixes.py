"""Random mixes of every feature, against the tests' plain simulator."""

import importlib
import sys
from collections.abc import Iterator

import numpy as np

from benchmarks.common import ROOT, Row

_MIXES = 300


def run() -> Iterator[Row]:
    sys.path.append(str(ROOT / "tests"))
    trials = [importlib.import_module("mixes").trial(number, values=5e5) for number in range(_MIXES)]
    misses = np.abs([miss for each in trials if not each.doubt for miss in each.misses])
    yield Row(f"The worst miss with no warning, of {_MIXES} mixes", misses.max(), "standard errors", most=4)
    yield Row("Warned or refused", 100 * np.mean([bool(each.doubt) for each in trials]), "%", most=5)
