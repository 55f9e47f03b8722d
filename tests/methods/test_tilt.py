import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats
from support import LINKS, assert_agrees, assert_close, link_of, run_case, tensor

from torchfade import DopplerChannel, Link, fade_ccdf, fade_margin, hoyt, link_reliability, rayleigh, rice, simulate
from torchfade.methods.tilt.rays import CentredRays, Rays

LONGEST = {"statistic": "longest", "slot": 1e-3}


@pytest.mark.parametrize("name", [name for name in LINKS if "probability" in LINKS[name]])
def test_windows_meet_the_reference(name):
    case = LINKS[name]
    ccdf = fade_ccdf(
        link_of(name), durations=[case["duration"]], threshold_db=case["threshold_db"], rel_error=0.05, **LONGEST
    )
    assert ccdf.method == "tilt"
    assert_agrees(
        ccdf.probability, ccdf.std_error, case["probability"], case["probability"] * case["probability_rel_error"]
    )


def test_common_and_rare_durations_meet_plain_simulation():
    ccdf, expected, doubt = run_case("clarke_longest", method="tilt", paths=40_000)
    assert_agrees(ccdf.probability, ccdf.std_error, expected, doubt)


@pytest.mark.parametrize("channel", [rayleigh(branches=2), rice(), hoyt()])
def test_windows_agree_with_the_quadrature(channel):
    shared = {"steps": 30, "durations": [0, 0.002, 0.01, 0.028, 0.029], "threshold_db": -5, "paths": 20_000, **LONGEST}
    tilted, exact = (fade_ccdf(channel, method=method, **shared) for method in ("tilt", "quadrature"))
    assert_agrees(tilted.probability, tilted.std_error, exact.probability, exact.std_error)


@pytest.mark.parametrize(
    "channel",
    [
        DopplerChannel(40, 3, spectrum="flat", los_doppler=-25),
        DopplerChannel(autocorrelation=[1, 0], lag_step=0.01),
        Link(
            DopplerChannel(40, branches=2),
            "TDL-D",
            delay_spread=1e-7,
            bandwidth=5e6,
            combining="selection",
            shadowing_db=3,
        ),
    ],
)
def test_the_tilt_splitting_and_plain_paths_agree(channel):
    shared = {"steps": 20, "durations": [0.003], "threshold_db": -7, "paths": 20_000, **LONGEST}
    tilted, *others = (fade_ccdf(channel, method=method, **shared) for method in ("tilt", "splitting", "mc"))
    for other in others:
        assert_agrees(tilted.probability, tilted.std_error, other.probability, other.std_error)


@pytest.mark.parametrize(("doppler", "slots", "threshold_db"), [(20, 70, -6), (30, 45, -7), (45, 35, -5)])
def test_runs_of_a_few_coherence_times_keep_light_weights(doppler, slots, threshold_db):
    channel = DopplerChannel(doppler, k_factor=3, los_doppler=0.7 * doppler)
    found = link_reliability(channel, 2e-3, slots * 2e-3, threshold_db=threshold_db, paths=20_000)
    assert (found.std_error["failure_rate"] / found.failure_rate) ** 2 * found.paths < 60


def test_64_branches():
    channel = DopplerChannel(branches=64)
    ccdf = fade_ccdf(channel, steps=1, durations=[0], threshold_db=13, method="tilt", paths=4000, **LONGEST)
    assert_agrees(ccdf.probability, ccdf.std_error, channel.outage_probability(threshold_db=13))


@given(st.integers(2, 300), st.floats(-2, 2), st.floats(-30, 30), st.floats(0, 2), st.floats(-8, 1))
def test_the_mass_on_a_ray_keeps_its_digits(dimensions, log_square, linear, low, log_width):
    square = 10**log_square
    mode = (linear + math.sqrt(linear**2 + 4 * square * (dimensions - 1))) / (2 * square)
    low, high = low * mode, (low + 10**log_width) * mode
    peak = min(max(mode, low), high)

    def log_density(radius):
        return (dimensions - 1) * math.log(radius) - square * radius**2 / 2 + linear * radius

    points = [low + (high - low) * 0.5**k for k in range(1, 20)] + [high - (high - low) * 0.5**k for k in range(2, 20)]
    exact = integrate.quad(
        lambda r: math.exp(log_density(r) - log_density(peak)),
        low,
        high,
        points=[peak, *points],
        limit=500,
        epsabs=0,
        epsrel=1e-7,
    )[0]
    found = Rays(dimensions, tensor([square]), tensor([linear])).log_mass(tensor([low]), tensor([high]))
    assert_close((found - log_density(peak)).exp(), [exact], 2e-5)


