import numpy as np
import pytest
import torch
from hypothesis import given, settings
from support import REFERENCE, assert_agrees, assert_close, channel_of, ou_channels, run_case, tensor

from torchfade import fade_ccdf, rayleigh, value_function
from torchfade.backward.crank_nicolson import propagator, solve_tridiagonal, tridiagonal
from torchfade.backward.kbe import Resolution, choose_resolution, solve
from torchfade.problem import pose


def test_kbe_meets_the_continuous_time_reference_and_its_error_covers():
    ccdf, expected, _ = run_case("paper_rayleigh_continuous_time", method="kbe")
    assert_close(ccdf.probability, expected, 0.03)
    assert ((ccdf.probability - expected).abs() <= ccdf.std_error).all()
    assert "projected SDE's" in ccdf.notes[0]


def test_order_of_convergence_is_2_in_space_and_at_least_1_in_time():
    problem = pose(channel_of("paper_rayleigh"), 4, 100, device="cpu", threshold=0.5, dynamics="projected")
    coarse = choose_resolution(problem, [75.0]).grid
    grids = [coarse, coarse.halved(), coarse.halved().halved()]

    def order(resolutions):
        first, second = torch.cat([solve(problem, [75.0], each) for each in resolutions]).diff()
        return (first / second).log2().item()

    assert 1.8 < order(Resolution(grid, 800) for grid in grids) < 2.2
    assert 1 < order(Resolution(grids[2], steps) for steps in (100, 200, 400)) < 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "dynamics"),
    [
        ("rice_from_origin", "projected"),
        ("rice_from_origin", "affine"),
        ("paper_hoyt", "projected"),
        ("beckmann", "projected"),
    ],
)
def test_kbe_agrees_with_finely_stepped_projected_paths(name, dynamics):
    solved, _, _ = run_case(name, slice(1, 3), method="kbe", dynamics=dynamics)
    # Half a slot is taken off, as a count above j stands for a time above j + 1/2.
    sampled, _, _ = run_case(name, method="mc", dynamics=dynamics, steps=2000, durations=[0.999, 1.999], paths=30_000)
    assert_agrees(sampled.probability, sampled.std_error, solved.probability, solved.std_error)


def test_any_fade_at_all_is_the_limit_of_ever_finer_slots():
    solved = fade_ccdf(rayleigh(), durations=[0], method="kbe")
    coarse, middle, fine = (fade_ccdf(rayleigh(), steps=n, durations=[0]).probability for n in (400, 1600, 6400))
    # Slots miss fades in proportion to the root of their length, and then to their length.
    assert_close(1 - solved.probability, 1 - (coarse - 6 * middle + 8 * fine) / 3, 0.01)


@pytest.mark.filterwarnings("ignore::torchfade.support.checks.FadeWarning")
@settings(max_examples=5)
@given(ou_channels)
def test_kbe_is_never_negative_and_never_rises(channel):
    probability = fade_ccdf(channel, 1, None, np.linspace(0, 1, 21), threshold=0.6, method="kbe").probability
    assert ((probability >= 0) & (probability <= 1)).all() and probability[-1] == 0
    assert (probability.diff() <= 0).all()


def test_the_sparse_solver_keeps_tiny_entries_and_the_propagator_is_the_exponential():
    down, up = tensor([0] + [3.0] * 36), tensor([2.0] * 36 + [0])
    matrix = tridiagonal(-0.01 * down, 1 + 0.01 * (down + up), -0.01 * up)
    assert matrix.is_sparse
    right = torch.eye(37, dtype=torch.float64)
    solution = solve_tridiagonal(matrix, right)
    assert 0 < solution.min() < 1e-55
    assert_close(
        (matrix.to_dense().diag().diag() @ solution), right - (matrix.to_dense().fill_diagonal_(0)) @ solution, 1e-12
    )
    generator = tridiagonal(down, -down - up, up).to_dense()
    torch.testing.assert_close(propagator(down, up, 20.0), torch.linalg.matrix_exp(20 * generator), atol=1e-5, rtol=0)


def test_the_value_function_is_exact_for_rayleigh_and_its_control_pulls_inward():
    case = REFERENCE["paper_rayleigh"]
    solved = value_function(channel_of("paper_rayleigh"), 4, 100, threshold=0.5)
    assert_close(solved.probability[[int(25 * w) for w in case["durations"]]], case["probability"], 2e-3)
    assert (solved.control[0, 50] < 0).all()


def test_the_value_function_of_rice_is_the_limit_of_the_euler_chain():
    solved = value_function(channel_of("rice_from_origin"), 4, 20, threshold=1)
    sampled, _, _ = run_case(
        "rice_from_origin", steps=20, durations=[3.4], dynamics="projected", substeps=100, method="is", paths=5000
    )
    assert_agrees(sampled.probability, sampled.std_error, solved.probability[17], solved.std_error[17])


def test_kbe_refuses_what_it_cannot_resolve():
    with pytest.raises(ValueError, match="cannot resolve.*method=auto"):
        fade_ccdf(rayleigh(), durations=[1e-4], threshold_db=-50, method="kbe")
