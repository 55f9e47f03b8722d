import numpy as np
import pytest
import torch
from scipy import stats
from support import assert_close, assert_mean

from torchfade import DopplerChannel, fade_ccdf, hoyt, rayleigh, simulate
from torchfade.simulation.random import Purpose, normal_pairs, path_counters, threefry
from torchfade.support.devices import CPU
from torchfade.support.elementary import inline_cos_sin, inline_exp, inline_log


def words(*values):
    return tuple(torch.from_numpy(np.array([value], dtype=np.uint32).view(np.int32)) for value in values)


ZEROS, ONES, PI = ((0, 0),) * 2, ((0xFFFFFFFF,) * 2,) * 2, ((0x243F6A88, 0x85A308D3), (0x13198A2E, 0x03707344))


# The known-answer vectors of Random123 for threefry2x32.
@pytest.mark.parametrize(
    ("rounds", "inputs", "expected"),
    [
        (13, ZEROS, (0x9D1C5EC6, 0x8BD50731)),
        (13, ONES, (0xFD36D048, 0x2D17272C)),
        (13, PI, (0xBA3E4725, 0xF27D669E)),
        (20, ZEROS, (0x6B200159, 0x99BA4EFE)),
        (20, ONES, (0x1CB996FC, 0xBB002BE7)),
        (20, PI, (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_threefry_matches_the_published_vectors(rounds, inputs, expected):
    counter, key = inputs
    assert threefry(words(*key), words(*counter), rounds) == words(*expected)


def test_the_polynomials_of_compiled_kernels_agree_with_torch():
    line = torch.linspace(-1, 1, 200_001)
    for x in ((85 * line).exp(), 1 + 0.5 * line):
        assert_close(inline_log(x), x.double().log(), 5e-7)
    assert_close(inline_exp(87 * line), (87 * line).double().exp(), 1e-5)
    assert_close(inline_exp(line), line.double().exp(), 5e-7)
    angle = torch.pi * line
    for value, exact in zip(inline_cos_sin(angle), (angle.double().cos(), angle.double().sin()), strict=True):
        assert (value - exact).abs().max() < 5e-7


def test_normals_are_standard_and_independent():
    first, second = (part.double() for part in normal_pairs(0, Purpose.STEP, 0, 2, path_counters(0, 500_000, CPU)))
    for sample in (first[0], second[1]):
        assert stats.kstest(sample, "norm").pvalue > 1e-3
        assert_mean((sample > 3.5).double(), stats.norm.sf(3.5))
    for a, b in ((first[0], second[0]), (first[0], first[1]), (first[0, 1:], first[0, :-1])):
        assert_mean(a * b, 0.0)
        assert_mean(a**2 * b**2, 1.0)


@pytest.mark.parametrize("channel", [hoyt(branches=2), DopplerChannel()])
def test_a_paths_noise_depends_on_the_seed_and_its_index_alone(channel):
    paths = simulate(channel, steps=7, paths=3000, seed=5)
    torch.testing.assert_close(simulate(channel, steps=7, paths=3, seed=5, first_path=2000), paths[2000:2003])
    for other in ({"seed": 5 + 2**32}, {"seed": 2**64 - 1}, {"seed": 5, "first_path": 2**32}):
        assert not torch.isclose(simulate(channel, steps=7, paths=3, **other), paths[:3]).any()


@pytest.mark.parametrize("method", ["is", "mc", "splitting"])
def test_seed_0_repeats_and_leaves_the_global_generator_alone(method):
    results = []
    for global_seed in (1, 2):
        state = torch.manual_seed(global_seed).get_state()
        results.append(fade_ccdf(rayleigh(), 0.02, 20, [0.004], method=method, paths=5000, seed=0).probability)
        assert torch.equal(torch.get_rng_state(), state)
    assert results[0] == results[1]