@pytest.mark.parametrize("dimensions", [2, 4, 14, 100, 4000])
def test_the_gamma_series_agrees_with_the_quadrature_along_rays(dimensions):
    # From far below the peak, where torch's gammainc underflows, to far above it.
    outer = math.sqrt(dimensions) * torch.cat([torch.logspace(-9, 0, 40), 1 + torch.arange(40) / 8 / dimensions**0.5])
    outer = outer.double().repeat(3)
    inner = outer * tensor([0.3, 0.99, 1 - 1e-6]).repeat_interleave(80)
    series, rule = (kind(dimensions, torch.ones_like(outer), 0 * outer) for kind in (CentredRays, Rays))
    pairs = zip(*(rays.log_below_and_between(inner, outer) for rays in (series, rule)), strict=True)
    for found, expected in [*pairs, (series.log_total(), rule.log_total())]:
        assert (found - expected).abs().max() < 2e-5


@pytest.mark.parametrize("dimensions", [2, 14, 400])
@pytest.mark.parametrize("bounds", [(0, 0.5), (0.3, 50), (0.9, 1.1), (0.7, 0.7 + 1e-7), (1.2, 50)])
def test_a_drawn_radius_has_the_cut_off_chi_law(dimensions, bounds):
    law, uniform = stats.chi(dimensions), torch.linspace(0, 1, 101, dtype=torch.float64)
    low, high = (bound * math.sqrt(dimensions) for bound in bounds)
    ones = torch.ones_like(uniform)
    radius = Rays(dimensions, ones, 0 * ones).draw(low * ones, high * ones, uniform).numpy()
    tail = law.sf if bounds[0] > 1 else law.cdf
    assert abs((tail(radius) - tail(low)) / (tail(high) - tail(low)) - uniform.numpy()).max() < 5e-3


def test_a_margin_takes_few_draws_and_meets_the_reference():
    margin = fade_margin(DopplerChannel(50), duration=0.005, statistic="longest", target=7.889743e-10)
    assert margin.method == "tilt" and len(margin.margins_db) <= 7
    assert_agrees(margin.margin_db, margin.std_error, 42.0, 0.003)


@pytest.mark.parametrize(
    ("statistic", "decibels", "tolerance"), [("longest", -25.0, 0.03), ("longest", -8.0, 0.1), ("total", -15.0, 0.1)]
)
def test_doppler_results_have_gradients_that_the_quadrature_confirms(statistic, decibels, tolerance):
    def gradients(make):
        power, level = tensor(1.0).requires_grad_(), tensor(10 ** (decibels / 20)).requires_grad_()
        fade_ccdf(make(power), 0.03, 30, [0.005], threshold=level, statistic=statistic).probability.log().backward()
        return torch.stack([power.grad, level.grad])

    sampled = gradients(lambda power: DopplerChannel(power=power, autocorrelation=lambda lag: (-50 * lag).exp()))
    assert_close(sampled, gradients(rayleigh), tolerance)
    with pytest.raises(ValueError, match="gradients"):
        fade_ccdf(DopplerChannel(k_factor=tensor(1.0).requires_grad_()), durations=[0.005], statistic=statistic)


@pytest.mark.parametrize(
    ("given", "steps", "window"),
    [
        ({"slot": 5e-4}, 200, 0.1),
        ({"slot": 1.0}, 100, 100),
        ({"slot": 0.01, "steps": 100}, 100, 1),
        ({"slot": 0.01, "window": 0.1}, 10, 0.1),
        ({"slot": 0.003, "window": 0.01}, 3, 0.009),
        ({"slot": 0.1, "window": 0.3, "steps": 3}, 3, 0.3),
    ],
)
def test_any_two_of_window_steps_and_slot_fix_the_third(given, steps, window):
    assert_close(simulate(rayleigh(), paths=2, **given), simulate(rayleigh(), window, steps, 2), 1e-9)


def test_a_cut_window_is_noted_and_three_that_disagree_are_refused():
    assert "cut to 3, or 0.009 s" in fade_ccdf(rayleigh(), 0.01, slot=0.003).notes[0]
    with pytest.raises(ValueError, match="disagree"):
        fade_ccdf(rayleigh(), 0.1, 100, slot=0.002)
    with pytest.raises(ValueError, match="in seconds"):
        fade_ccdf(rayleigh(), 0.1, slot=1)
