import math

import numpy as np
import pytest
import torch
from hypothesis import given
from scipy import integrate, special, stats
from support import assert_close, assert_mean, ou_channels, tensor

from torchfade import OUChannel, hoyt, rayleigh, rice, simulate, simulate_gain
from torchfade.channels.bessel import log_scaled_bessel

BECKMANN = OUChannel((0.7, 1.5), (0.6, -0.2), (1, 0.8), start=(1, -0.5))


@pytest.mark.parametrize(
    "make", [rayleigh, *(lambda power, k=k: rice(k, power) for k in (0, 4, 1000)), lambda power: hoyt(0.1, power)]
)
def test_mean_power_is_the_power_asked_for(make):
    channel = make(power=3.0)
    assert_close(channel.power_mean(), 3.0, 1e-12)
    assert_mean(simulate(channel, steps=3, paths=50_000), 3.0)


def test_engineering_terms_come_back():
    assert_close([rice(7).k_factor, hoyt(0.3).q, rice(correlation_time=0.4).correlation_time], [7, 0.3, 0.4], 1e-12)


def test_threshold_in_db_is_of_power_not_envelope():
    assert_close(rayleigh(power=5).outage_probability(threshold_db=-10), 0.09516258, 1e-7)
    assert_mean((simulate(rayleigh(), steps=2, paths=100_000) < 0.1).double(), 0.09516)


def test_correlation_time_is_measured_back_and_components_are_uncorrelated():
    gain = simulate_gain(rayleigh(correlation_time=0.02), window=0.04, steps=2, paths=100_000)
    assert_mean((gain[:, 0] * gain[:, 1].conj()).real, math.exp(-1))
    assert_mean(gain.real * gain.imag, 0.0)
    assert_mean(gain[:, 0].real * gain[:, 1].imag, 0.0)


@pytest.mark.parametrize("order", [-0.5, 0, 0.5, 1, 1.5, 3, 7.5, 63])
def test_log_bessel_matches_scipy(order):
    z = np.geomspace(1e-2, 1e6, 400)
    expected = np.log(special.ive(order, z)) - order * np.log(z)
    np.testing.assert_allclose(log_scaled_bessel(order, tensor(z)), expected, atol=1e-9, rtol=0)


@pytest.mark.parametrize(
    ("k", "branches", "decibels"),
    [(0, 1, -60), (0, 4, -20), (4, 1, -30), (4, 3, -10), (100, 1, -10), (1000, 1, -1), (4, 1, 10)],
)
def test_rice_law_is_noncentral_chi_squared(k, branches, decibels):
    law, level = stats.ncx2(2 * branches, 2 * k * branches, scale=0.5 / (1 + k)), 10 ** (decibels / 10)
    channel = rice(k, branches=branches)
    assert_close(channel.outage_probability(threshold_db=decibels), law.cdf(level), 1e-8)
    assert_close(channel.power_density(level), law.pdf(level), 1e-8)


@pytest.mark.parametrize("q", [0.01, 0.1, 0.5])
def test_hoyt_law_matches_its_closed_form(q):
    def density(r):
        return (1 + q * q) / (2 * q) * np.exp(-(1 + q * q) / 2 * r) * special.i0e((1 - q**4) / (4 * q * q) * r)

    powers = np.array([0, 1e-4, 0.1, 1, 8])
    assert_close(hoyt(q).power_density(powers), density(powers), 1e-8)
    assert_close(hoyt(q).outage_probability(0.3), integrate.quad(density, 0, 0.09, epsrel=1e-11)[0], 1e-8)


@given(ou_channels)
def test_density_integrates_to_the_closed_form_moments(channel):
    envelope = torch.linspace(0, 12, 1201, dtype=torch.float64)
    mass = 2 * envelope * channel.power_density(envelope**2, time=0.7)
    moments = [integrate.simpson(mass * envelope ** (2 * n), x=envelope) for n in range(3)]
    mean = channel.power_mean(0.7)
    assert_close(moments, [1, mean, channel.power_variance(0.7) + mean**2], 1e-5)


@pytest.mark.parametrize("channel", [BECKMANN, hoyt(0.4, 1, 1.0, branches=3)])
def test_closed_forms_match_simulation(channel):
    times = torch.arange(5) * 0.3
    power = simulate(channel, window=1.5, steps=5, paths=100_000)
    centred = power - channel.power_mean(times)
    assert_mean(centred[:, 1:], 0.0)
    assert_mean(centred[:, 1:] * centred[:, 2:3], channel.power_autocovariance(times[1:] - 0.6, 0.6))
    assert_mean((power[:, 3] < 1).double(), channel.outage_probability(1.0, time=0.9))


@pytest.mark.parametrize(
    ("make", "key"),
    [
        (lambda: OUChannel(-1, 0, 1), "rate"),
        (lambda: OUChannel(1, math.nan, 1), "mean"),
        (lambda: OUChannel(1, 0, (1, 0)), "diffusion"),
        (lambda: OUChannel((1, 2, 3), 0, 1), "rate"),
        (lambda: OUChannel(1, 0, 1, start="origin"), "start"),
        (lambda: rayleigh(branches=0), "branches"),
        (lambda: rayleigh(correlation_time=math.inf), "correlation_time"),
        (lambda: rice(-1), "k_factor"),
        (lambda: hoyt(1.5), "q"),
        (lambda: rayleigh().outage_probability(0.1, threshold_db=-3), "threshold"),
        (lambda: rayleigh(start=0).power_density(1, time=0), "time"),
    ],
)
def test_bad_arguments_are_named(make, key):
    with pytest.raises(ValueError, match=f"^{key}"):
        make()
