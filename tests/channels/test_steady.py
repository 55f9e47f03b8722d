"""A channel that does not fade, alone and under a link."""

import math

import numpy as np
import plain
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from steady_packets import FOUR_COPIES, STEADY
from support import assert_close, assert_mean

from torchfade import Duplicated, Link, fade_ccdf, fade_margin, link_reliability, rayleigh, simulate, steady

SHORT = {"spectral_efficiency": 1, "packet_bits": 32}
FLOOR = [[-2, 0.9], [0, 0.5], [2, 1e-2], [4, 1e-3], [10, 1e-3]]


def chance(snr_db, keys):
    return plain.chance(plain.information(10 ** (snr_db / 10), keys), keys)


@pytest.mark.parametrize(("keys", "lost", "snr_db"), STEADY)
def test_the_snr_that_the_best_code_needs(keys, lost, snr_db):
    assert link_reliability(Link(steady(), **keys), unavailability=lost).mean_snr_db == pytest.approx(snr_db, abs=2e-3)


@given(
    st.integers(1, 4),
    st.integers(1, 3),
    st.sampled_from(["diversity", "beamforming", "multiplexing"]),
    st.sampled_from(["chase", "incremental", "none"]),
    st.integers(1, 4),
    st.integers(0, 3),
    st.floats(-2, 4),
)
def test_antennas_and_repeats_lose_what_the_formula_says(branches, senders, scheme, harq, copies, survived, summed_db):
    keys = {**SHORT, **FOUR_COPIES, "transmissions": copies, "harq": harq}
    link = Link(steady(branches=branches), transmit_antennas=senders, transmit_scheme=scheme, **keys)
    added = copies if harq == "incremental" else 1
    snr = 10 ** (summed_db / 10) / added
    gain = branches * (senders if scheme == "beamforming" else 1) * (copies if harq == "chase" else 1)
    blocks = added * (min(branches, senders) if scheme == "multiplexing" else 1)
    lost = plain.chance(added * math.log2(1 + snr), keys, blocks) ** (copies if harq == "none" else 1)
    answer = link_reliability(link, 1e-3, survived * 1e-3, snr_db=10 * math.log10(snr / gain))
    down = lost ** (survived + 1)
    assert_close([answer.unavailability, 1e-3 * answer.failure_rate], [down, down * (1 - lost)], 2e-3)


@pytest.mark.filterwarnings("ignore:.*beyond the last point")
def test_a_floor_holds_at_any_snr_and_bounds_a_target():
    link = Link(steady(), error_curve=FLOOR, **{**FOUR_COPIES, "harq": "none"})
    assert_close([link_reliability(link, snr_db=each).unavailability for each in (2, 90)], [1e-8, 1e-12], 1e-5)
    with pytest.raises(ValueError, match="floor of 1e-12"):
        link_reliability(link, unavailability=1e-13)


def test_losses_in_a_window_are_binomial():
    link, lost = Link(steady(power=3.0), **SHORT), chance(1, SHORT)
    packets = simulate(link, slot=1e-3, steps=20, paths=20_000, snr_db=1).lost
    assert_mean(packets.double().flatten(), lost)
    assert_mean((packets[:, ::2] & packets[:, 1::2]).double().flatten(), lost**2)
    assert_close(
        fade_ccdf(link, durations=[0.01, 0.04], snr_db=1).probability, stats.binom.sf([10, 40], 100, lost), 1e-3
    )
    snr_db = fade_margin(link, duration=0.01, target=1e-9).margin_db + 10 * math.log10(link.needed_snr)
    assert stats.binom.sf(10, 100, chance(snr_db, SHORT)) == pytest.approx(1e-9, rel=0.01, abs=0)


def test_without_a_loss_rule_all_slots_are_lost_or_none():
    assert torch.allclose(simulate(steady(2.0, branches=3), paths=2), torch.tensor(6.0, dtype=torch.float64))
    link = Link(steady(branches=2), spectral_efficiency=2, **{**FOUR_COPIES, "transmissions": 2})
    edge = 10 * math.log10(1 / 2)
    assert link_reliability(link, snr_db=edge - 0.01).unavailability == 1
    assert not simulate(link, paths=2, snr_db=edge + 0.01).lost.any()


def test_it_may_be_one_of_duplicated_links():
    both = link_reliability(Duplicated([Link(steady(), **SHORT), rayleigh()]), snr_db=3)
    assert both.unavailability == pytest.approx(chance(3, SHORT) * -math.expm1(-(10**-0.3)), rel=1e-3)


@pytest.mark.parametrize(
    "keys",
    [{"interferers_db": [3]}, {"shadowing_db": 4}, {"antenna_correlation": 0.5}, {"profile": "EVA", "bandwidth": 1e7}],
)
def test_what_would_fade_is_refused(keys):
    with pytest.raises(ValueError, match="Doppler channel with a large k_factor"):
        Link(steady(branches=2), **keys)


@pytest.mark.usefixtures("blank_figures")
def test_the_command_takes_it(cli):
    job = ("channel=steady", "branches=2", "link.packet_bits=32", "slot=1ms")
    lost = chance(-2 + 10 * math.log10(2), SHORT)
    margin = cli(*job, "task=reliability", f"unavailability={lost}", folder="margin").result
    assert margin["mean_snr_db"] == pytest.approx(-2, abs=1e-3)
    assert cli(*job, "snr_db=-2").result["statistics"]["outage_probability"] == pytest.approx(lost, rel=1e-3)
    marked = np.load(cli(*job, "task=simulate", "snr_db=-2", folder="paths").folder / "lost.npy")
    assert_mean(torch.from_numpy(marked).double().flatten(), lost)
