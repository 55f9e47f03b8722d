import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats
from support import assert_agrees, assert_close, assert_mean

from torchfade import (
    DopplerChannel,
    FadeWarning,
    Link,
    fade_ccdf,
    fade_lengths,
    fade_margin,
    fade_statistics,
    hoyt,
    link_reliability,
    rayleigh,
    rice,
    simulate,
    simulate_gain,
)
from torchfade.links.profiles import standard_profiles

TWO = DopplerChannel(25, branches=2)
WIDE = {"delay_spread": 1e-7, "bandwidth": 2e7}


def run(channel, threshold_db=-20, slots=2):
    return link_reliability(channel, 1e-3, slots * 1e-3, threshold_db=threshold_db, rel_error=0.02)


@pytest.mark.parametrize("channel", [TWO, rice()])
@pytest.mark.parametrize(
    "same",
    [
        {},
        {"delays": [0], "powers_db": [3], "bandwidth": 2e7},
        {"profile": "ETU"},
        {"antenna_correlation": 0},
        {"shadowing_db": 0},
    ],
)
def test_limits_that_are_the_flat_channel(channel, same):
    link, flat = run(Link(channel, **same)), run(channel)
    assert (link.failure_rate, link.method) == (flat.failure_rate, flat.method)


@pytest.mark.parametrize(
    "nearly", [{"profile": "EPA", "bandwidth": 1.0}, {"antenna_correlation": 1e-9}, {"shadowing_db": 1e-3}]
)
def test_limits_are_reached_smoothly(nearly):
    link, flat = run(Link(TWO, **nearly)), run(TWO)
    assert_agrees(link.failure_rate, link.std_error["failure_rate"], flat.failure_rate, flat.std_error["failure_rate"])


@pytest.mark.parametrize("k_factor", [0, 4])
def test_a_correlation_of_1_is_one_branch_with_the_array_gain(k_factor):
    array = run(Link(DopplerChannel(25, k_factor, branches=4), antenna_correlation=1))
    one = run(DopplerChannel(25, k_factor), -20 - 10 * math.log10(4))
    assert_agrees(array.failure_rate, array.std_error["failure_rate"], one.failure_rate, one.std_error["failure_rate"])


@pytest.mark.parametrize(("branches", "k_factor", "decibels"), [(2, 0, -40), (4, 3, -20), (12, 0, -8)])
def test_selections_outage_is_the_closed_form(branches, k_factor, decibels):
    answer = run(Link(DopplerChannel(25, k_factor, branches=branches), combining="selection"), decibels, slots=0)
    one = stats.ncx2.cdf(2 * (1 + k_factor) * 10 ** (decibels / 10), 2, 2 * k_factor + 1e-300)
    assert_agrees(answer.unavailability, answer.std_error["unavailability"], one**branches)


@pytest.mark.parametrize(("branches", "decibels"), [(1, -60), (4, -40), (16, -25)])
def test_shadowing_averages_the_outage_over_places(branches, decibels):
    answer = run(Link(DopplerChannel(branches=branches), shadowing_db=6), decibels, slots=0)
    places = np.linspace(-12, 12, 4001)
    outage = special.gammainc(branches, 10 ** ((decibels + 6 * places) / 10)) @ stats.norm.pdf(places) * 0.006
    assert_agrees(answer.unavailability, answer.std_error["unavailability"], outage)
    assert "average over places" in answer.notes[0]


def test_a_long_run_under_shadowing_agrees_with_plain_paths():
    link = Link(DopplerChannel(60, 5, branches=2), shadowing_db=4)
    tilted, plain = (link_reliability(link, 1e-3, 0.017, threshold_db=2, method=each) for each in ("tilt", "mc"))
    for name in ("failure_rate", "unavailability"):
        assert_agrees(getattr(tilted, name), tilted.std_error[name], getattr(plain, name), plain.std_error[name])


@pytest.mark.parametrize("name", standard_profiles())
def test_gains_have_the_profiles_correlation_in_frequency_space_and_time(name):
    stored = standard_profiles()[name]
    scaled = stored["delay_unit"] == "delay_spread"
    link = Link(
        DopplerChannel(100, power=2, branches=3),
        name,
        delay_spread=1e-7 if scaled else None,
        bandwidth=1e6,
        subbands=8,
        antenna_correlation=0.6,
    )
    gain = simulate_gain(link, slot=2e-3, steps=2, paths=20_000) / 2**0.5
    assert gain.shape == (20_000, 3, 8, 2) and stored["source"].startswith("3GPP T")
    delays, powers = np.array(stored["delays"]) * (1e-7 if scaled else 1e-9), 10 ** (np.array(stored["powers_db"]) / 10)
    sight = 10 ** (stored.get("line_of_sight_db", -np.inf) / 10)
    powers, sight = powers / (powers.sum() + sight), sight / (powers.sum() + sight)
    expected = {
        (0, 0, 0): 1.0,
        (0, 7, 0): sight + powers @ np.exp(-2j * math.pi * 7 / 8 * 1e6 * delays),
        (1, 0, 0): sight + (1 - sight) * 0.6**0.25,
        (2, 0, 0): sight + (1 - sight) * 0.6,
        (0, 0, 1): sight * np.exp(0.7j * 0.4 * math.pi) + (1 - sight) * special.j0(0.4 * math.pi),
    }
    for place, value in expected.items():
        products = gain[(slice(None), *place)] * gain[:, 0, 0, 0].conj()
        assert_mean(products.real + products.imag / 2, np.real(value) + np.imag(value) / 2)
    # The tables are made to have these spreads, to their few digits.
    nominal = {"TDLA30": 30, "TDLB100": 100, "TDLC300": 300, "EPA": 43, "EVA": 357, "ETU": 991}.get(
        name, 100 if scaled or name == "TDLB100" else name[-2:]
    )
    assert_close(math.sqrt(powers @ delays**2 - (powers @ delays) ** 2), int(nominal) * 1e-9, 0.01)


