"""How often the 95% interval holds the true value."""

from collections.abc import Iterator

from benchmarks.common import REFERENCE, Row, run_case

# The case, its duration, the method, paths, seeds, and the bounds in percent.
_CHECKS = (
    ("paper_rayleigh", 3, "is", 20_000, 200, (90, 99)),
    ("paper_rayleigh", 3.83, "is", 20_000, 200, (90, 99)),
    ("rice_deep", 3.5, "is", 20_000, 200, (90, 99)),
    ("clarke_total", 0.04, "splitting", 20_000, 100, (88, None)),
    ("clarke_all_4_faded", 0.003, "splitting", 20_000, 100, (88, None)),
)


def run() -> Iterator[Row]:
    for name, duration, method, paths, seeds, bounds in _CHECKS:
        true = REFERENCE[name]["probability"][REFERENCE[name]["durations"].index(duration)]
        runs = (run_case(name, durations=[duration], method=method, paths=paths, seed=seed) for seed in range(seeds))
        held = sum(bool(ccdf.lower <= true <= ccdf.upper) for ccdf in runs)
        yield Row(f"{method}, {name} at {true:.1e}, {seeds} seeds of {paths:,} paths", 100 * held / seeds, "%", *bounds)
