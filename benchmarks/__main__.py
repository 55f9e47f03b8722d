"""Prints each benchmark's figures as a Markdown table. A wrong answer stops it; a missed target is marked."""

import argparse
import importlib
import warnings

from torchfade import FadeWarning

QUICK = ("everyday", "links")
LONG = (
    *("design", "doppler"),
    *("neighbours", "asked_back", "mixes", "answers", "steps", "variance", "traces", "formats", "jobs", "coverage"),
    *("random_links", "random_fits", "fitted_links", "scalar", "paper", "digits", "time_limits"),
    *("far_mixes", "hard_links", "own_receivers"),
)
NAMES = QUICK + LONG

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("names", nargs="*", help=f"some of {', '.join(NAMES)}; the first {len(QUICK)} by default")
names = parser.parse_args().names or QUICK
if unknown := set(names) - set(NAMES):
    parser.error(f"{unknown.pop()} is no benchmark. Choose from {', '.join(NAMES)}.")
warnings.simplefilter("ignore", FadeWarning)
for name in names:
    print(f"\n| {name} | Measured | Target |\n| --- | --- | --- |", flush=True)
    for row in importlib.import_module(f"benchmarks.{name}").run():
        print(row, flush=True)
