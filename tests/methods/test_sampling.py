import math

import pytest
import torch
from scipy import stats
from support import OU_CASES, REFERENCE, assert_agrees, assert_close, run_case, slow_where

from torchfade import Batch, DopplerChannel, FadeWarning, fade_ccdf, hoyt, rayleigh, rice
from torchfade.estimators.results import Tally
from torchfade.methods.monte_carlo import binomial_estimate
from torchfade.support.torch_settings import threads

LAST = slice(-1, None)


@pytest.mark.parametrize("name", slow_where(OU_CASES, lambda name: name not in ("paper_rayleigh", "link_margin")))
def test_importance_sampling_meets_the_reference(name):
    ccdf, expected, doubt = run_case(name, method="is", paths=25_000)
    assert_agrees(ccdf.probability, ccdf.std_error, expected, doubt)
    assert (ccdf.std_error <= 0.1 * expected).all()


@pytest.mark.parametrize(
    "name", [name for name in REFERENCE if REFERENCE[name]["steps"] and max(REFERENCE[name]["probability"]) > 1e-3]
)
def test_monte_carlo_meets_the_reference_where_it_reaches(name):
    reached = sum(value > 3e-4 for value in REFERENCE[name]["probability"])
    ccdf, expected, doubt = run_case(name, slice(reached), method="mc")
    assert_agrees(ccdf.probability, ccdf.std_error, expected, doubt)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "most"), [("paper_rayleigh", 15), ("paper_hoyt", 35), ("rice_deep", 120), ("link_margin", 50)]
)
def test_relative_variance_of_a_path(name, most):
    ccdf, expected, _ = run_case(name, LAST, method="is")
    assert ccdf.paths * (ccdf.std_error / expected) ** 2 <= most


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:A few large weights")  # Without resampling, they are to be expected.
@pytest.mark.parametrize("name", ["paper_rayleigh", "paper_rayleigh_projected_euler", "link_total"])
def test_the_control_alone_is_unbiased(name):
    ccdf, expected, doubt = run_case(name, slice(2, 4), method="is", resample=False)
    assert_agrees(ccdf.probability, ccdf.std_error, expected, doubt)


@pytest.mark.parametrize("name", ["rice_deep", "paper_hoyt"])
def test_heavy_weights_get_a_warning(name):
    with pytest.warns(FadeWarning, match="cannot be trusted.*resample=true"):
        run_case(name, LAST, method="is", resample=False)


@pytest.mark.parametrize(
    ("channel", "dynamics", "substeps"),
    [
        (rice(), "projected", 3),
        (rice(1), "affine", 1),
        (hoyt(), "projected", 2),
        (rice(1, branches=2), "iq", 1),
        (hoyt(0.3, start=0.2, branches=3), "iq", 1),
    ],
)
@pytest.mark.parametrize("statistic", ["total", "longest"])
def test_importance_sampling_agrees_with_monte_carlo_where_no_reference_exists(channel, dynamics, substeps, statistic):
    shared = {
        "durations": [0.005],
        "threshold_db": -4,
        "dynamics": dynamics,
        "substeps": substeps,
        "statistic": statistic,
    }
    steered, plain = (
        fade_ccdf(channel, 0.02, 20, method=m, seed=s, paths=50_000, **shared) for s, m in enumerate(("is", "mc"))
    )
    assert_agrees(steered.probability, steered.std_error, plain.probability, plain.std_error)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:A few large weights")
def test_intervals_hold_the_true_value_at_about_their_rate():
    shared = {"window": 0.012, "steps": 12, "durations": [0.009], "threshold_db": -20}
    true = fade_ccdf(rayleigh(), **shared).probability
    runs = [fade_ccdf(rayleigh(), method="is", paths=5000, seed=seed, **shared) for seed in range(200)]
    assert 180 <= sum(bool(run.lower <= true <= run.upper) for run in runs) <= 198
    assert sum(bool(run.warnings) for run in runs) <= 10


@pytest.mark.parametrize("method", ["is", "mc", "splitting"])
def test_rel_error_stops_at_that_accuracy(method):
    ccdf = fade_ccdf(rayleigh(), 0.01, 10, [0.002, 0.006], method=method, rel_error=0.02)
    assert (ccdf.rel_error <= 0.02).all() and ccdf.rel_error.max() > 0.007
    assert_agrees(ccdf.probability, ccdf.std_error, fade_ccdf(rayleigh(), 0.01, 10, [0.002, 0.006]).probability)


