"""Doppler channels: splitting, gains beside Sionna's, and long paths."""

from collections.abc import Iterator

import torch
from scipy.special import j0

from benchmarks.common import Row, check, in_process, run_case, timed
from torchfade import DopplerChannel, simulate_gain

_LONG = """
import time, torchfade
draw = lambda steps: torchfade.simulate_gain(torchfade.DopplerChannel(), steps / 1000, steps, 100)
draw(2000)
started = time.perf_counter()
draw({steps})
print(time.perf_counter() - started)
"""


def run() -> Iterator[Row]:
    from sionna.phy.channel.tr38901 import TDL

    seconds, ccdf = timed(lambda: run_case("clarke_total", durations=[0.078], method="splitting", rel_error=0.1))
    yield Row(f"Splitting to a 10% half-width at {ccdf.probability.item():.1e}, 100 slots", seconds, "s", most=15)

    paths, speed = 20_000, 50 * 299_792_458 / 3.5e9
    tdl = TDL("A", 1e-7, 3.5e9, min_speed=speed, max_speed=speed, device="cpu")
    # Sionna has no profile of one tap, so one is cut from TDL-A.
    tdl._num_clusters, tdl._delays, tdl._mean_powers = 1, tdl._delays[:1], torch.ones_like(tdl._mean_powers[:1])
    draws = {
        "Sionna's one-tap TDL": lambda: torch.cat([tdl(500, 100, 1000)[0].view(500, 100) for _ in range(paths // 500)]),
        "torchfade": lambda: simulate_gain(DopplerChannel(50), 0.1, 100, paths, dtype=torch.complex64),
    }
    costs = []
    for name, draw in draws.items():
        seconds, gain = timed(draw, repeats=3)
        products = (gain[:, 0] * gain[:, 5].conj()).real
        check(name, products.mean().item(), products.std().item() / paths**0.5, j0(2 * torch.pi * 50 * 0.005))
        costs.append(seconds * 1e9 / gain.numel())
        yield Row(f"A gain from {name}", costs[-1], "ns")
    yield Row("Speed over Sionna", costs[0] / costs[1], "times", least=5)

    idle, short, long = (in_process("-c", _LONG.format(steps=steps)) for steps in (2000, 10_000, 100_000))
    yield Row("100 paths of 100,000 slots", float(long[2]), "s")
    yield Row("Time over that of 10,000 slots", float(long[2]) / float(short[2]), "times", most=13)
    yield Row("Memory for a slot of a path", (long[1] - idle[1]) * 1e9 / (100 * 98_000), "bytes")
    yield Row("The same at 10,000 slots", (short[1] - idle[1]) * 1e9 / (100 * 8000), "bytes")
