import numpy as np
import pytest
import torch
from scipy import stats
from support import assert_mean

from torchfade import DopplerChannel, fade_ccdf, hoyt, rayleigh, simulate
from torchfade.devices import CPU
from torchfade.simulation.random import Purpose, normal_pairs, path_counters, threefry


def words(*values):
    return tuple(torch.from_numpy(np.array([value], dtype=np.uint32).view(np.int32)) for value in values)


# The known-answer vectors of Random123 for threefry2x32 with 20 rounds.
@pytest.mark.parametrize(
    ("counter", "key", "expected"),
    [
        ((0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
        ((0xFFFFFFFF,) * 2, (0xFFFFFFFF,) * 2, (0x1CB996FC, 0xBB002BE7)),
        ((0x243F6A88, 0x85A308D3), (0x13198A2E, 0x03707344), (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_threefry_matches_the_published_vectors(counter, key, expected):
    assert threefry(words(*key), words(*counter)) == words(*expected)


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
