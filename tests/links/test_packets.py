"""Modems, repeats, transmit antennas, interferers and duplicated links."""

import json
import math

import numpy as np
import pytest
import torch
from scipy import integrate, special, stats
from support import ROOT, assert_agrees, assert_close, assert_mean

from torchfade import (
    DopplerChannel,
    Duplicated,
    FadeWarning,
    Link,
    LossRule,
    Receiver,
    fade_ccdf,
    fade_lengths,
    link_reliability,
    rayleigh,
    rice,
    simulate,
)

PACKETS = json.loads((ROOT / "tests" / "packets.json").read_text())
ONE, TWO = DopplerChannel(25), DopplerChannel(25, branches=2)
CURVE = PACKETS["modem_curve"]["link"]["error_curve"]
FLOOR = [*CURVE[:4], [5, 1e-3], [8, 1e-3]]
UPLINK = [[-1.25, 0.928], [-0.75, 0.696], [-0.25, 0.26], [0.25, 0.046], [0.6, 0.008]]


def ask(link, snr_db, slots=0, rel_error=0.05, **more):
    return link_reliability(link, 1e-3, slots * 1e-3, snr_db=snr_db, rel_error=rel_error, **more)


def assert_down(answer, expected, doubt=0.0):
    assert_agrees(answer.unavailability, answer.std_error["unavailability"], expected, doubt)


def assert_same(first, second):
    for name in ("unavailability", "failure_rate"):
        assert_agrees(getattr(first, name), first.std_error[name], getattr(second, name), second.std_error[name])


@pytest.mark.parametrize("name", PACKETS)
def test_the_reference_cases(name):
    case = PACKETS[name]
    link = Link(DopplerChannel(**case["channel"]), **case["link"])
    answer = link_reliability(link, case["slot"], case["survival_time"], snr_db=case["snr_db"], rel_error=0.1)
    for figure in ("failure_rate", "unavailability"):
        value, error = getattr(answer, figure), answer.std_error[figure]
        assert_agrees(value, error, case[figure], case[figure] * case[f"{figure}_rel_error"])
        assert 1.96 * error <= 0.1 * value


@pytest.mark.parametrize(("snr_db", "predicted"), [(3, 4.07e-2), (10, 4.40e-5), (18, 4.78e-11)])
def test_a_5g_uplinks_curve_gives_its_predicted_rates(snr_db, predicted):
    modem = {"modulation": "qpsk", "spectral_efficiency": 208 / 432, "error_curve": UPLINK}
    link = Link(TWO, "TDL-C", delay_spread=1e-7, bandwidth=4.32e6, **modem)
    answer = ask(link, snr_db, rel_error=0.1)
    assert_agrees(answer.packet_error_rate, answer.packets["packet_error_rate_std_error"], predicted, 0.02 * predicted)


@pytest.mark.parametrize(
    "keys",
    [
        {"packet_bits": 10**10},
        {"error_curve": [[-1e-3, 0.9], [1e-3, 0.1], [1e-2, 1e-30]]},
        {"transmissions": 1, "harq": "none"},
    ],
)
def test_limits_that_are_the_threshold(keys):
    assert_same(ask(Link(TWO, **keys), 25, 2), link_reliability(TWO, 1e-3, 2e-3, threshold_db=-25))


def test_chase_copies_on_a_frozen_channel_are_a_gain_in_snr():
    frozen = DopplerChannel(0, branches=2)
    copies = Link(frozen, packet_bits=64, transmissions=3, transmission_interval=1e-4)
    assert_same(ask(copies, 30, 1), ask(Link(frozen, packet_bits=64), 30 + 10 * math.log10(3), 1))


@pytest.mark.parametrize("channel", [ONE, rayleigh()])
def test_rayleighs_packet_error_rate_is_its_integral(channel):
    def lost(snr):
        return stats.norm.cdf((1 - 6 / 128 - np.log2(1 + snr)) * math.log(2) * math.sqrt(64 / (1 - (1 + snr) ** -2)))

    exact = integrate.quad(lambda snr: lost(snr) * math.exp(-snr / 1e4) / 1e4, 1e-9, 30, points=[1])[0]
    answer = ask(Link(channel, packet_bits=64), 40, 2)
    assert_agrees(answer.packet_error_rate, answer.packets["packet_error_rate_std_error"], exact, 1e-5 * exact)


