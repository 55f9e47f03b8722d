"""Failures with several causes, and receivers that fail in a strong channel, against integrals."""

import itertools
import math

import numpy as np
import plain
import pytest
import torch
from far_mixes import FLOOR, STEPS
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from support import assert_agrees, assert_close

from torchfade import Batch, DopplerChannel, Duplicated, Link, fade_ccdf, link_reliability, rayleigh, steady
from torchfade.simulation.window_score import chance_of_run, chance_of_total

pytestmark = pytest.mark.filterwarnings("ignore:.*beyond the last point of error_curve")
WHITE = DopplerChannel(3000, spectrum="flat")
BAND = {"profile": "TDL-C", "delay_spread": "100ns", "bandwidth": "20MHz"}


def down(link, survived, snr_db, **more):
    answer = link_reliability(link, 1e-3, survived * 1e-3, snr_db=snr_db, **{"rel_error": 0.15, **more})
    return answer.unavailability, answer.std_error["unavailability"]


def lost(snr, curve):
    return plain.chance(np.log2(1 + snr), {"error_curve": curve})


def one_slot(curve, snr_db, antennas=1):
    logs = np.arange(-30, 5, 0.002)
    return (
        0.002
        * (stats.gamma.pdf(np.exp(logs), antennas) * np.exp(logs))
        @ lost(np.exp(logs) * 10 ** (snr_db / 10), curve)
    )


def run_over_floor(doppler, slots, snr_db):
    """Sum over the sets of slots that fade. Their gains are drawn evenly on the disk that lies above the floor."""
    random, edge, total = np.random.default_rng(0), 10 ** ((4 - snr_db) / 10), 1e-3**slots
    for count in range(1, slots + 1):
        for faded in map(np.array, itertools.combinations(range(slots), count)):
            correlation = special.j0(2e-3 * math.pi * doppler * (faded[:, None] - faded))
            powers, phases = edge * random.random((400_000, count)), 2j * math.pi * random.random((400_000, count))
            gains = np.sqrt(powers) * np.exp(phases)
            density = np.exp(-(gains.conj() @ np.linalg.inv(correlation) * gains).sum(1).real) / np.linalg.det(
                correlation
            )
            above = (lost(powers * 10 ** (snr_db / 10), FLOOR) - 1e-3).prod(1)
            total += 1e-3 ** (slots - count) * edge**count * (density * above).mean()
    return total


def test_a_floor_holds_up_many_antennas():
    # Four antennas at 24 dB all but never fade.
    assert_agrees(*down(Link(DopplerChannel(3, branches=4), error_curve=FLOOR), 2, 24), 1e-9, 2e-11)


@pytest.mark.parametrize("method", ["auto", "splitting"])
def test_a_floor_and_a_fade_that_are_about_as_likely(method):
    exact = run_over_floor(25, 3, 50)
    assert_close(exact, 1.745e-9, 0.01)
    assert_agrees(*down(Link(DopplerChannel(25), error_curve=FLOOR), 2, 50, method=method), exact, 0.005 * exact)


@pytest.mark.slow
def test_a_long_run_mixes_the_floor_with_fades():
    assert_close(one_slot(FLOOR, 20) ** 13, 2.4e-26, 0.03)
    assert_agrees(*down(Link(WHITE, error_curve=FLOOR), 12, 20), one_slot(FLOOR, 20) ** 13)


def test_copies_mix_the_floor_with_fades():
    copies = {"transmissions": 8, "transmission_interval": 1e-3, "harq": "none"}
    answer = link_reliability(Link(WHITE, error_curve=FLOOR, **copies), 8e-3, snr_db=20, rel_error=0.15)
    assert_agrees(answer.unavailability, answer.std_error["unavailability"], one_slot(FLOOR, 20) ** 8)


@pytest.mark.parametrize("method", ["auto", "splitting"])
def test_each_step_of_a_curve_is_a_cause(method):
    assert_close(one_slot(STEPS, 50, 2), 2.48e-10, 0.01)
    link = Link(DopplerChannel(25, branches=2), error_curve=STEPS)
    assert_agrees(*down(link, 0, 50, method=method), one_slot(STEPS, 50, 2))


@pytest.mark.parametrize("statistic", ["longest", "total"])
def test_a_window_over_a_floor(statistic):
    # In independent slots the count is binomial, and a run has the chance that its first start gives it.
    chance = one_slot(FLOOR, 30)
    exact = stats.binom.sf(3, 12, chance) if statistic == "total" else chance**4 * (1 + 8 * (1 - chance))
    asked = {"durations": [3e-3], "snr_db": 30, "statistic": statistic, "rel_error": 0.2}
    ccdf = fade_ccdf(Link(WHITE, error_curve=FLOOR), 0.012, 12, **asked)
    assert_agrees(ccdf.probability, ccdf.std_error, exact)


