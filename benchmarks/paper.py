"""Every result of the paper at its own 1e6 paths."""

from collections.abc import Iterator

from benchmarks.common import Row, command


def run() -> Iterator[Row]:
    yield Row("All presets of the paper", command("-m", "experiment=glob(paper/*)")[0] / 60, "minutes", most=15)
