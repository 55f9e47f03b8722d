import math

import pytest
import torch
from support import assert_agrees, assert_close, assert_mean, tensor

from torchfade import DopplerChannel, FadeWarning, OUChannel, fade_ccdf, fade_statistics, hoyt, rayleigh, rice, simulate


@pytest.mark.parametrize("method", ["is", "mc", "kbe", "quadrature", "splitting"])
@pytest.mark.parametrize(("second", "watt"), [(1e6, 1.0), (1e-6, 1e-12)])
def test_other_units_give_the_same_answer(method, second, watt):
    def run(second, watt):
        channel = rice(2, watt, 0.02 * second, start=0.5 * watt**0.5)
        durations = [0.003 * second, 0.006 * second]
        return fade_ccdf(channel, 0.02 * second, 20, durations, threshold=0.4 * watt**0.5, method=method, paths=10_000)

    assert_close(run(second, watt).probability, run(1, 1).probability, 1e-7)


@pytest.mark.parametrize("method", ["is", "mc", "quadrature", "splitting"])
def test_durations_keep_their_order_and_only_certain_values_have_no_error(method):
    ccdf = fade_ccdf(rayleigh(start=0), 0.01, 10, [0.02, 0.003, 0, 0.0039, 0.01, 0.003], method=method, paths=5000)
    assert ccdf.durations.tolist() == [0.02, 0.003, 0, 0.0039, 0.01, 0.003]
    assert ccdf.probability.dtype == ccdf.std_error.dtype == torch.float64
    assert ccdf.probability[[0, 2, 4]].tolist() == [0, 1, 0]
    assert ccdf.probability[1] == ccdf.probability[3] == ccdf.probability[5]
    assert (ccdf.std_error > 0).tolist() == [False, True, False, True, False, True]


@pytest.mark.parametrize("method", ["is", "mc", "quadrature", "splitting"])
@pytest.mark.parametrize("channel", [rayleigh(), hoyt()])
def test_one_slot_gives_the_outage(method, channel):
    ccdf = fade_ccdf(channel, steps=1, method=method)
    assert_agrees(ccdf.probability, ccdf.std_error, channel.outage_probability())


def test_a_start_on_the_threshold_is_clear_for_every_method():
    shared = {"window": 0.4, "steps": 4, "durations": [0.2], "threshold": 0.3}
    results = [
        fade_ccdf(OUChannel(1, 0, 1, (0.3, 0)), method=m, **shared) for m in ("quadrature", "is", "mc", "splitting")
    ]
    for result in results[1:]:
        assert_agrees(result.probability, result.std_error, results[0].probability)


@pytest.mark.parametrize(("channel", "statistic"), [(rayleigh(), "total"), (rayleigh(), "longest"), (hoyt(), "total")])
def test_default_durations_go_down_to_about_1e_12(channel, statistic):
    ccdf = fade_ccdf(channel, statistic=statistic)
    assert ccdf.durations[0] == 0 and 8 <= len(ccdf.durations) <= 12
    assert 1e-14 < ccdf.probability[-1] < 1e-10


@pytest.mark.slow
@pytest.mark.parametrize(
    ("channel", "options"),
    [
        (rayleigh(correlation_time=1e-4), {}),
        (rice(correlation_time=1e-4), {}),
        (rayleigh(correlation_time=1), {}),
        (hoyt(correlation_time=1), {}),
        (rice(100), {}),
        (hoyt(0.1), {}),
        (rayleigh(), {"threshold_db": -50}),
        (rice(), {"threshold_db": -50}),
        (hoyt(), {"threshold_db": 10}),
        (rayleigh(), {"threshold_db": -20, "window": 1, "steps": 1000}),
    ],
)
def test_hard_settings_get_the_same_answer_from_two_methods(channel, options):
    shared = {"durations": [0.005], "statistic": "longest", "paths": 25_000, **options}
    exact, sampled = (fade_ccdf(channel, method=method, **shared) for method in ("quadrature", "is"))
    assert_agrees(sampled.probability, sampled.std_error, exact.probability, exact.std_error)


@pytest.mark.parametrize("method", ["quadrature", "is"])
def test_a_probability_too_small_to_represent_says_so(method):
    with pytest.warns(FadeWarning, match="below 1e-299"):
        ccdf = fade_ccdf(rayleigh(), durations=[0.099], threshold_db=-60, method=method, paths=1000)
    assert ccdf.probability == 0 and ccdf.std_error > 0