@given(st.lists(st.floats(1e-6, 1), min_size=2, max_size=7), st.integers(0, 5))
def test_the_chance_of_a_count_is_the_sum_over_patterns(chances, limit):
    limit, totals = min(limit, len(chances) - 2), np.zeros(2)
    for pattern in itertools.product("01", repeat=len(chances)):
        counts = pattern.count("1"), max(map(len, "".join(pattern).split("0")))
        weight = math.prod(each if mark == "1" else 1 - each for each, mark in zip(chances, pattern, strict=True))
        totals += weight * (np.array(counts) > limit)
    column = torch.tensor(chances, dtype=torch.float64)[:, None]
    assert_close(torch.cat([chance_of_total(column, limit), chance_of_run(column, limit)]), totals, 1e-8)


@pytest.mark.parametrize(("antennas", "interferers"), [(2, [10]), pytest.param(4, [20, 5], marks=pytest.mark.slow)])
def test_mmse_on_a_wide_band_agrees_with_counting(antennas, interferers):
    link = Link(DopplerChannel(25, branches=antennas), **BAND, combining="mmse", interferers_db=interferers)
    snr_db = link_reliability(link, unavailability=3e-3, margin_error_db=0.5).mean_snr_db
    assert_agrees(*down(link, 0, snr_db), *down(link, 0, snr_db, method="mc"))
    assert 0 < down(link, 0, 8, rel_error=0.3)[0] < 1e-3


def test_a_margin_on_a_floor_says_what_lies_beyond_the_curve():
    link = Link(DopplerChannel(25, branches=2), error_curve=FLOOR)
    answer = link_reliability(link, 1e-3, 2e-3, unavailability=2e-9, margin_error_db=1)
    assert any(line.startswith("About") and "beyond the last" in line for line in answer.notes + answer.warnings)


def test_a_decomposition_that_would_outlast_the_time_limit_is_not_begun(monkeypatch):
    def small(matrix, decompose=torch.linalg.svd, **more):
        assert min(matrix.shape[-2:]) < 1000
        return decompose(matrix, **more)

    monkeypatch.setattr(torch.linalg, "svd", small)
    link = Link(DopplerChannel(1000), transmissions=8, transmission_interval=1.1e-4)
    with pytest.raises(ValueError, match="time_limit=0.5 is too short"):
        link_reliability(link, 1e-3, 0.5, snr_db=0, method="tilt", time_limit=0.5)


def test_stored_sums_that_missed_the_floor_are_set_aside():
    old = link_reliability(Link(DopplerChannel(3, branches=4)), 1e-3, 2e-3, snr_db=24).tallies
    floored = Link(DopplerChannel(3, branches=4), error_curve=FLOOR)
    answer = link_reliability(floored, 1e-3, 2e-3, snr_db=24, batch=Batch(resume=old))
    assert_agrees(answer.unavailability, answer.std_error["unavailability"], 1e-9, 2e-11)
    assert any("set aside" in note for note in answer.notes)


def test_shards_of_duplicated_links_multiply_too():
    def run(batch=None, **more):
        links = Duplicated([DopplerChannel(25, branches=2), rayleigh(), DopplerChannel()], offsets_db=[0, -3, 0])
        return link_reliability(links, 1e-3, 2e-3, paths=8000, batch=batch, **more)

    shards = [run(Batch(shard, 2)) for shard in range(2)]
    sums = [first + second for first, second in zip(*(each.tallies for each in shards), strict=True)]
    merged, single = run(Batch(resume=sums, should_stop=lambda: True)), run()
    assert {each.method for each in (*shards, merged)} == {"product"} and not merged.partial
    assert_close(merged.failure_rate, single.failure_rate, 1e-9)


def test_a_steady_link_has_no_gradient_to_follow_and_with_no_loss_rule_no_margin():
    with pytest.raises(ValueError, match="Use method=quadrature"):
        down(Link(steady(), error_curve=FLOOR), 2, 20, method="smc")
    for target in ({"mtbf": "10yr"}, {"availability": 0.999}):
        with pytest.raises(ValueError, match="packet_bits or error_curve"):
            link_reliability(Link(steady(), mcs=3), **target)
    assert "always down" in link_reliability(Link(steady(), mcs=3), snr_db=-10).sentence()
