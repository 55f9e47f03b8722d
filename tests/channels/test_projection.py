"""The projected coefficients against the paper's conditional densities, and the paper's errata."""

import math

import numpy as np
import pytest
import torch
from scipy import integrate, special
from support import assert_agrees, assert_close, assert_mean, channel_of, run_case, tensor

from torchfade import OUChannel, fade_ccdf, projected_coefficients, rice, simulate, simulate_gain, value_function
from torchfade.problem import pose
from torchfade.simulation.dynamics import prepare_steps

RICE, HOYT = channel_of("rice_from_origin"), channel_of("paper_hoyt")


def over_phase(function):
    return integrate.quad(function, 0, math.pi, epsabs=0, epsrel=1e-10)[0]


@pytest.mark.parametrize(("time", "r"), [(0.2, 0.3), (1, 2), (4, 0.1), (4, 9)])
def test_proposition_1_integrates_to_the_rice_drift(time, r):
    m, v = 1 - math.exp(-time), (1 - math.exp(-2 * time)) / 2

    def mass(phase):
        x, y = math.sqrt(r) * math.cos(phase), math.sqrt(r) * math.sin(phase)
        top = math.exp(x * m / v) * (y * y / m**2) ** -0.25 * special.iv(-0.5, m * y / v)
        return y * top / (math.sqrt(2 * math.pi * v) * special.i0(m * math.sqrt(2 * r) / v))

    assert_close(over_phase(mass), 1, 1e-8)
    mean = over_phase(lambda phase: math.sqrt(r) * math.cos(phase) * mass(phase))
    assert_close(projected_coefficients(RICE, r, time), [4 * mean - 2 * r + 2, 4 * r], 1e-8)


@pytest.mark.parametrize(("time", "r"), [(0.5, 0.3), (4, 0.1), (4, 12)])
def test_proposition_2_integrates_to_the_hoyt_coefficients(time, r):
    v1, v2 = (1 - math.exp(-0.2 * time)) / 0.2, 1 - math.exp(-time)
    norm = math.pi * math.exp(-r * (v1 + v2) / (4 * v1 * v2)) * special.i0(r * (v1 - v2) / (4 * v1 * v2))

    def square(phase):
        return r * math.sin(phase / 2) ** 2

    def mass(phase):
        # The substitution cancels the density's factor 1 / sqrt(x (r - x)).
        return math.exp(-(r - square(phase)) / (2 * v2) - square(phase) / (2 * v1)) / norm

    assert_close(over_phase(mass), 1, 1e-8)
    mean = over_phase(lambda phase: square(phase) * mass(phase))
    assert_close(projected_coefficients(HOYT, r, time), [2 - 0.2 * mean - (r - mean), 4 * r], 1e-8)


def test_beckmann_coefficients_are_conditional_means():
    channel = channel_of("beckmann")
    gain = simulate_gain(channel, steps=1, paths=400_000)[:, 0]
    parts, power = torch.view_as_real(gain), gain.abs() ** 2
    drift = (2 * channel.rate * parts * (channel.mean - parts) + channel.diffusion**2).sum(1)
    square = (4 * channel.diffusion**2 * parts**2).sum(1)
    for true, projected in zip((drift, square), projected_coefficients(channel, power), strict=True):
        for low, high in ((0, 0.3), (0.3, 1.5), (1.5, 20)):
            assert_mean((true - projected)[(low < power) & (power < high)], 0.0)


@pytest.mark.parametrize("channel", [RICE, HOYT, channel_of("beckmann"), rice(1000, 1, 1.0)])
def test_the_kernels_table_matches_torch_special(channel):
    problem = pose(channel, 4, 100, device="cpu", dynamics="projected")
    steps, slot, amplitude = prepare_steps(problem, torch.float64), problem.slot, problem.amplitude
    for move in (1, 50):
        power = tensor(np.geomspace(1e-3, 8, 300)) * channel.power_mean(move * slot)
        (mean,), (spread,) = steps(move).gaussian(((power / amplitude**2)[None],))
        drift, square = projected_coefficients(channel, power, move * slot)
        assert_close(spread[0] * amplitude**2, (square * slot).sqrt(), 1e-5)
        assert ((mean[0] * amplitude**2 - power - drift * slot).abs() < 1e-3 * (square * slot).sqrt()).all()


def test_erratum_rayleigh_drift_is_b_times_sigma_squared_less_r():
    assert_close(projected_coefficients(OUChannel(1.5, 0, 3.0), [0.5, 2])[0], [3 * (6 - 0.5), 3 * (6 - 2)], 1e-12)


def test_erratum_rice_variance_is_twice_the_printed_one_and_the_slope_stands():
    m, v = 1 - math.exp(-1), (1 - math.exp(-2)) / 2
    gain = simulate_gain(RICE, 2, 2, 400_000)[:, 1]
    centred = gain.abs() ** 2 - 2 * (m * m + v)
    assert_mean(centred**2, 8 * m * m * v + 4 * v * v)
    assert_mean(centred * (gain.real - m), 2 * m * v)
    predicted = m + m * v * (3 - 2 * (v + m * m)) / (4 * m * m * v + 2 * v * v)
    assert_close(projected_coefficients(RICE, 3.0, 1.0, "affine")[0], 4 * predicted - 2 * 3 + 2, 1e-12)


def test_erratum_the_exact_rice_drift_leaves_a_gap_too():
    exact, affine = (
        value_function(RICE, 4, 100, threshold=1, dynamics=name).probability[87] for name in ("projected", "affine")
    )
    assert 0.6 < exact / 7.899277e-3 < 0.75
    assert 0.1 < affine / 7.899277e-3 < 0.25


def test_erratum_the_value_at_no_further_time_is_below_1_outside_the_fade():
    solved = value_function(channel_of("paper_rayleigh"), 4, 100, threshold=0.5)
    assert_close(solved.value[0, 0, (solved.power - 2).abs().argmin()], 0.8245403, 0.01)


def test_erratum_a_higher_threshold_slows_the_fall():
    low, high = (fade_ccdf(OUChannel(1, 0, 1, 1), 4, 100, [1, 2, 3], threshold=level).probability for level in (0.5, 1))
    assert (high.log().diff() > low.log().diff()).all()


def test_erratum_table_1_counts_75_slots_as_more_than_3_and_ends_too_low():
    ccdf, _, _ = run_case("paper_rayleigh_projected_euler", durations=[2.99, 3.75, 3.83], method="is", paths=50_000)
    assert_agrees(ccdf.probability[0], ccdf.std_error[0], 1.61e-4, 5e-7)
    assert (ccdf.lower[1:] > tensor([1.6 * 2.58e-9, 3.5 * 7.5e-11])).all()


@pytest.mark.parametrize("dynamics", ["iq", "projected", "affine"])
def test_a_k_factor_of_1000_stays_finite(dynamics):
    assert_mean(simulate(rice(1000), steps=50, paths=2000, dynamics=dynamics, substeps=4)[:, -1], 1.0)


def test_a_start_at_the_origin_with_a_coarse_step_stays_finite():
    for mean in (0, 1):
        power = simulate(OUChannel(0.5, mean, 1, start=0), window=50, steps=50, dynamics="projected")
        assert power.isfinite().all() and (power >= 0).all() and power[:, -1].std() > 0