def test_rel_error_warns_when_the_paths_run_out():
    with pytest.warns(FadeWarning, match="rel_error=0.001 was not reached"):
        assert fade_ccdf(rayleigh(), 0.01, 10, [0.002], method="is", rel_error=0.001, paths=5000).paths == 5000


def test_no_hits_give_a_bound_and_never_0_plus_or_minus_0():
    with pytest.warns(FadeWarning, match=r"no fade longer than 0.08 s in 1,000 paths, so P < 0.003 \(95%\)"):
        ccdf = fade_ccdf(rayleigh(), durations=[0.08], method="mc", paths=1000)
    assert ccdf.probability == 0 and ccdf.std_error > 0
    assert_close(ccdf.upper, [1 - 0.05**0.001], 1e-9)


def test_few_hits_and_few_misses_get_the_exact_interval():
    few = binomial_estimate(3, 1000)
    assert_close([few.lower, few.upper], list(stats.binomtest(3, 1000).proportion_ci()), 1e-6)
    assert few.doubt and binomial_estimate(1000, 1000).std_error > 0


@pytest.mark.parametrize("paths", [1, 2, 7])
@pytest.mark.parametrize("method", ["is", "splitting"])
def test_a_handful_of_paths_is_never_trusted(paths, method):
    with pytest.warns(FadeWarning):
        assert fade_ccdf(rayleigh(), 0.01, 10, [0.005], method=method, paths=paths).std_error > 0


@pytest.mark.parametrize(
    ("channel", "method"), [(rice(), "is"), (rice(), "mc"), (DopplerChannel(), "splitting"), (DopplerChannel(), "mc")]
)
def test_shards_add_up_to_the_single_job(channel, method):
    def run(batch):
        return fade_ccdf(channel, 0.01, 10, [0.001, 0.004], method=method, paths=20_000, batch=batch)

    whole, shards = run(None), [run(Batch(shard, 3)) for shard in range(3)]
    assert all(shard.partial for shard in shards)
    merged = run(Batch(resume=[sum(parts, Tally()) for parts in zip(*(s.tallies for s in shards), strict=True)]))
    assert_close(merged.probability, whole.probability, 1e-12)
    assert_close(merged.std_error, whole.std_error, 1e-9)


@pytest.mark.parametrize("effort", [{"paths": 300_000}, {"rel_error": 0.004}])
def test_a_stopped_job_resumes_to_the_same_bits(effort):
    def run(batch=None, progress=None):
        return fade_ccdf(rayleigh(), 0.006, 6, [0.002, 0.004], method="is", batch=batch, progress=progress, **effort)

    rounds = []
    stopped = run(Batch(should_stop=lambda: len(rounds) == 2), rounds.append)
    assert stopped.partial and math.isnan(stopped.probability[1])
    resumed, whole = run(Batch(resume=stopped.tallies)), run()
    assert torch.equal(resumed.probability, whole.probability) and torch.equal(resumed.std_error, whole.std_error)


def test_tallies_on_different_scales_add():
    assert Tally(1, (2.0, 4.0), 2.0, 1.0) + Tally(1, (1.0, 1.0), 1.0, 3.0) == Tally(2, (5.0, 13.0), 3.0, 1.0)


@pytest.mark.parametrize("effort", [{"paths": 300_000}, {"rel_error": 0.01}])
def test_threads_change_no_digit_and_are_left_as_they_were(effort):
    def run(count):
        with threads(count):
            ccdf = fade_ccdf(rayleigh(), 0.005, 5, [0.001, 0.002, 0.003], method="is", **effort)
            assert torch.get_num_threads() == count
        return ccdf.probability

    assert torch.equal(run(1), run(3))


@pytest.mark.parametrize(
    ("channel", "decibels", "aimed"),
    [(rayleigh(), -10, False), (rayleigh(), -25, True), (rayleigh(correlation_time=0.2, start=(1.5, 0)), -10, True)],
)
def test_steps_are_aimed_only_where_the_fade_is_narrow_or_may_be_far(channel, decibels, aimed):
    question = {"window": 0.004, "steps": 4, "durations": [0.002], "threshold_db": decibels}
    ccdf = fade_ccdf(channel, method="is", paths=40_000, **question)
    assert ccdf.tallies[0].layout.endswith("none aimed") != aimed and ccdf.std_error < 0.05 * ccdf.probability
    assert_agrees(ccdf.probability, ccdf.std_error, fade_ccdf(channel, method="quadrature", **question).probability)