@given(st.floats(0.05, 10), st.sampled_from(["mrc", "selection"]), st.integers(0, 100))
def test_the_effective_power_just_carries_the_rate(rate, combining, seed):
    link = Link(TWO, "EVA", bandwidth=2e6, spectral_efficiency=rate, combining=combining, antenna_correlation=0.5)
    each = simulate_gain(link, steps=1, paths=1, seed=seed).abs().square()[0, ..., 0].numpy()

    def effective(subbands):
        return optimize.brentq(lambda r: np.log2(1 + (2**rate - 1) * subbands / r).mean() - rate, 1e-9, 1e3, xtol=1e-15)

    expected = effective(each.sum(0)) if combining == "mrc" else max(map(effective, each))
    assert_close(simulate(link, steps=1, paths=1, seed=seed), [[expected]], 1e-8)


def test_every_question_takes_a_link():
    link = Link(
        DopplerChannel(80, branches=2), "tdl_a", delay_spread=3e-8, bandwidth=1e7, spectral_efficiency=2, shadowing_db=2
    )
    faded = (simulate(link, slot=1e-3, steps=12, paths=40_000) < 10**-0.2).double()
    event = {"slot": 1e-3, "threshold_db": -2}
    total = fade_ccdf(link, steps=12, durations=[0.005], paths=10_000, **event)
    assert total.method == "splitting"
    shares = (faded.sum(1) > 5).double()
    assert_agrees(total.probability, total.std_error, shares.mean(), shares.std() / 200)
    figures, begins = fade_statistics(link, **event), (1 - faded[:, 0]) * faded[:, 1]
    assert_mean(faded[:, 0], figures.outage_probability)
    assert_mean(begins, figures.fade_rate * 1e-3)
    lengths = fade_lengths(link, durations=[0.002], paths=50_000, **event)
    # Every place in the window at which a fade can begin and be seen to last.
    longer = torch.cat([faded[(1 - faded[:, at]) * faded[:, at + 1] > 0, at + 2 : at + 4].prod(1) for at in range(9)])
    assert_agrees(lengths.probability, lengths.std_error, longer.mean(), longer.std() / len(longer) ** 0.5)
    margin = fade_margin(link, 0.012, 12, 0.005, target=shares.mean().item(), paths=10_000)
    assert_agrees(margin.margin_db, margin.std_error, 2.0, 0.05)
    assert f"mean SNR of {margin.margin_db + 10 * math.log10(3):.2f} dB" in margin.notes[-1]


def test_the_default_subbands_are_enough_and_too_few_get_a_warning():
    usual, many = (run(Link(DopplerChannel(25), "TDL-C", **WIDE, subbands=each), -14, 1) for each in (None, 128))
    assert_agrees(
        usual.failure_rate, usual.std_error["failure_rate"], many.failure_rate, many.std_error["failure_rate"]
    )
    with pytest.warns(FadeWarning, match="subbands=4 is too few.*Use 41"):
        link = Link(TWO, "TDL-C", **WIDE, subbands=4)
    with pytest.warns(FadeWarning, match="subbands=4 is too few"):
        run(link, -5)


def test_seed_none_gives_two_links_their_own_fading():
    assert torch.equal(simulate_gain(TWO, paths=2), simulate_gain(TWO, paths=2))
    assert not torch.equal(simulate_gain(TWO, paths=2, seed=None), simulate_gain(TWO, paths=2, seed=None))


@pytest.mark.parametrize(
    ("channel", "options", "message"),
    [
        (TWO, {"profile": "TDL-F"}, "^profile must be one of.*Did you mean TDL-"),
        (TWO, {"profile": "TDL-C"}, "Set delay_spread"),
        (TWO, {"profile": "EVA", "delay_spread": 1e-7}, "Leave delay_spread out"),
        (TWO, {"profile": "TDL-C", "delay_spread": 100}, "seconds.*100e-9"),
        (TWO, {"delay_spread": 1e-7}, "profile=TDL-C"),
        (TWO, {"profile": "EVA", "delays": [0]}, "beside"),
        (TWO, {"delays": [0, 1e-7], "powers_db": [0]}, "2 values and powers_db 1"),
        (TWO, {"delays": [0, 50], "powers_db": [0, 0]}, "seconds"),
        (TWO, {"antenna_correlation": [[1, 2], [2, 1]]}, "no correlation matrix"),
        (TWO, {"antenna_correlation": [[1, 0.2], [0.3, 1]]}, "symmetric"),
        (TWO, {"antenna_correlation": np.eye(3)}, "branches=2"),
        (TWO, {"antenna_correlation": [[1, 0.5j], [0.5j, 1]]}, "Hermitian"),
        (TWO, {"antenna_correlation": 1.5}, "at most 1"),
        (TWO, {"combining": "egc"}, "^combining"),
        (hoyt(), {}, "Hoyt"),
        (rayleigh(start=1), {}, "Leave start out"),
        (DopplerChannel(k_factor=2), {"profile": "TDL-D", "delay_spread": 1e-7}, "its own line of sight.*k_factor=0"),
        (Link(TWO), {}, "Link already"),
    ],
)
def test_bad_input_gets_one_line_with_the_remedy(channel, options, message):
    with pytest.raises(ValueError, match=message) as raised:
        Link(channel, **options)
    assert "\n" not in str(raised.value)
