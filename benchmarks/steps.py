"""The cost of a path-step beside the peers', and what it buys in the tail."""

import functools
import math
from collections.abc import Callable, Iterator

from benchmarks import peers
from benchmarks.common import REFERENCE, Row, check, run_case, timed

_MOVES = 99
_PAPER_VARIANCE = 2684
_ROUNDS = 9


def _peer(name: str) -> tuple[Callable[[], None], int]:
    """Return a checked run of a peer at the best of its settings, and its number of paths."""
    paths, counters = 2**22 if name == "C loop" else 2**19, list(peers.PEERS[name]())
    best = min(counters, key=lambda count: timed(lambda: count(2**18), repeats=2)[0])
    expected = REFERENCE["paper_rayleigh_projected_euler"]["probability"][2]
    return lambda: check(name, best(paths) / paths, math.sqrt(expected / paths), expected), paths


def _own(case: str, paths: int, **options: object) -> tuple[Callable[[], None], int]:
    """Return a run of torchfade's public function, checked against the reference or else against an eager run."""
    run = functools.partial(run_case, case, **{"durations": [2], "method": "mc", "compile": True, **options})
    index = REFERENCE[case]["durations"].index(run.keywords["durations"][0])
    expected, doubt = REFERENCE[case]["probability"][index], 0.0
    if "dynamics" in options:
        eager = run(compile=False, seed=1)
        expected, doubt = eager.probability.item(), eager.std_error.item()

    def checked() -> None:
        ccdf = run(paths=paths)
        check(case, ccdf.probability.item(), math.hypot(ccdf.std_error.item(), doubt), expected)

    checked()
    return checked, paths


def _one_percent() -> None:
    ccdf = run_case("paper_rayleigh", method="is", rel_error=0.01, compile=True)
    check("is", ccdf.probability.item(), ccdf.std_error.item(), REFERENCE["paper_rayleigh"]["probability"][-1])


def run() -> Iterator[Row]:
    steered = {"method": "is", "paths": 524_000}
    runs = {
        **{name: _peer(name) for name in peers.PEERS},
        "projected Rayleigh, eager": _own("paper_rayleigh_projected_euler", 2**19, compile=False),
        "projected Rayleigh": _own("paper_rayleigh_projected_euler", 2**22),
        "projected Rice": _own("paper_rice", 2**22, dynamics="projected"),
        "projected Hoyt": _own("paper_hoyt", 2**22, dynamics="projected"),
        "iq": _own("paper_rayleigh", 2**22),
        "iq, the control alone": _own("paper_rayleigh", resample=False, **steered),
        "iq, steered and resampled": _own("paper_rayleigh", durations=[3.83], **steered),
    }
    # In turns, so that a busy spell of the machine falls on all alike.
    calls = {**{name: call for name, (call, _) in runs.items()}, "one percent": _one_percent}
    turns = [{name: timed(call)[0] for name, call in calls.items()} for _ in range(_ROUNDS)]
    cost = {name: min(turn[name] for turn in turns) * 1e9 / (paths * _MOVES) for name, (_, paths) in runs.items()}
    for name, value in cost.items():
        yield Row(name if name in peers.PEERS else f"torchfade: {name}", value, "ns a path-step")
    own = cost["projected Rayleigh"]
    yield Row("Speed over torchsde", cost["torchsde"] / own, "times", least=15)
    yield Row("Speed over the JAX scan", cost["JAX scan"] / own, "times", least=5)
    yield Row("Cost over the C loop", own / cost["C loop"], "times", most=2)
    yield Row("Eager speed over torchsde", cost["torchsde"] / cost["projected Rayleigh, eager"], "times", least=1.5)
    for name in ("Rice", "Hoyt"):
        yield Row(f"Cost of {name} over Rayleigh", cost[f"projected {name}"] / own, "times", most=3)
    for name in ("the control alone", "steered and resampled"):
        yield Row(f"Cost over a plain iq step: {name}", cost[f"iq, {name}"] / cost["iq"], "times", most=6)

    seconds = min(turn["one percent"] for turn in turns)
    papers = _PAPER_VARIANCE * (1.96 / 0.01) ** 2 * _MOVES * cost["torchsde"] * 1e-9
    yield Row("4.6e-10 to a 1% half-width, the KBE included", seconds, "s")
    yield Row("Speed over the paper's variance at torchsde's cost (extrapolated)", papers / seconds, "times", least=300)
