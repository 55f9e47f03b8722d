"""Nakagami, lognormal and rain fading, by every method."""

import json
import math
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats
from support import ROOT, assert_agrees

from torchfade import (
    Duplicated,
    Link,
    fade_ccdf,
    fade_lengths,
    fade_margin,
    fade_statistics,
    link_reliability,
    lognormal,
    nakagami,
    rain,
    rayleigh,
    sample_failures,
    simulate,
    simulate_gain,
    value_function,
)
from torchfade.backward import kbe, quadrature
from torchfade.channels.kinds import build
from torchfade.problem import pose

CASES = json.loads((ROOT / "tests" / "scalar_channels.json").read_text())
SITE = {"attenuation_db": [24.0, 9.5, 2.6], "percents": [0.01, 0.1, 1], "rain_probability": 0.06}
# A channel, a slot and a threshold.
EACH = [
    (nakagami(0.5), 2e-3, -14),
    (nakagami(0.8, branches=3), 2e-3, -1),
    (lognormal(), 0.2, -5),
    (rain(**SITE), 500, -1),
]
every = pytest.mark.parametrize(("channel", "slot", "decibels"), EACH, ids=["half", "branches", "lognormal", "rain"])


def ask(name, **more):
    case = CASES[name]
    channel = build(case["channel"]["kind"], {key: each for key, each in case["channel"].items() if key != "kind"})
    keys = {key: case[key] for key in ("window", "steps", "slot", "survival_time", "threshold_db") if key in case}
    if "window" in case:
        return fade_ccdf(channel, durations=[case["duration"]], **keys, **more)
    return link_reliability(channel, **keys, **more)


@pytest.mark.parametrize("name", CASES)
def test_the_quadrature_meets_the_reference(name):
    answer = ask(name, method="quadrature")
    for figure in CASES[name].keys() & {"probability", "failure_rate", "unavailability"}:
        assert float(getattr(answer, figure)) == pytest.approx(CASES[name][figure], rel=1e-4, abs=0)


@pytest.mark.parametrize("name", [name for name in CASES if name.endswith("total")])
def test_importance_sampling_meets_the_reference(name):
    answer = ask(name, method="is", paths=30_000)
    assert_agrees(answer.probability, answer.std_error, CASES[name]["probability"])


def test_the_lognormal_reference_by_plain_stepping():
    unit, weights = np.polynomial.legendre.leggauss(150)
    nodes, weights = np.append(-6.75 + 3.25 * unit, 2.25 + 5.75 * unit), np.append(3.25 * weights, 5.75 * weights)
    kernel = stats.norm.pdf(nodes, math.exp(-0.05) * nodes[:, None], math.sqrt(-math.expm1(-0.1))) * weights
    masses = np.eye(102, 1) * stats.norm.pdf(nodes) * weights
    for _ in range(100):
        masses[:, :150] = np.roll(masses[:, :150], 1, 0)
        masses = masses @ kernel
    assert masses[51:].sum() == pytest.approx(CASES["lognormal_total"]["probability"], rel=1e-5, abs=0)


@pytest.mark.parametrize("statistic", ["total", "longest"])
@pytest.mark.parametrize("m", [1, 2])
def test_a_whole_m_is_as_many_rayleigh_branches(m, statistic):
    event = {"durations": [0.004, 0.03], "statistic": statistic, "method": "quadrature"}
    own = fade_ccdf(nakagami(m), threshold_db=-12, **event).probability
    other = fade_ccdf(rayleigh(branches=m), threshold_db=-12 + 10 * math.log10(m), **event).probability
    torch.testing.assert_close(own, other, rtol=1e-5, atol=0)


@settings(max_examples=15)
@given(st.floats(0.5, 60), st.floats(-40, 0))
def test_the_outage_is_the_gamma_law_at_any_m(m, decibels):
    decibels /= max(1, m / 8)
    exact = special.gammainc(m, m * 10 ** (decibels / 10))
    assert nakagami(m).outage_probability(threshold_db=decibels).item() == pytest.approx(exact, rel=1e-7, abs=0)
    down = link_reliability(nakagami(m), threshold_db=decibels, method="quadrature").unavailability
    assert down == pytest.approx(exact, rel=1e-5, abs=0)


@every
@pytest.mark.parametrize(("method", "statistic"), [("mc", "total"), ("is", "longest"), ("splitting", "total")])
def test_each_sampler_agrees_with_the_quadrature(channel, slot, decibels, method, statistic):
    event = {"slot": slot, "steps": 20, "durations": [6 * slot], "threshold_db": decibels, "statistic": statistic}
    found = fade_ccdf(channel, **event, method=method, paths=20_000)
    assert_agrees(found.probability, found.std_error, fade_ccdf(channel, **event, method="quadrature").probability)