def test_the_shares_that_need_each_copy_are_the_losses_of_fewer():
    def repeated(copies):
        return Link(DopplerChannel(200), transmissions=copies, transmission_interval=2.5e-4)

    packets, errors = ask(repeated(3), 30).packets, ask(repeated(3), 30).packets["copy_shares_std_error"]
    assert packets["copy_delays"] == [2.5e-4, 5e-4]
    assert_agrees(packets["copy_shares"][0], errors[0], -math.expm1(-1e-3))
    assert_down(ask(repeated(2), 30, seed=1), packets["copy_shares"][1], errors[1])


@pytest.mark.parametrize(
    ("channel", "keys", "snr_db"),
    [
        (rayleigh(), {"error_curve": CURVE}, 30),
        (rice(4, branches=2), {"packet_bits": 64}, 28),
        (rayleigh(correlation_time=0.002, branches=2), {"error_curve": FLOOR}, 14),
        (rayleigh(), {"error_curve": FLOOR}, 40),
    ],
)
@pytest.mark.filterwarnings("ignore:.*beyond the last point")
def test_the_quadrature_weighs_its_nodes_by_the_chance_of_loss(channel, keys, snr_db):
    exact, tilted = (ask(Link(channel, **keys), snr_db, 2, method=method) for method in ("quadrature", "tilt"))
    assert exact.std_error["failure_rate"] < 1e-3 * exact.failure_rate
    assert_same(exact, tilted)


@pytest.mark.parametrize("channel", [rayleigh(), rice(2)])
@pytest.mark.parametrize("statistic", ["total", "longest"])
def test_the_quadratures_windows_agree_with_lost_packets(channel, statistic):
    link = Link(channel, packet_bits=32)
    lost = simulate(link, slot=1e-3, steps=6, paths=100_000, snr_db=14).lost.double()
    counts = lost.sum(1) if statistic == "total" else 3 * lost.unfold(1, 3, 1).prod(2).amax(1)
    exact = fade_ccdf(link, slot=1e-3, steps=6, durations=[2e-3], snr_db=14, statistic=statistic, method="quadrature")
    assert_mean((counts > 2).double(), exact.probability[0])


def test_what_lies_beyond_a_curve_is_told_and_a_floor_refuses_a_target():
    assert any(note.startswith("Under 10% of this answer") for note in ask(Link(ONE, error_curve=CURVE), 30).notes)
    with pytest.warns(FadeWarning, match="comes from beyond the last point"):
        ask(Link(DopplerChannel(25, branches=4), error_curve=[[0, 0.9], [2, 0.6]]), 20)
    with pytest.raises(ValueError, match="at best it is 17 minutes.*floor of 0.001"):
        link_reliability(Link(TWO, error_curve=FLOOR), 1e-3, 1e-3, mtbf="10yr")


def test_an_mcs_is_its_modulation_and_rate_and_an_ideal_code():
    by_index, by_hand = Link(ONE, mcs=12), Link(ONE, modulation="16QAM", spectral_efficiency=4 * 434 / 1024)
    assert by_index.needed_snr == by_hand.needed_snr > 2**by_index.spectral_efficiency - 1
    assert "taken as ideal" in by_index.notes[0] and not by_hand.notes


@pytest.mark.parametrize(
    "text",
    [
        "snr_db,bler\n0,0.5\n1,0.1\n2,0.001\n",
        "Modem X\n\nBLER [%];SNR (dB)\n50;0\n0,1;2\n10;1\n",
        "# snr rate\n-3 1\n0 5e-1\n1 1e-1\n2 1e-3\n3 0\n",
        "Eb/N0\tEs/N0\tBER\tFER\n3\t0\t0.1\t0.5\n4\t1\t0.01\t0.1\n5\t2\t1e-5\t0.001\n",
    ],
)
def test_a_curve_is_read_as_a_lab_has_it(text, tmp_path):
    (path := tmp_path / "curve.csv").write_text(text)
    np.testing.assert_allclose(Link(ONE, error_curve=path).modem.rule.pairs, [[0, 0.5], [1, 0.1], [2, 1e-3]])


def test_a_noisy_curve_is_pooled():
    link = Link(ONE, error_curve=[[0, 0.5], [1, 0.1], [1.2, 0.11], [2, 1e-3]])
    assert (np.diff(link.modem.rule.pairs[:, 1]) <= 0).all() and "noise" in link.notes[0]


def test_transmit_diversity_is_twice_the_branches_at_half_the_power():
    assert_down(ask(Link(TWO, transmit_antennas=2), 25), special.gammainc(4, 2 * 10**-2.5))


