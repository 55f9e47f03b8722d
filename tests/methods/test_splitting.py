import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import assert_agrees, run_case, tensor

from torchfade import DopplerChannel, OUChannel, fade_ccdf, rayleigh
from torchfade.methods.scores import passes, score
from torchfade.problem import count_slot


@pytest.mark.slow
@pytest.mark.parametrize("name", ["clarke_total", "clarke_longest", "clarke_all_4_faded", "clarke_all_5_faded"])
def test_splitting_meets_the_reference(name):
    ccdf, expected, doubt = run_case(name, paths=50_000, method="splitting" if name == "clarke_longest" else "auto")
    assert ccdf.method == "splitting"
    assert_agrees(ccdf.probability, ccdf.std_error, expected, doubt)
    assert (ccdf.std_error < 0.1 * expected).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:A few large weights")  # Rough paths mix slowly; the value must agree all the same.
def test_an_exponential_autocorrelation_agrees_with_quadrature_at_1e_10():
    shared = {"window": 0.04, "steps": 40, "durations": [0.035], "threshold_db": -10.7}
    exact = fade_ccdf(rayleigh(), **shared).probability
    assert 3e-11 < exact < 3e-10
    ccdf = fade_ccdf(DopplerChannel(autocorrelation=lambda lag: (-lag / 0.02).exp()), paths=30_000, **shared)
    assert_agrees(ccdf.probability, ccdf.std_error, exact)


def test_splitting_serves_an_ou_channel_from_a_point():
    channel = OUChannel((0.7, 1.5), (0.6, -0.2), (1, 0.8), start=(1, 0))
    sampled, exact = (
        fade_ccdf(channel, 2, 10, [1.4], threshold=0.4, method=m, paths=30_000) for m in ("splitting", "auto")
    )
    assert_agrees(sampled.probability, sampled.std_error, exact.probability)


@given(st.lists(st.floats(0, 1), min_size=1, max_size=20), st.integers(0, 19), st.floats(0, 1), st.sampled_from([0, 1]))
def test_the_score_is_the_lowest_level_at_which_the_counter_passes(values, limit, level, kept):
    limit, power = limit % len(values), tensor(values)[:, None]
    count = record = torch.zeros(1)
    for slot in power:
        count = count_slot(count, slot < level, kept)
        record = record.maximum(count)
    assert (record > limit) == (score(power, limit, kept) < level) == passes(power < level, limit, kept)


@pytest.mark.filterwarnings("ignore:A few large weights")
def test_one_run_gives_a_whole_curve_that_the_quadrature_confirms():
    sampled, exact = (
        fade_ccdf(rayleigh(), 0.02, 20, "all", threshold_db=-14, method=m, paths=20_000) for m in ("splitting", "auto")
    )
    assert "by count" in sampled.tallies[0].layout and exact.probability[-1] < 1e-9
    assert_agrees(sampled.probability, sampled.std_error, exact.probability)
