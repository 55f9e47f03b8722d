"""How often the 95% interval holds the true value."""

from collections.abc import Iterator

from benchmarks.common import REFERENCE, Row, run_case
from torchfade import DopplerChannel, fade_ccdf, rayleigh

# The case, its duration, the method, paths, seeds, and the bounds in percent.
_CHECKS = (
    ("paper_rayleigh", 3, "is", 20_000, 200, (90, 99)),
    ("paper_rayleigh", 3.83, "is", 20_000, 200, (90, 99)),
    ("rice_deep", 3.5, "is", 20_000, 200, (90, 99)),
    ("link_total", 0.08, "is", 20_000, 200, (90, 99)),
    ("clarke_total", 0.04, "splitting", 20_000, 100, (88, None)),
    ("clarke_all_4_faded", 0.003, "splitting", 20_000, 100, (88, None)),
)


def run() -> Iterator[Row]:
    for name, duration, method, paths, seeds, bounds in _CHECKS:
        true = REFERENCE[name]["probability"][REFERENCE[name]["durations"].index(duration)]
        runs = (run_case(name, durations=[duration], method=method, paths=paths, seed=seed) for seed in range(seeds))
        held = sum(bool(ccdf.lower <= true <= ccdf.upper) for ccdf in runs)
        yield Row(f"{method}, {name} at {true:.1e}, {seeds} seeds of {paths:,} paths", 100 * held / seeds, "%", *bounds)
    # A Doppler channel with OU's autocorrelation has an exact answer to hold a whole curve to.
    channel, event = (
        DopplerChannel(autocorrelation=lambda lag: (-50 * lag).exp()),
        {"durations": [0.004, 0.012, 0.02, 0.028]},
    )
    true = fade_ccdf(rayleigh(), 0.03, 30, threshold_db=-12, **event).probability
    runs = (fade_ccdf(channel, 0.03, 30, threshold_db=-12, paths=10_000, seed=seed, **event) for seed in range(100))
    held = sum(((ccdf.lower <= true) & (true <= ccdf.upper)).double().mean().item() for ccdf in runs)
    yield Row(f"splitting, one run for four durations down to {true[-1]:.0e}, 100 seeds of 10,000 paths", held, "%", 88)