@every
def test_the_kbe_converges_at_its_order_to_the_limit_of_fine_slots(channel, slot, decibels):
    problem = pose(channel, None, 10, slot=slot, threshold_db=decibels, device="cpu").markov()
    first = kbe.choose_resolution(problem, [4.0])
    logs = [kbe.solve(problem, [4.0], each).item() for each in (first, first.refined(), first.refined().refined())]
    assert 3 < (logs[1] - logs[0]) / (logs[2] - logs[1]) < 10
    event = {"window": 10 * slot, "durations": [4 * slot], "threshold_db": decibels}
    slotted = [fade_ccdf(channel, steps=steps, **event, method="quadrature").probability for steps in (200, 400)]
    found = fade_ccdf(channel, **event, method="kbe").probability
    torch.testing.assert_close(found, 2 * slotted[1] - slotted[0], rtol=3e-3, atol=0)


@every
def test_every_question_takes_them(channel, slot, decibels):
    channel = pickle.loads(pickle.dumps(channel))
    margin = fade_margin(channel, 20 * slot, 20, duration=4 * slot, target=1e-7).margin_db
    back = fade_ccdf(channel, 20 * slot, 20, durations=[4 * slot], threshold_db=-margin).probability
    assert back.item() == pytest.approx(1e-7, rel=1e-3)
    answer = link_reliability(channel, slot, 2 * slot, mtbf=1e7 * slot)
    assert link_reliability(channel, slot, 2 * slot, threshold_db=-answer.margin_db).mtbf == pytest.approx(
        1e7 * slot, rel=1e-3
    )
    assert (
        len(answer.curve["mtbf"]) > 1
        and fade_ccdf(channel, slot=slot, steps=30, threshold_db=decibels).probability[0] > 0.01
    )
    lost = simulate(channel, slot=slot, steps=4, paths=200_000, threshold_db=decibels).lost
    began = (lost[:, 1] & ~lost[:, 0]).double()
    figures = fade_statistics(channel, slot=slot, steps=4, threshold_db=decibels)
    assert_agrees(began.mean(), began.std() / 200_000**0.5, figures.fade_rate * slot)
    lasting = lost[began > 0, 2:].all(1).double()
    lengths = fade_lengths(channel, slot, [2 * slot], threshold_db=decibels)
    assert_agrees(lasting.mean(), lasting.std() / len(lasting) ** 0.5, lengths.probability)
    table = value_function(channel, slot=slot, steps=20, threshold_db=decibels)
    exact = fade_ccdf(channel, slot=slot, steps=20, durations=[6 * slot], threshold_db=decibels).probability
    assert table.probability[6].item() == pytest.approx(exact.item(), rel=3e-3)


@every
@pytest.mark.parametrize("modem", [{"packet_bits": 64}, {"error_curve": [[0, 0.9], [2, 0.2], [4, 0.01], [6, 1e-4]]}])
@pytest.mark.filterwarnings("ignore:.*error_curve")
def test_a_modem_weighs_the_law(channel, slot, decibels, modem):
    link, snr_db = Link(channel, **modem), 3 - decibels
    loss = lambda power: link.modem.rule.chance(torch.tensor([power * 10 ** (snr_db / 10)], dtype=torch.float64)).item()  # noqa: E731
    # A clear sky holds most of the law at a power of 1.
    levels = np.sort([*np.geomspace(1e-6, 30, 700), 1, 1 + 1e-6])
    shares = np.array([channel.outage_probability(each**0.5).item() for each in levels])
    exact = shares[0] + integrate.trapezoid([loss(each) for each in levels], shares)
    assert link_reliability(link, slot, snr_db=snr_db).unavailability == pytest.approx(exact, rel=0.005)
    event = {"slot": slot, "steps": 12, "durations": [2 * slot], "snr_db": snr_db}
    found = fade_ccdf(link, **event, method="mc", paths=100_000)
    assert_agrees(found.probability, found.std_error, fade_ccdf(link, **event, method="quadrature").probability)


def test_duplicated_links_may_be_of_any_family():
    links = [lognormal(correlation_time=0.05), nakagami(2.5), rayleigh()]
    down = math.prod(each.outage_probability(threshold_db=-4).item() for each in links)
    assert link_reliability(Duplicated(links), snr_db=4).unavailability == pytest.approx(down, rel=1e-4)
    found = fade_ccdf(Duplicated(links), slot=1e-3, steps=1, durations=[0], snr_db=4, method="mc")
    assert_agrees(found.probability, found.std_error, down)


