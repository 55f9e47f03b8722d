"""Ten-year margins of links from the ranges that designers work in, on one thread, in units of `import torch`.

As a script, it prints one line a link and draws their times: python -m benchmarks.everyday FIGURE.png
"""

import json
import resource
import sys
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from benchmarks.common import ROOT, Row, command, in_process, timed
from torchfade import DopplerChannel, Link, link_reliability, plots

_RANGES = json.loads((ROOT / "tests" / "everyday_links.json").read_text())["ranges"]
_LINKS = 100
TEN_YEARS = 315_576_000
_TIME_LIMIT = 75  # Over 30 units: one slow link must not stall the benchmark.
_TABLE = (
    *("task=compare", "channel=doppler", "channel.max_doppler=25", "link.profile=TDL-C", "link.delay_spread=100ns"),
    *("slot=1ms", "mtbf=10yr", "branches=1,2,4,8", "link.bandwidth=5MHz,20MHz", "survival_time=0,1ms,2ms"),
)


@dataclass(frozen=True)
class Case:
    channel: dict[str, Any]
    link: dict[str, Any]
    slot: float
    survival_time: float

    def ask(self, time_limit: float = _TIME_LIMIT, **question: Any) -> tuple[float, Any]:
        def call() -> Any:
            link = Link(DopplerChannel(**self.channel), **self.link)
            return link_reliability(link, self.slot, self.survival_time, time_limit=time_limit, **question)

        return timed(call)

    def margin(self) -> tuple[float, Any]:
        return self.ask(mtbf=TEN_YEARS)


def pick(random: np.random.Generator, values: Any) -> Any:
    return list(values)[random.integers(len(values))]


def everyday(random: np.random.Generator) -> Case:
    use = pick(random, _RANGES["uses"].values())
    channel = {"speed": random.uniform(*use["speed_m_s"]), "carrier_frequency": pick(random, use["carrier_hz"])}
    link = {key: pick(random, values) for key, values in _RANGES.items() if key not in ("note", "uses")}
    channel["branches"], slot = link.pop("branches"), pick(random, use["slot"])
    return Case(channel, link, slot, slot * pick(random, use["slots_survived"]))


def with_modem(random: np.random.Generator, case: Case) -> Case:
    copies = pick(random, [1, 2, 3])
    modem = {"modulation": "64qam" if case.link["spectral_efficiency"] > 1 else "qpsk", "packet_bits": 256}
    repeats = {"transmissions": copies, "transmission_interval": case.slot / 4} if copies > 1 else {}
    return replace(case, link={**case.link, **modem, **repeats})


def unit() -> float:
    return min(in_process("-c", "import torch")[0] for _ in range(3))


def margins(cases: list[Case]) -> tuple[np.ndarray, list[Any]]:
    torch.set_num_threads(1)
    seconds, answers = [], []
    for case in cases:
        took, answer = case.margin()
        print(f"{took:.2f} s, {len(answer.warnings)} warnings: {case}", file=sys.stderr, flush=True)
        seconds, answers = [*seconds, took], [*answers, answer]
    return np.array(seconds), answers


def run(figure_path: str | None = None) -> Iterator[Row]:
    random, bare = np.random.default_rng(), unit()
    cases = [everyday(random) for _ in range(_LINKS)]
    seconds, answers = margins(cases)
    yield Row("import torch", bare, "s")
    yield Row("The median margin", np.median(seconds) / bare, "units")
    yield Row("Margins within 1 unit", 100 * np.mean(seconds <= bare), "%", least=80)
    yield Row("The slowest", seconds.max() / bare, "units", most=10)
    yield Row("Warned", 100 * np.mean([bool(each.warnings) for each in answers]), "%", most=5)
    yield Row("Peak memory", resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6, "GB", most=1)
    if figure_path:
        figure, (axes,) = plots.panels(title=f"Ten-year margins of {_LINKS} everyday links, on one thread")
        axes.step(np.sort(seconds), 100 * np.arange(1, _LINKS + 1) / _LINKS, where="post", label="links done")
        axes.axvline(bare, color="grey", linestyle=":", label="import torch")
        axes.set(xscale="log", xlabel="seconds", ylabel="share of links (%)")
        plots.legend(axes)
        figure.savefig(figure_path)
    few, many = (
        margins([replace(case, channel={**case.channel, "branches": count}) for case in cases[:10]])[0]
        for count in (8, 64)
    )
    yield Row("64 antennas over 8, median of 10 links", np.median(many / few), "times", most=4)
    yield Row("A table of 24 margins, as a command", command(*_TABLE, "threads=1")[0] / bare, "units", most=8)
    modems = margins([with_modem(random, case) for case in cases[::2]])[0]
    yield Row("With a modem and repeats, over without: median", np.median(modems / seconds[::2]), "times", most=3)
    yield Row("The slowest of those", modems.max() / bare, "units")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for row in run(sys.argv[1]):
        print(row, flush=True)