@pytest.mark.parametrize("decibels", [-10, 10, 40])
def test_one_interferer_at_one_antenna(decibels):
    """Whether the weak signal or the strong interferer is the main cause."""
    assert_down(
        ask(Link(ONE, interferers_db=[decibels]), 100), -math.expm1(-1e-10 - math.log1p(10 ** (decibels / 10 - 10)))
    )


@pytest.mark.parametrize("decibels", [3, 25])
def test_optimum_combining_with_one_interferer(decibels):
    """The signal's part along the interferer is scaled by 1 / (1 + its power), and the other part is whole."""
    level, powers = 1e-5, np.geomspace(1e-6, 60, 4000)
    outage = (
        level**2
        / 2
        * (1 + 10 ** (decibels / 10) * powers)
        * special.hyp1f1(1, 3, -level * 10 ** (decibels / 10) * powers)
    )
    exact = np.trapezoid(outage * stats.gamma.pdf(powers, 2), powers)
    assert_down(ask(Link(TWO, interferers_db=[decibels], combining="mmse"), 50, rel_error=0.1), exact)


@pytest.mark.parametrize(("antennas", "senders", "slots", "snr_db"), [(16, 1, 1, -2), (4, 2, 1, 14), (4, 1, 6, 3)])
def test_a_nulled_part_of_the_signal_may_be_strong_in_a_failure(antennas, senders, slots, snr_db):
    level, powers = senders * 10 ** (-snr_db / 10), np.geomspace(1e-4, 100, 1500)
    whole = level * (np.arange(1000) + 0.5) / 1000
    nulled = special.gammainc(senders, (level - whole) * (1 + 100 * powers[:, None]))
    outage = level * (stats.gamma.pdf(whole, senders * (antennas - 1)) * nulled).mean(1)
    exact = np.trapezoid(outage * stats.gamma.pdf(powers, antennas), powers) ** slots
    white = DopplerChannel(1e4, spectrum="gaussian", branches=antennas)
    link = Link(white, transmit_antennas=senders, interferers_db=[20], combining="mmse")
    assert exact < 1e-8
    assert_down(ask(link, snr_db, slots - 1, rel_error=0.1), exact)


@pytest.mark.parametrize(
    ("channel", "band", "snr_db"),
    [
        (DopplerChannel(25, branches=4, k_factor=3), {"transmit_antennas": 2, "antenna_correlation": 0.3}, 3),
        (TWO, {"profile": "TDL-A", "delay_spread": 3e-8, "bandwidth": 5e6}, 9),
    ],
)
def test_sparing_what_is_nulled_agrees_with_counting(channel, band, snr_db):
    link = Link(channel, interferers_db=[20], combining="mmse", **band)
    assert_same(ask(link, snr_db, 1), ask(link, snr_db, 1, rel_error=0.1, method="mc"))


@pytest.mark.parametrize(
    "keys",
    [{"combining": "mrc"}, {"combining": "mmse"}, {"combining": "mmse", "transmit_scheme": "multiplexing"}],
)
def test_paths_beside_interferers_have_gradients(keys):
    def mean_power(power):
        link = Link(DopplerChannel(25, branches=3, power=power), transmit_antennas=2, interferers_db=[3, 5], **keys)
        return simulate(link, 0.01, 10, 20).mean()

    power = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    mean_power(power).backward()
    assert power.grad.item() == pytest.approx((mean_power(1.01) - mean_power(0.99)).item() / 0.02, rel=1e-3)


def test_a_fresh_beam_combines_and_a_stale_one_is_one_antenna():
    beam, white = {"transmit_antennas": 2, "transmit_scheme": "beamforming"}, DopplerChannel(1e4, spectrum="gaussian")
    assert_down(ask(Link(ONE, **beam), 50), special.gammainc(2, 1e-5))
    assert_down(ask(Link(white, **beam, feedback_delay=0.0105), 40, rel_error=0.2), 1e-4)


def test_a_slightly_stale_beam_fails_on_a_thin_set():
    # Given the old gains, the beam's gain is Rice, and near 0 its density is that of the innovation.
    kept = special.j0(2 * math.pi * 25 * 0.002) ** 2
    link = Link(DopplerChannel(25), transmit_antennas=4, transmit_scheme="beamforming", feedback_delay=0.002)
    assert_down(ask(link, 50, rel_error=0.15), 1e-5 * (1 - kept) ** 3)


