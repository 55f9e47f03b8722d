"""A user's own receivers near 1e-10, to a half-width of 20%, on one thread, in units of `import torch`."""

import functools
import importlib
import sys
from collections.abc import Iterator

import torch

from benchmarks.common import ROOT, Row, check, timed
from benchmarks.everyday import unit
from torchfade import link_reliability


def run() -> Iterator[Row]:
    sys.path.append(str(ROOT / "tests"))
    torch.set_num_threads(1)
    bare = unit()
    for name, (link, snr_db, exact) in importlib.import_module("own_receivers").CASES.items():
        seconds, answer = timed(functools.partial(link_reliability, link, snr_db=snr_db, rel_error=0.2))
        check(name, answer.unavailability, answer.std_error["unavailability"], exact)
        yield Row(name, seconds / bare, "units", most=3)
