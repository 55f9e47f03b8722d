"""How many paths importance sampling needs."""

from collections.abc import Iterator

from benchmarks.common import REFERENCE, Row, check, run_case


def run() -> Iterator[Row]:
    for name, most in (("paper_rayleigh", 5), ("paper_hoyt", 35), ("rice_deep", 120), ("link_margin", 50)):
        ccdf, expected = run_case(name, method="is", paths=2_000_000, compile=True), REFERENCE[name]["probability"][-1]
        check(name, ccdf.probability.item(), ccdf.std_error.item(), expected)
        variance = (ccdf.paths * (ccdf.std_error / expected) ** 2).item()
        yield Row(f"Relative variance of a path, {name} at {expected:.1e}", variance, most=most)
    for name in ("link_longest_10_db", "link_longest_20_db", "combined_2_branches", "combined_4_branches"):
        ccdf, expected = run_case(name, method="is", paths=200_000), REFERENCE[name]["probability"][-1]
        check(name, ccdf.probability.item(), ccdf.std_error.item(), expected)
        yield Row(
            f"95% half-width from 200,000 paths, {name} at {expected:.1e}", 100 * ccdf.rel_error.item(), "%", most=10
        )
