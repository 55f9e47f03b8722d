import itertools

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import assert_close, channel_of, tensor

from torchfade import DopplerChannel, OUChannel, fade_ccdf, rayleigh, rice, simulate, simulate_gain
from torchfade.simulation.kernel import Steered
from torchfade.simulation.resampling import resample_chosen, resample_masked, survey, systematic


@pytest.mark.parametrize(
    "name", ["paper_rayleigh", "rice_from_origin", "paper_hoyt", "beckmann", "combined_2_branches"]
)
def test_projected_and_iq_paths_have_one_law_at_each_time(name):
    true = simulate(channel_of(name), 2, 4, 10_000, seed=1)
    projected = simulate(channel_of(name), 2, 4, 10_000, "projected", seed=2, substeps=200)
    for slot in (1, 3):
        assert stats.ks_2samp(true[:, slot], projected[:, slot]).pvalue > 1e-3


def test_eulers_mean_converges_at_first_order():
    # Far from 0 and with little noise, nothing is clipped and the error is the scheme's own.
    channel = OUChannel(1, 0, 1e-2, start=(5, 0))
    means = [simulate(channel, 2, 2, 4000, "projected", substeps=n)[:, 1].mean() for n in (8, 16, 32)]
    errors = (torch.stack(means) - channel.power_mean(1.0)).abs()
    assert_close(errors[:-1] / errors[1:], [2, 2], 0.05)


def longest_run(row):
    return max((len(list(run)) for faded, run in itertools.groupby(row) if faded), default=0)


@pytest.mark.filterwarnings("ignore::torchfade.support.checks.FadeWarning")
@pytest.mark.parametrize(("statistic", "count"), [("total", sum), ("longest", longest_run)])
@pytest.mark.parametrize(
    ("channel", "dynamics", "substeps"),
    [(rice(1), "iq", 1), (rice(1), "projected", 3), (rice(1, start=0), "affine", 1), (DopplerChannel(), "iq", 1)],
)
def test_monte_carlo_counts_the_paths_that_simulate_returns(channel, dynamics, substeps, statistic, count):
    shared = {"window": 0.02, "steps": 20, "paths": 500, "dynamics": dynamics, "substeps": substeps}
    counts = tensor([count(row) for row in (simulate(channel, **shared) < 0.25).tolist()])
    ccdf = fade_ccdf(channel, durations="all", threshold=0.5, statistic=statistic, method="mc", **shared)
    assert ccdf.probability.tolist() == [(counts > limit).sum().item() / 500 for limit in range(20)]


@pytest.mark.parametrize("channel", [rice(power=1e-12, branches=3), DopplerChannel(k_factor=2, branches=3)])
def test_gains_are_those_behind_the_power(channel):
    power = simulate(channel, paths=20)
    assert_close((simulate_gain(channel, paths=20).abs() ** 2).sum(1), power, 1e-10)
    assert_close((simulate_gain(channel, paths=20, dtype=torch.complex64).abs() ** 2).sum(1), power, 1e-4)


@pytest.mark.parametrize("dynamics", ["iq", "projected", "affine"])
def test_paths_are_differentiable(dynamics):
    def paths(k_factor, power, correlation_time):
        return simulate(rice(k_factor, power, correlation_time), 0.004, 4, 3, dynamics)

    arguments = [tensor(value).requires_grad_() for value in (3.0, 2.0, 0.02)]
    assert torch.autograd.gradcheck(paths, arguments, eps=1e-7, atol=1e-6, rtol=1e-4)


@given(st.lists(st.floats(0, 1), min_size=1, max_size=30).filter(lambda w: sum(w) > 1e-6), st.floats(0, 1))
def test_systematic_resampling_gives_each_path_its_share_within_one(weights, uniform):
    ancestors = systematic(tensor([weights]), tensor([uniform]))[0]
    shares = tensor(weights) * len(weights) / sum(weights)
    assert ((torch.bincount(ancestors, minlength=len(weights)) - shares).abs() < 1 + 1e-9).all()


def test_the_masked_resampling_of_a_gpu_equals_the_cpus():
    def population():
        values = torch.randn(8, 40, generator=torch.Generator().manual_seed(0))
        values[3, :20] *= 0.01
        return Steered((values[:1], values[1:2]), *values[2:])

    picked, masked, uniform = population(), population(), torch.tensor([0.1, 0.5, 0.7, 0.3])
    judged = survey(picked.score.view(4, 10))
    assert judged[1].flatten().tolist() == [False, False, True, True]
    resample_chosen(picked, *judged, uniform)
    resample_masked(masked, *judged, uniform)
    torch.testing.assert_close(picked, masked)
    assert not torch.equal(picked.counter, population().counter)


def test_paths_that_cannot_fit_are_refused_before_they_are_made():
    with pytest.raises(ValueError, match="GB.*Lower paths"):
        simulate(rayleigh(), steps=10**6, paths=10**8)