@pytest.mark.parametrize(
    ("make", "value"),
    [
        (lambda x: nakagami(x), 0.7),
        (lambda x: nakagami(x), 2.0),
        (lambda x: nakagami(1.3, x), 0.02),
        (lambda x: lognormal(x, 0.05), 4.0),
        (lambda x: Link(lognormal(x, 0.05), packet_bits=64), 4.0),
        (lambda x: rain([24, 9.5, 2.6], [0.01, 0.1, 1], x, correlation_time=0.05), 0.06),
    ],
)
def test_gradients_are_the_differences(make, value):
    def figures(x):
        total = fade_ccdf(make(x), 0.02, 20, durations=[0.008], threshold_db=-10).probability[0]
        return total, link_reliability(make(x), 1e-3, 2e-3, threshold_db=-10).failure_rate

    x = torch.tensor(value, dtype=torch.float64, requires_grad=True)
    for found, above, below in zip(figures(x), figures(value * 1.001), figures(value * 0.999), strict=True):
        assert torch.autograd.grad(found, x)[0].item() == pytest.approx(
            float(above - below) / (0.002 * value), rel=2e-3
        )


@pytest.mark.parametrize(("threshold_db", "durations"), [(-8, [0, 1800, 40_000]), (-49, [2500])])
def test_a_long_window_of_rain_is_the_same_by_its_transform_and_by_steps(threshold_db, durations, monkeypatch):
    event = {"window": "3days", "slot": "3minutes", "durations": durations, "threshold_db": threshold_db}
    by_transform = fade_ccdf(rain(**SITE), **event, method="quadrature").probability
    monkeypatch.setattr(quadrature, "_LONG", math.inf)
    torch.testing.assert_close(
        by_transform, fade_ccdf(rain(**SITE), **event, method="quadrature").probability, rtol=1e-4, atol=0
    )


def test_simulated_rain_exceeds_the_sites_attenuations_as_the_fitted_law_does():
    slope, level = np.polyfit(stats.norm.isf(np.array(SITE["percents"]) / 100), np.log(SITE["attenuation_db"]), 1)
    offset = math.exp(level + slope * stats.norm.isf(0.06))
    depths = -10 * simulate(rain(**SITE), slot=1e6, steps=20, paths=100_000).log10()
    for depth in (1e-9, *SITE["attenuation_db"]):
        exact = stats.norm.sf((math.log(depth + offset) - level) / slope)
        assert_agrees((depths > depth).double().mean(), math.sqrt(exact / depths.numel()), exact)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_rain_from_a_place_agrees_with_the_series_of_itur():
    itur = pytest.importorskip("itur")
    channel, noise = rain(latitude=52.2, longitude=0.1, frequency="20GHz", elevation=30), np.random.default_rng(0)
    series = itur.models.itu1853.rain_attenuation_synthesis(
        52.2, 0.1, 20, 30, None, 0, Ts=60, n=noise.normal(size=2_000_000)
    )
    lost = (np.asarray(series) > 3).reshape(40, -1)
    figures = fade_statistics(channel, slot=60, steps=1, threshold_db=-3)
    for seen, exact in ((lost, figures.outage_probability), (lost[:, 1:] & ~lost[:, :-1], 60 * figures.fade_rate)):
        assert_agrees(seen.mean(), seen.mean(1).std(ddof=1) / 40**0.5, exact)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: nakagami(0.4), "at least 0.5"),
        (lambda: lognormal(branches=2), "branches must be 1"),
        (lambda: rain([2.6, 9.5], [0.1, 1], 0.06), "must fall as percents rise"),
        (lambda: rain([9.5, 2.6], [0.1, 1], 6), "Did you mean 0.06"),
        (lambda: rain([9.5, 2.6], [0.1], 0.06), "two or more pairs"),
        (lambda: rain(latitude=52), "all of one set"),
        (lambda: rain(latitude=95, longitude=0, frequency=2e10, elevation=30), "latitude must be"),
        (lambda: rain(latitude=50, longitude=400, frequency=2e10, elevation=30), "longitude must be"),
        (lambda: rain(latitude=50, longitude=0, frequency=20, elevation=30), "as in 20GHz"),
        (lambda: simulate_gain(nakagami()), "has no phase"),
        (lambda: sample_failures(lognormal()), "phase"),
        (lambda: Link(nakagami(), "EPA", bandwidth=2e7), "has no phase"),
        (lambda: Link(lognormal(), interferers_db=[3]), "has no phase"),
        (lambda: pytest.importorskip("torchfade.sionna").FadingModel(nakagami()), "has no phase"),
        (lambda: link_reliability(nakagami(), method="tilt"), "needs complex gains.*method=quadrature"),
    ],
)
def test_bad_input_gets_one_line(call, message):
    with pytest.raises(ValueError, match=message) as caught:
        call()
    assert "\n" not in str(caught.value)
