import math

import numpy as np
import pytest
import torch
from scipy import linalg, special, stats
from support import assert_agrees, assert_close, assert_mean

from torchfade import DopplerChannel, fade_ccdf, fade_lengths, fade_statistics, simulate, simulate_gain
from torchfade.simulation.colouring import colouring

SHAPES = {
    "clarke": lambda lag: special.j0(2 * np.pi * 50 * lag),
    "flat": lambda lag: np.sinc(2 * 50 * lag),
    "gaussian": lambda lag: np.exp(-((np.pi * 50 * lag) ** 2)),
}


def exponential(lag):
    return np.exp(-np.asarray(lag) / 0.02)


@pytest.mark.parametrize("steps", [100, 1500])
@pytest.mark.parametrize("name", [*SHAPES, "own"])
def test_the_covariance_of_paths_is_exact(name, steps):
    channel = DopplerChannel(autocorrelation=exponential) if name == "own" else DopplerChannel(spectrum=name)
    colour = colouring(channel.in_units(1, 1e-3).gaussian_form(), steps, (0.0,), torch.float64)
    unit = torch.eye(colour.rank, dtype=torch.float64)[None]
    response = torch.complex(*colour((unit, 0 * unit)))[0]
    expected = linalg.toeplitz(SHAPES.get(name, exponential)(np.arange(steps) / 1000))
    np.testing.assert_allclose(response[::37] @ response.conj().T, expected[::37], atol=1e-9)


def test_paths_are_gaussian_with_the_autocorrelation_j0():
    gain = simulate_gain(
        DopplerChannel(speed=15, carrier_frequency=299_792_458 / 0.3, power=2), paths=100_000, steps=50, window=0.05
    )
    products = gain * gain[:, :1].conj()
    assert_mean(products.real, 2 * SHAPES["clarke"](np.arange(50) / 1000))
    assert_mean(products.imag[:, 1:], 0.0)
    assert stats.kstest(gain[:, 20].abs() ** 2 / 2, "expon").pvalue > 1e-3


def test_line_of_sight_turns_at_its_doppler_shift():
    gain = simulate_gain(DopplerChannel(k_factor=3, los_doppler=25, branches=2), 0.02, 2, 50_000)
    assert gain.shape == (50_000, 2, 2)
    assert_mean(torch.view_as_real(gain[:, 1, 1]), [0, math.sqrt(0.75)])
    assert_mean((gain.abs() ** 2).sum(1), 2.0)


@pytest.fixture(scope="module")
def long_paths():
    return simulate(DopplerChannel(50), window=5, steps=50_000, paths=600)


@pytest.mark.parametrize("decibels", [-20, -10, 0])
def test_counted_crossings_match_rices_formula_to_2_percent(long_paths, decibels):
    rho = 10 ** (decibels / 20)
    rate = math.sqrt(2 * math.pi) * 50 * rho * math.exp(-rho * rho)
    faded = long_paths < rho * rho
    assert_close((faded[:, 1:] & ~faded[:, :-1]).sum() / 3000, rate, 0.02)
    channel = DopplerChannel(50)
    assert_close(channel.crossing_rate(threshold_db=decibels), rate, 1e-10)
    assert_close(channel.mean_fade_length(threshold_db=decibels), -math.expm1(-rho * rho) / rate, 1e-10)


@pytest.mark.parametrize(
    "options",
    [{"k_factor": 3, "los_doppler": 40}, {"k_factor": 1, "los_doppler": -60, "branches": 2}, {"spectrum": "flat"}],
)
def test_crossing_rate_holds_with_a_line_of_sight_and_branches(options):
    channel = DopplerChannel(50, **options)
    faded = simulate(channel, window=0.1, steps=1000, paths=6000) < 1
    assert_mean((faded[:, 1:] & ~faded[:, :-1]).sum(1).double() / 0.0999, channel.crossing_rate(1.0))


def test_single_fades_match_those_counted_on_long_paths(long_paths):
    faded = (long_paths[:, ::10] < 0.1).numpy()
    begins = faded[:, 1:-20] & ~faded[:, :-21]
    lengths = fade_lengths(DopplerChannel(50), 0.001, [0.001, 0.003, 0.01])
    for slots, value, error in zip((1, 3, 10), lengths.probability, lengths.std_error, strict=True):
        lasting = np.all([faded[:, 1 + n : faded.shape[1] - 20 + n] for n in range(slots + 1)], axis=0)
        counted = (begins & lasting).sum() / begins.sum()
        assert_agrees(value, error, counted, math.sqrt(counted * (1 - counted) / begins.sum()))
    figures, rates = fade_statistics(DopplerChannel(50)), 1000 * begins.mean(1)
    assert_agrees(figures.fade_rate, figures.fade_rate * figures.rel_std_error, rates.mean(), rates.std() / 600**0.5)


@pytest.mark.parametrize("method", ["auto", "mc", "splitting"])
def test_no_doppler_is_a_constant_channel(method):
    ccdf = fade_ccdf(DopplerChannel(0), durations=[0, 0.099], method=method, paths=20_000)
    assert_agrees(ccdf.probability, ccdf.std_error, -math.expm1(-0.1))
    assert fade_statistics(DopplerChannel(0)).fade_rate == 0


def test_a_tabulated_autocorrelation_equals_its_function():
    table = DopplerChannel(autocorrelation=exponential(np.arange(20) / 1000), lag_step=0.001)
    torch.testing.assert_close(
        simulate(table, 0.02, 20), simulate(DopplerChannel(autocorrelation=exponential), 0.02, 20)
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: DopplerChannel(speed=-3, carrier_frequency=1e9), "^speed must be at least 0"),
        (lambda: DopplerChannel(speed=3), "carrier_frequency"),
        (lambda: DopplerChannel(10, speed=3, carrier_frequency=1e9), "^max_doppler"),
        (lambda: DopplerChannel(spectrum="jakes"), "^spectrum"),
        (lambda: DopplerChannel(autocorrelation=lambda lag: 2 + 0 * lag), "1 at lag 0"),
        (lambda: DopplerChannel(autocorrelation=lambda lag: (1j * lag).exp()), "real value"),
        (lambda: simulate(DopplerChannel(autocorrelation=lambda lag: (lag < 0.01).double())), "semi-definite"),
        (
            lambda: simulate(DopplerChannel(autocorrelation=lambda lag: (lag < 0.01).double()), 10, 10_000, 1),
            "semi-definite",
        ),
        (lambda: simulate(DopplerChannel(autocorrelation=[1, 0.5], lag_step=0.001)), "Extend the list"),
        (lambda: fade_ccdf(DopplerChannel(), method="kbe"), "kbe.*method=splitting"),
        (lambda: fade_ccdf(DopplerChannel(), durations=[0.01], method="is"), "Use method=splitting"),
    ],
)
def test_bad_doppler_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
