"""`rare_probability` against closed forms."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats
from support import assert_agrees, assert_close, assert_mean

from torchfade import Batch, FadeWarning, load_result, rare_probability


def plane(noise, distance=7.0):
    return distance - noise.sum(1) / noise.shape[1] ** 0.5


def product_tail(level):
    return 2 * integrate.quad(lambda x: stats.norm.pdf(x) * stats.norm.sf(level / x), 1, 12, epsabs=0)[0]


CASES = {
    "a plane": (plane, 200, stats.norm.sf(7)),
    "a small ball": (lambda z: z.square().sum(1) - 0.05, 10, stats.chi2.cdf(0.05, 10)),
    "outside a ball": (lambda z: 80 - z.square().sum(1), 10, stats.chi2.sf(80, 10)),
    "conditions of unlike scales": (lambda z: (2 - z) * 30 ** torch.arange(6), 6, stats.norm.sf(2) ** 6),
    "two mirrored ways": (lambda z: 20 - z[:, 0] * z[:, 1], 3, product_tail(20)),
    "a score that levels off": (lambda z: 1e5 - z.sum(1).exp(), 4, stats.norm.sf(math.log(1e5) / 2)),
    "a uniform number": (lambda z: torch.special.ndtr(z[:, 0]) - 1e-12, 1, 1e-12),
    "a narrow disk": (lambda z: (z[:, 0] + 2) ** 2 + z[:, 1] ** 2 - 1e-13, 2, 0.5e-13 * math.exp(-2)),
    "one number": (lambda z: z[:, 0] + 9, 1, stats.norm.sf(9)),
    "a common event": (lambda z: z[:, 0] - 1, 2, stats.norm.cdf(1)),
}


@pytest.mark.parametrize("name", CASES)
def test_a_tail_is_its_closed_form(name):
    score, size, exact = CASES[name]
    answer = rare_probability(score, size)
    assert_agrees(answer.probability, answer.std_error, exact)
    assert answer.method == "smc" and answer.upper - answer.lower <= 0.2 * answer.probability
    assert answer.samples.shape == (100, size) and (score(answer.samples) < 0).all()


@pytest.mark.parametrize("name", ["a small ball", "conditions of unlike scales"])
def test_a_score_in_numpy_gets_splitting(name):
    score, size, exact = CASES[name]
    answer = rare_probability(lambda z: score(torch.from_numpy(z.numpy())).numpy(), size, rel_error=0.2)
    assert_agrees(answer.probability, answer.std_error, exact)
    assert answer.method == "splitting" and "no gradient" in answer.notes[0]


@pytest.mark.parametrize(
    ("score", "size", "exact"),
    [
        (lambda z: (4 - z[:, 0]).floor(), 2, stats.norm.sf(4)),
        (lambda z: 25 - (z > 0).sum(1), 30, stats.binom.sf(25, 30, 0.5)),
    ],
)
def test_a_score_in_steps_gets_splitting(score, size, exact):
    answer = rare_probability(score, size, rel_error=0.2)
    assert_agrees(answer.probability, answer.std_error, exact)


@settings(max_examples=8)
@given(st.integers(1, 40), st.floats(1, 9), st.floats(-12, 12), st.integers(0, 99))
def test_the_scale_of_a_score_does_not_matter(size, distance, log_scale, seed):
    answer = rare_probability(lambda z: math.exp(log_scale) * plane(z, distance), size, rel_error=0.25, seed=seed)
    assert_agrees(answer.probability, answer.std_error, stats.norm.sf(distance))


def test_a_module_keeps_its_gradients_and_its_samples_have_the_law_of_the_event():
    layer = torch.nn.Linear(8, 1)
    torch.nn.init.constant_(layer.weight, 8**-0.5), torch.nn.init.constant_(layer.bias, 6)
    answer = rare_probability(layer, 8, samples=60)
    assert_agrees(answer.probability, answer.std_error, stats.norm.sf(6))
    assert layer.weight.grad is None and not answer.samples.requires_grad
    assert_mean(answer.samples.sum(1) / 8**0.5, stats.truncnorm.mean(-math.inf, -6))
    assert_mean(answer.samples[:, 0] - answer.samples[:, 1], 0.0)


def test_it_is_watched_sharded_saved_and_drawn(tmp_path):
    def run(**more):
        return rare_probability(plane, 5, paths=4000, **more)

    states = []
    whole = run(progress=states.append)
    assert states[-1].done == whole.paths and states[-1].estimates[0.0].probability == whole.probability
    sums = [
        sum(parts[1:], parts[0]) for parts in zip(*(run(batch=Batch(at, 2)).tallies for at in range(2)), strict=True)
    ]
    assert_agrees(
        run(batch=Batch(resume=sums, should_stop=lambda: True)).probability, whole.std_error / 10, whole.probability
    )
    again = load_result(whole.save(tmp_path))
    assert (again.probability, again.tallies, repr(again)) == (whole.probability, whole.tallies, repr(whole))
    assert_close(again.samples, whole.samples, 0)
    assert again.plot().get_xlabel() == "index in the noise"


def test_a_score_that_rounding_flattens_is_warned_of():
    with pytest.warns(FadeWarning, match="Rounding"):
        rare_probability(lambda z: torch.special.ndtr(z[:, 0].float()) - 1e-12, 1, paths=3000)


def test_a_time_limit_gives_the_best_so_far():
    answer = rare_probability(plane, 5, rel_error=1e-4, time_limit=2)
    assert answer.partial and "time_limit" in answer.notes[0]
    assert_agrees(answer.probability, answer.std_error, stats.norm.sf(7))


@pytest.mark.parametrize(
    ("score", "words"),
    [
        (lambda z: z.sum(), r"shape \[\]"),
        (lambda z: z.sum(0), r"shape \[4\]"),
        (lambda z: z[:, :, None], "shape"),
        (lambda z: None, "returned None"),
        (lambda z: z[:, 0] > 5, "True or False"),
        (lambda z: z[:, 0].sqrt(), "NaN"),
        (lambda z: (5 - z[:, 0]).sqrt() + 1, "NaN"),
        (lambda z: torch.ones(len(z)), "ignores its noise"),
        (lambda z: torch.randn(len(z)) + 4, "called again"),
        (lambda z: -1 - z[:, 0] ** 2, "certain"),
        (lambda z: 1 + z[:, 0] ** 2, "impossible"),
        (lambda z: 1 + z[:, 0].detach().abs(), "impossible"),
        (lambda z: torch.stack([z[:, 0] + 1, 1 - z[:, 0]], 1), "impossible"),
        (lambda z: (5 - z[:, 0]).relu(), "impossible"),
        (3, "must be a function"),
    ],
)
def test_a_bad_score_gets_one_line(score, words):
    with pytest.raises(ValueError, match=words) as refusal:
        rare_probability(score, 4)
    assert "\n" not in str(refusal.value)
