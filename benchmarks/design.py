"""The link designer's questions by quadrature: 100 slots of 1 ms, a correlation time of 20 ms, -10 dB."""

import functools
from collections.abc import Iterator

from benchmarks.common import Row, timed
from torchfade import fade_ccdf, fade_margin, hoyt, rayleigh, rice


def run() -> Iterator[Row]:
    for name, channel, most in (("Rayleigh", rayleigh(), 0.1), ("Rice", rice(), 2), ("Hoyt", hoyt(), 2)):
        costs = []
        for statistic in ("total", "longest"):
            solve = functools.partial(fade_ccdf, channel, durations="all", statistic=statistic, method="quadrature")
            costs.append(timed(solve, repeats=5)[0])
        yield Row(f"{name}, every duration, total", costs[0], "s", most=most)
        yield Row("The same for longest, over that", costs[1] / costs[0], "times", most=2)
    for name, channel, most in (("Rayleigh", rayleigh(), 1), ("Rice", rice(), 10)):
        seconds, _ = timed(functools.partial(fade_margin, channel, statistic="longest", target=1e-9), repeats=3)
        yield Row(f"{name} margin for 1e-9", seconds, "s", most=most)
    # A step of iq costs the same for every model.
    paths = 2**22
    seconds, _ = timed(lambda: fade_ccdf(rayleigh(), durations=[0.01], method="mc", paths=paths, compile=True), 3)
    needed = (1.96 / 0.05) ** 2 / 1e-9
    yield Row(
        "Any of these by compiled Monte Carlo, 5% at 1e-9 (extrapolated)", seconds / paths * needed / 3600, "hours"
    )
