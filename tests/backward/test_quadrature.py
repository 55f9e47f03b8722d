import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support import TRUE_CASES, assert_agrees, assert_close, ou_channels, run_case, tensor

from torchfade import OUChannel, fade_ccdf, hoyt, rayleigh, rice
from torchfade.backward.longest import longest_ccdf
from torchfade.backward.planar import PlanarRule
from torchfade.backward.radial import RadialRule
from torchfade.backward.totals import by_recursion
from torchfade.problem import pose

statistics = st.sampled_from(["total", "longest"])


def solve(rule, problem, limits, fineness):
    nodes = rule(problem, fineness).nodes()
    return by_recursion(problem, limits, nodes) if problem.kept else longest_ccdf(problem, limits, nodes)[0]


@pytest.mark.parametrize("name", TRUE_CASES)
def test_quadrature_meets_the_reference_and_its_error_covers(name):
    ccdf, expected, doubt = run_case(name, method="quadrature")
    # The margin's threshold is given to only five digits of probability.
    assert_close(ccdf.probability, expected, 1e-3 if name == "link_margin" else 1e-5)
    assert ((ccdf.probability - expected).abs() <= ccdf.std_error + (doubt if name == "link_margin" else 0)).all()


@pytest.mark.parametrize("start", [None, 0.1, (1, -0.5)])
@pytest.mark.parametrize("statistic", ["total", "longest"])
def test_the_two_rules_agree_on_rayleigh(start, statistic):
    problem = pose(rayleigh(start=start), 0.03, 30, device="cpu", statistic=statistic)
    assert_close(
        *(solve(rule, problem, [int(start == 0.1), 3, 7, 28], 1.25) for rule in (PlanarRule, RadialRule)), 1e-8
    )


@given(ou_channels, st.floats(0.03, 1.5), st.floats(0.3, 8), statistics)
def test_the_reported_error_covers_a_much_finer_rule(channel, threshold, window, statistic):
    ccdf = fade_ccdf(channel, window, 8, "all", threshold=threshold, statistic=statistic, method="quadrature")
    problem = pose(channel, window, 8, device="cpu", threshold=threshold, statistic=statistic)
    limits = [limit for limit in range(7) if problem.certainty(limit) is None]
    finer = solve(PlanarRule, problem, limits, 1.6)
    assert ((ccdf.probability[limits] - finer).abs() <= ccdf.std_error[limits] + 1e-10 * finer).all()


@given(ou_channels, st.floats(0.1, 1))
def test_probabilities_are_ordered(channel, threshold):
    def curve(level, statistic):
        return fade_ccdf(channel, 2, 12, "all", threshold=level, statistic=statistic, method="quadrature")

    total, longest, higher = curve(threshold, "total"), curve(threshold, "longest"), curve(1.1 * threshold, "total")
    for ccdf in (total, longest):
        assert ((ccdf.probability >= 0) & (ccdf.probability <= 1)).all()
        assert (ccdf.lower[1:] <= ccdf.upper[:-1]).all()
    assert (longest.lower <= total.upper).all() and (total.lower <= higher.upper).all()


@settings(max_examples=12)
@given(ou_channels, st.floats(0.2, 0.8), st.integers(1, 9), statistics)
def test_quadrature_and_importance_sampling_agree(channel, threshold, limit, statistic):
    shared = {"window": 3, "steps": 12, "durations": [limit / 4], "threshold": threshold, "statistic": statistic}
    exact, sampled = (fade_ccdf(channel, method=method, paths=50_000, **shared) for method in ("quadrature", "is"))
    assert_agrees(sampled.probability, sampled.std_error, exact.probability, exact.std_error)


@pytest.mark.parametrize("channel", [rayleigh(branches=3), rice(), hoyt(0.2)])
def test_total_is_binomial_when_slots_are_far_longer_than_the_correlation_time(channel):
    ccdf = fade_ccdf(channel, 30, 30, "all", threshold_db=-5, method="quadrature")
    assert_close(ccdf.probability, stats.binom.sf(range(30), 30, channel.outage_probability(threshold_db=-5)), 1e-6)


@pytest.mark.parametrize(
    ("make", "values"),
    [
        (lambda p, t: rayleigh(p, t, branches=2), [1.2, 0.02]),
        (lambda t, s: rayleigh(1.0, t, start=s), [0.02, 0.6]),
        (rice, [3.0, 1.1, 0.02]),
        (hoyt, [0.6, 1.1, 0.02]),
        (lambda a, b, c, d: OUChannel((a, 50), (b, c), 7, start=(d, 0.2)), [40.0, 0.4, 0.0, 0.1]),
        # At a point of symmetry, which the gradient breaks.
        (lambda a, b: OUChannel((a, 50), (b, 0), 7, start=(0.6, 0.2)), [50.0, 0.0]),
        (lambda a, b: OUChannel((a, 50), 0, (7, b)), [50.0, 7.0]),
    ],
)
@pytest.mark.parametrize("statistic", ["total", "longest"])
def test_gradients_match_finite_differences(make, values, statistic):
    def log_probability(threshold, *parameters):
        return fade_ccdf(
            make(*parameters), 0.012, 12, [0.007], threshold=threshold, statistic=statistic
        ).probability.log()

    values = [0.3, *values]
    leaves = [tensor(value).requires_grad_() for value in values]
    for index, gradient in enumerate(torch.autograd.grad(log_probability(*leaves), leaves)):
        step = 1e-3 * (values[index] or 0.1)
        up, down = (
            log_probability(*(v + sign * step * (i == index) for i, v in enumerate(values))) for sign in (1, -1)
        )
        assert_close(gradient, (up - down)[0] / (2 * step), 1e-4)
