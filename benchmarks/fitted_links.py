"""Margins from recordings of random wideband links, half of them with a card's errors, against the true ones."""

import importlib
import sys
from collections.abc import Iterator

import numpy as np

from benchmarks.common import ROOT, Row
from torchfade import fit, link_reliability

_LINKS = 30
_QUESTION = {"unavailability": 1e-6, "margin_error_db": 0.1}


def trial(number: int) -> list[tuple[float, float]]:
    """Return how far the margin is off and its 95% half-width, from complex gains and from powers."""
    sys.path.append(str(ROOT / "tests"))
    wideband = importlib.import_module("wideband")
    link, gains = wideband.recording(number, errors=number % 2)
    true, found = link_reliability(link, **_QUESTION).margin_db, []
    for values in (gains, abs(gains) ** 2):
        keys = {"axes": "time,antenna,subcarrier", "bandwidth": wideband.BANDWIDTH, "extrapolate": False}
        answer = link_reliability(fit(values, wideband.RATE, **keys).channel, **_QUESTION)
        found.append((answer.margin_db - true, 1.96 * answer.std_error["margin_db"]))
    print(number, f"{true:.1f} dB", np.round(found, 2).tolist(), link, file=sys.stderr, flush=True)
    return found


def run() -> Iterator[Row]:
    trials = np.abs([trial(number) for number in range(100, 100 + _LINKS)])
    for (name, allowed), (misses, bands) in zip(
        (("complex gains", 1), ("powers", 2.5)), trials.transpose(1, 2, 0), strict=True
    ):
        yield Row(f"From {name}: within {allowed} dB, of {_LINKS}", (misses <= allowed).sum(), least=27)
        yield Row("Bands that hold the truth", (misses <= bands).sum(), least=27)
        yield Row("The median miss", np.median(misses), "dB")
