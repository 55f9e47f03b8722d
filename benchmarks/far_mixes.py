"""Random mixes of every feature at probabilities from 1e-6 to 1e-15, against laws that are exact there.

As a script, it prints one line a mix: python -m benchmarks.far_mixes FIRST END.
"""

import importlib
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from benchmarks.common import ROOT, Row

_MIXES, _TIME_LIMIT = 300, 90  # An answer that takes more seconds counts as warned.


def trials(numbers: range) -> Iterator[Any]:
    sys.path.append(str(ROOT / "tests"))
    torch.set_num_threads(1)
    for each in (importlib.import_module("far_mixes").trial(number, _TIME_LIMIT) for number in numbers):
        worst, samplers = max(each.misses, default=0), "/".join(sorted(each.samplers))
        print(f"{worst:.1f} {each.seconds:.0f}s [{samplers}] {each.line} [{each.doubt}]", file=sys.stderr, flush=True)
        yield each


def run(numbers: range = range(_MIXES)) -> Iterator[Row]:
    found = list(trials(numbers))
    worst = max(miss for each in found if not each.doubt for miss in each.misses)
    yield Row(f"The worst broken law with no warning, of {len(found)} mixes", worst, "standard errors", most=4)
    yield Row("Warned or refused", 100 * np.mean([bool(each.doubt) for each in found]), "%", most=5)
    for name in sorted(importlib.import_module("far_mixes").SAMPLERS):
        yield Row(f"Mixes that reached {name}", sum(name in each.samplers for each in found), least=1)


if __name__ == "__main__":
    for row in run(range(int(sys.argv[1]), int(sys.argv[2]))):
        print(row, flush=True)
