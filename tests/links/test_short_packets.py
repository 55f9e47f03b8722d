"""The best code of a given length: a constellation's own dispersion, and one code over copies and streams."""

import math

import numpy as np
import plain
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from steady_packets import FOUR_COPIES, STEADY
from support import assert_agrees, assert_mean

from torchfade import DopplerChannel, Link, link_reliability, simulate

ONE = DopplerChannel(25)


def needed_db(modem, sinr, chance):
    """Return the mean SNR at which SINRs [streams, subbands, copies] lose a packet with this chance."""
    sinr, luck = (torch.tensor(each, dtype=torch.float64) for each in (sinr, [[[stats.norm.isf(chance)]]]))
    return 10 * math.log10(modem.snr / modem.power(sinr[None, :, :, None, :, None], luck).item())


def spelt_out(modem, bits):
    modulation = {"modulation": modem.modulation} if modem.modulation else {}
    return {"spectral_efficiency": modem.rate, "packet_bits": bits, **modulation}


@pytest.mark.parametrize(("keys", "chance", "snr_db"), STEADY)
def test_the_snr_that_a_steady_channel_needs(keys, chance, snr_db):
    modem = Link(ONE, **keys).modem
    assert needed_db(modem, np.ones((1, 1, modem.copies)), chance) == pytest.approx(snr_db, abs=2e-3)


def test_the_highest_mcs_on_four_antennas_has_no_floor():
    link = Link(DopplerChannel(25, branches=4), mcs=28, packet_bits=256)
    keys, snrs = spelt_out(link.modem, 256), np.linspace(1e-3, 400, 8000)
    exact = np.trapezoid(plain.chance(plain.information(snrs, keys), keys) * stats.gamma.pdf(snrs, 4, scale=1e6), snrs)
    answer = link_reliability(link, snr_db=60, rel_error=0.05)
    assert_agrees(answer.unavailability, answer.std_error["unavailability"], exact, 2e-3 * exact)
    assert 3e-19 < exact < 3e-18 and not any("floor" in line for line in (*answer.notes, *answer.warnings))


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.sampled_from(list(plain.BITS)), st.floats(0.01, 0.9994), st.floats(3, 30), st.integers(1, 16))
def test_no_code_has_a_floor_and_none_loses_more_at_a_higher_snr(modulation, share, log_bits, copies):
    keys = {"modulation": modulation, "spectral_efficiency": share * plain.BITS[modulation]}
    link = Link(ONE, **keys, packet_bits=int(2**log_bits), **{**FOUR_COPIES, "transmissions": copies})
    normals = link.modem.rule.normals(torch.logspace(-5, 9, 3000, dtype=torch.float64)).clamp(-8, 37)
    assert link.loss_floor < 1e-290 and (normals.diff() >= 0).all() and normals[-1] == 37


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.sampled_from([None, 0, 9, 16, 22, 28]),
    st.sampled_from([32, 256, 12_000]),
    st.integers(1, 4),
    st.integers(1, 6),
    st.integers(1, 15),
    st.integers(0, 99),
)
def test_uneven_copies_and_streams_lose_what_the_formula_says(mcs, bits, copies, subbands, nines, seed):
    """Without a modulation there are two streams, as a user's receiver may return them."""
    modem = Link(ONE, mcs=mcs, packet_bits=bits, **{**FOUR_COPIES, "transmissions": copies}).modem
    sinr = np.random.default_rng(seed).exponential(size=(1 if modem.modulation else 2, subbands, copies))
    snr_db, keys = needed_db(modem, sinr, 10.0**-nines), spelt_out(modem, bits)
    more, fewer = (
        plain.chance(plain.information(10 ** (each / 10) * sinr, keys).mean(1).sum(), keys, len(sinr) * copies)
        for each in (snr_db - 0.01, snr_db + 0.01)
    )
    assert fewer < 10.0**-nines < more


def test_fewer_copies_are_a_shorter_code_and_the_margin_refers_to_one():
    four = Link(ONE, mcs=16, packet_bits=256, **FOUR_COPIES)
    for sent, (_, fewer) in enumerate(four.fewer_copies(), 1):
        made = four.changed(transmissions=sent)
        assert needed_db(fewer.modem, np.ones((1, 1, sent)), 1e-9) == needed_db(made.modem, np.ones((1, 1, sent)), 1e-9)
        np.testing.assert_allclose(fewer.modem.curve.decibels, made.modem.curve.decibels)
    keys = spelt_out(four.modem, 256)
    assert plain.chance(plain.information(four.needed_snr, keys), keys) == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize(
    ("branches", "more", "snr_db"),
    [
        (2, {"transmit_antennas": 2}, 6),
        (2, {"transmit_antennas": 3, "interferers_db": [0]}, 8),
        (1, {"transmit_antennas": 2, "interferers_db": [0]}, 16),
        (3, {"transmit_antennas": 2, **FOUR_COPIES, "transmissions": 2}, -2),
        (2, {"transmit_antennas": 2, **FOUR_COPIES, "transmissions": 2, "harq": "chase"}, 3),
        (2, {"transmit_antennas": 2, **FOUR_COPIES, "transmissions": 2, "harq": "none"}, 5),
    ],
)
def test_multiplexed_streams_agree_with_the_plain_simulator(branches, more, snr_db):
    keys = {"transmit_scheme": "multiplexing", "spectral_efficiency": 3, "packet_bits": 12, **more}
    true = {"branches": branches, "correlation": lambda lags: np.sinc(2 * 25 * lags)}
    counted = plain.simulate(np.random.default_rng(0), true, keys, 1e-3, 1, 40_000)(snr_db)
    link = Link(DopplerChannel(25, spectrum="flat", branches=branches), **keys)
    answer = link_reliability(link, snr_db=snr_db, rel_error=0.03)
    assert 0.02 < counted.mean() < 0.5
    assert_agrees(answer.unavailability, answer.std_error["unavailability"], counted.mean(), counted.std() / 200)
    lost = simulate(link, slot=1e-3, steps=1, paths=40_000, snr_db=snr_db).lost[:, 0].double()
    assert_mean(lost - torch.from_numpy(counted[:, 0]).double(), 0.0)


def test_a_code_too_long_for_its_bits_is_refused():
    with pytest.raises(ValueError, match="beyond the normal approximation"):
        Link(ONE, packet_bits=8, spectral_efficiency=1e-3, **{**FOUR_COPIES, "transmissions": 16})
