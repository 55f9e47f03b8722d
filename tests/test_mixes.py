"""Features together: against the plain simulator, and by laws that must hold where counting cannot reach."""

import math

import mixes
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats
from support import assert_agrees

from torchfade import DopplerChannel, FadeWarning, Link, fade_ccdf, link_reliability, rayleigh

TEN_YEARS = {"slot": 1e-3, "survival_time": 2e-3, "mtbf": "10yr"}
LONGEST = {"slot": 1e-3, "statistic": "longest"}


@pytest.mark.parametrize("number", [*range(21), 27, 41, 48])
def test_a_random_mix_agrees_with_plain_counting(number):
    trial = mixes.trial(number, values=3e5)
    assert not trial.doubt and max(map(abs, trial.misses)) < 4, trial.line


def test_a_long_window_keeps_its_shadowing():
    link = Link(DopplerChannel(25, branches=2), shadowing_db=6)
    ccdf = fade_ccdf(link, "1h", durations=["2ms"], threshold_db=-30, rel_error=0.02, **LONGEST)
    assert_agrees(ccdf.probability, ccdf.std_error, 0.086, 5e-4)


@pytest.mark.parametrize(("window", "threshold_db"), [(0.03, -25), (600, -35)])
def test_shadowing_is_the_average_of_unshadowed_answers(window, threshold_db):
    def ask(channel, decibels, **more):
        return fade_ccdf(channel, window, durations=[0.003], threshold_db=decibels, **LONGEST, **more)

    places = np.arange(-3, 8, 0.25)
    exact = np.array([ask(rayleigh(), threshold_db + 4 * place).probability.item() for place in places])
    found = ask(Link(rayleigh(), shadowing_db=4), threshold_db, rel_error=0.03)
    assert_agrees(found.probability, found.std_error, exact @ stats.norm.pdf(places) * 0.25)


def slow_part(share):
    return DopplerChannel(autocorrelation=lambda lag: (1 - share) * (-lag / 2e-3).exp() + share * (-lag / 100).exp())


def test_a_slow_part_of_the_gain_is_not_forgotten():
    ccdf = fade_ccdf(slow_part(0.45), 4, durations=["1ms"], threshold_db=-17, rel_error=0.02, **LONGEST)
    assert_agrees(ccdf.probability, ccdf.std_error, 0.87, 0.003)


def test_a_rare_run_beside_a_slow_part_is_still_extended():
    ccdf = fade_ccdf(slow_part(0.55), 60, durations=["2ms"], threshold_db=-40, paths=20_000, **LONGEST)
    rate = link_reliability(slow_part(0.55), 1e-3, 2e-3, threshold_db=-40)
    assert_agrees(ccdf.probability, ccdf.std_error, 60 * rate.failure_rate, 60 * rate.std_error["failure_rate"])


def test_subbands_do_not_alias_an_echo():
    echo = {"delays": [0, 4e-7], "powers_db": [0, -25], "bandwidth": 2e7}
    assert abs(link_reliability(Link(DopplerChannel(25), **echo), **TEN_YEARS).margin_db - 46.0) < 0.1
    with pytest.warns(FadeWarning, match="subbands=8 is too few"):
        Link(DopplerChannel(25), **echo, subbands=8)


@pytest.mark.parametrize("keys", [{"profile": "TDL-D", "delay_spread": 3e-8}, {"profile": "ETU", "bandwidth": 2e6}])
def test_more_subbands_change_nothing(keys):
    links = (Link(DopplerChannel(25, branches=2), **{"bandwidth": 2e7, **keys}, subbands=n) for n in (None, 301))
    usual, many = (link_reliability(link, **TEN_YEARS) for link in links)
    assert_agrees(usual.margin_db, usual.std_error["margin_db"], many.margin_db, many.std_error["margin_db"])


@pytest.mark.parametrize("lag_step", [1e-3, 1.25e-4])
def test_a_table_of_a_smooth_channel_stays_smooth(lag_step):
    table = special.j0(2 * math.pi * 25 * lag_step * np.arange(200))
    channel = DopplerChannel(autocorrelation=table, lag_step=lag_step, branches=2)
    assert abs(link_reliability(channel, 1.25e-4, 2e-3, mtbf="10yr").margin_db - 34.4) < 0.1


def test_a_table_of_a_rough_channel_stays_rough_and_a_coarse_one_warns():
    rough = DopplerChannel(autocorrelation=np.exp(-np.arange(100) / 20), lag_step=1e-3)
    found, exact = (link_reliability(each, 2.5e-4, 1e-3, mtbf="10yr") for each in (rough, rayleigh()))
    assert abs(found.margin_db - exact.margin_db) < 0.15
    coarse = DopplerChannel(autocorrelation=special.j0(2.0 * np.arange(100)), lag_step=1e-2)
    with pytest.warns(FadeWarning, match="does not settle"):
        link_reliability(coarse, 1e-3, 2e-3, threshold_db=-20)


@pytest.mark.parametrize("correlation", [0.9j, "0.9i", [[1, 0.9j], [-0.9j, 1]]])
def test_a_complex_antenna_correlation_counts_in_full(correlation):
    link = Link(DopplerChannel(25, branches=2), antenna_correlation=correlation)
    assert abs(link_reliability(link, **TEN_YEARS).margin_db - 37.1) < 0.1


def test_3gpps_rounded_row_is_its_rule():
    links = (Link(DopplerChannel(25, branches=4), antenna_correlation=each) for each in ([1, 0.9884, 0.9543, 0.9], 0.9))
    row, rule = (link_reliability(link, **TEN_YEARS).margin_db for link in links)
    assert abs(row - rule) < 0.1


@settings(max_examples=6)
@given(st.integers(0, 10**6))
def test_a_random_links_margin_gives_back_its_target(number):
    random = np.random.default_rng(number)
    true, channel = mixes.draw_channel(random)
    keys = mixes.draw_link(random, true, senders=False)
    link = Link(
        channel,
        **{key: each for key, each in keys.items() if key not in ("error_curve", "subbands", "modulation", "combining")}
        | {"spectral_efficiency": 1},
    )
    found = link_reliability(link, 1e-3, 1e-3, unavailability=1e-8, margin_error_db=0.1)
    again = link_reliability(link, 1e-3, 1e-3, snr_db=found.mean_snr_db, rel_error=0.1, seed=1)
    assert_agrees(again.unavailability, again.std_error["unavailability"], 1e-8, found.std_error["unavailability"])


def test_a_stale_beam_looks_back_on_an_ou_channel_too():
    link = Link(
        rayleigh(correlation_time=1e-4), transmit_antennas=2, transmit_scheme="beamforming", feedback_delay=0.002
    )
    found = link_reliability(link, snr_db=10, method="mc")
    assert_agrees(found.unavailability, found.std_error["unavailability"], -math.expm1(-0.1))