@pytest.mark.parametrize(
    ("channel", "options", "method"),
    [
        (rice(), {}, "quadrature"),
        (rayleigh(branches=2), {"threshold_db": 0}, "quadrature"),
        (rice(branches=2), {"threshold_db": 0}, "is"),
        (rice(), {"dynamics": "projected"}, "is"),
        (rice(correlation_time=1), {"threshold_db": 10}, "is"),
        (DopplerChannel(), {}, "splitting"),
    ],
)
def test_auto_names_the_method_that_it_chose(channel, options, method):
    assert fade_ccdf(channel, durations=[0.005], paths=10_000, **options).method == method


def test_an_inexact_projection_says_so_in_one_line():
    def notes(dynamics):
        return fade_ccdf(rice(), 0.01, 10, [0], dynamics=dynamics, method="mc", paths=1000).notes

    assert notes("iq") == ()
    assert len(notes("affine")) == 1 and "not exact" in notes("projected")[0]


@pytest.mark.parametrize("channel", [rice(1, start=0), hoyt(branches=2), rayleigh()])
def test_classical_figures_match_simulated_paths(channel):
    figures = fade_statistics(channel, 0.02, 20, threshold_db=-3)
    assert_mean(0.001 * (simulate(channel, 0.02, 20, 50_000) < 10**-0.3).sum(1).double(), figures.mean_time_in_fade)
    faded = simulate(channel.stationary(), 0.02, 20, 50_000, seed=1) < 10**-0.3
    rates = 1000 * (faded[:, 1:] & ~faded[:, :-1]).double().mean(1)
    assert_agrees(rates.mean(), rates.std() / 50_000**0.5, figures.fade_rate, figures.fade_rate * figures.rel_std_error)
    assert_close(figures.fade_rate * figures.mean_fade_length, figures.outage_probability, 1e-12)


@pytest.mark.parametrize(
    ("channel", "options", "message"),
    [
        ("rayleigh", {}, "^channel"),
        (rayleigh(), {"window": -1}, "^window"),
        (rayleigh(), {"steps": 2.5}, "^steps"),
        (rayleigh(), {"steps": 10**11}, "^steps"),
        (rayleigh(), {"durations": [math.nan]}, "^durations"),
        (rayleigh(), {"durations": [-1]}, "^durations"),
        (rayleigh(), {"durations": []}, "^durations"),
        (rayleigh(), {"durations": "some"}, "^durations"),
        (rayleigh(), {"threshold": 0}, "^threshold"),
        (rayleigh(), {"threshold": 1, "threshold_db": 0}, "only one"),
        (rayleigh(), {"method": "quadratur"}, "Did you mean quadrature"),
        (rayleigh(), {"statistic": "max"}, "^statistic"),
        (rayleigh(), {"paths": 0}, "^paths"),
        (rayleigh(), {"rel_error": 5}, "^rel_error"),
        (rayleigh(), {"seed": -1}, "^seed"),
        (rayleigh(), {"compile": "yes"}, "^compile"),
        (rayleigh(), {"method": "is", "threshold_db": -120}, "float32"),
        (rayleigh(), {"method": "is", "steps": 10**6, "durations": [0.05]}, "GB.*Lower steps"),
        (rayleigh(), {"dynamics": "projected", "window": 10}, "Set substeps"),
        (rayleigh(), {"method": "kbe", "statistic": "longest"}, "total only. Use method=quadrature"),
        (rayleigh(), {"method": "quadrature", "dynamics": "projected"}, "iq only. Use method=is"),
        (rice(branches=2), {"method": "quadrature"}, "Rayleigh only. Use method=is"),
        (rice(branches=2), {"dynamics": "projected"}, "Use dynamics=iq"),
        (rice(tensor(2.0).requires_grad_(), branches=2), {}, "gradients"),
        (rice(correlation_time=1), {"method": "quadrature", "threshold_db": 10}, "Use method=is"),
        (hoyt(), {"dynamics": "affine"}, "^dynamics=affine"),
    ],
)
def test_bad_input_gets_one_line_with_the_key(channel, options, message):
    with pytest.raises(ValueError, match=message) as raised:
        fade_ccdf(channel, **{"durations": [0.005], **options})
    assert "\n" not in str(raised.value)