def test_duplicated_links_multiply():
    links = [Link(rayleigh(), spectral_efficiency=2), rayleigh(3.0, 0.005, branches=2)]
    first, second = ask(links[0], 20, 1), ask(links[1], 17, 1)
    both = ask(Duplicated(links, offsets_db=[0, -3]), 20, 1)
    shares = [1e-3 * each.failure_rate / each.unavailability for each in (first, second)]
    down = first.unavailability * second.unavailability
    assert_close(
        [both.unavailability, 1e-3 * both.failure_rate], [down, down * (1 - (1 - shares[0]) * (1 - shares[1]))], 1e-9
    )
    assert "independently" in both.notes[0]


def test_duplicated_links_get_a_margin_and_the_lengths_of_bursts():
    both = Duplicated([ONE, rayleigh()], offsets_db=[0, -2])
    margin = link_reliability(both, 1e-3, 2e-3, mtbf="10yr")
    again = ask(both, margin.mean_snr_db, 2, seed=1)
    assert_agrees(again.mtbf, again.std_error["mtbf"], margin.mtbf, margin.std_error["mtbf"])
    lost = simulate(both, slot=1e-3, steps=3, paths=200_000, snr_db=3).lost
    longer, lengths = lost[~lost[:, 0] & lost[:, 1], 2].double(), fade_lengths(both, 1e-3, [1e-3], snr_db=3)
    assert_agrees(lengths.probability, lengths.std_error, longer.mean(), longer.std() / len(longer) ** 0.5)


class EqualGain(Receiver):
    def combine(self, signal, interferers):
        gains = signal.matrix()[:, 0]
        return gains.abs().sum(0) ** 2 / len(gains)


class Exponential(LossRule):
    def chance(self, snr):
        return torch.exp(-snr)


def test_a_users_receiver_gets_rare_events_and_a_margin():
    def outage(snr_db):
        """Of two Rayleigh branches under equal-gain combining."""
        level = 10 ** (-snr_db / 10)
        return -math.expm1(-2 * level) - math.sqrt(math.pi * level) * math.exp(-level) * math.erf(math.sqrt(level))

    link = Link(TWO, combining=EqualGain())
    assert_down(ask(link, 50), outage(50))
    margin = link_reliability(link, unavailability=outage(45))
    assert_agrees(margin.margin_db, margin.std_error["margin_db"], 45.0)


def test_a_users_loss_rule_gets_rare_events_and_a_margin():
    link = Link(DopplerChannel(25, branches=3), loss=Exponential())
    assert_down(ask(link, 40), (1 + 1e4) ** -3)
    margin = link_reliability(link, unavailability=(1 + 1e3) ** -3)
    assert_agrees(margin.mean_snr_db, margin.std_error["margin_db"], 30.0)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ask(ONE, 10, threshold_db=-3), "set together"),
        (lambda: fade_ccdf(ONE, snr_db=10, threshold=0.1), "snr_db takes the place"),
        (lambda: Link(ONE, mcs=3, spectral_efficiency=1.0), "mcs sets"),
        (lambda: Link(ONE, mcs=28, mcs_table=2), "0 to 27"),
        (lambda: Link(ONE, modulation="qpsk", spectral_efficiency=2), "larger modulation"),
        (lambda: Link(ONE, error_curve=[[0, 0.5]]), "two points"),
        (lambda: Link(ONE, error_curve=[[0, 0.01], [2, 0.5]]), "must fall"),
        (lambda: Link(ONE, error_curve=[[0, 50], [2, 1]]), "percent"),
        (lambda: Link(ONE, error_curve="none.csv"), "cannot be read"),
        (lambda: Link(ONE, error_curve=CURVE, packet_bits=64), "Give one"),
        (lambda: Link(ONE, transmissions=2), "Set transmission_interval"),
        (lambda: ask(Link(ONE, transmissions=3, transmission_interval=5e-4), 10), "overrun the slot"),
        (lambda: Link(ONE, transmit_antennas=2, transmit_correlation=np.eye(3)), "transmit_antennas=2"),
        (lambda: Link(ONE, transmit_antennas=2, feedback_delay=1e-3), "transmit_scheme=beamforming"),
        (lambda: Link(ONE, transmit_scheme="multiplexing", modulation="qpsk"), "takes no modulation"),
        (lambda: Link(ONE, interferers_db=[-90]), "not in dBm"),
        (lambda: Duplicated([]), "list of 1 to"),
        (lambda: Duplicated([ONE, TWO], [0]), "each of the 2 links"),
    ],
)
def test_bad_input_gets_one_line_with_the_remedy(make, message):
    with pytest.raises(ValueError, match=message) as raised:
        make()
    assert "\n" not in str(raised.value)
