"""A channel and methods of a user's own, written against the extension points of release 0.2.0."""

import math

import pytest
import torch
from scipy import stats
from support import assert_agrees, assert_close, tensor
from torchfade.channels.law import PowerLaw
from torchfade.methods.weighted import tally_of, weighted_estimate

from torchfade import Batch, Link, fade_ccdf, fade_margin, link_reliability, rayleigh, simulate
from torchfade.channels.base import Channel
from torchfade.methods import table
from torchfade.methods.base import Cost, Method, Outcome
from torchfade.methods.sampling import Sampler, SamplingMethod

OUTAGE = -math.expm1(-0.1)


class WhiteChannel(Channel):
    """Rayleigh fading that is drawn anew in every slot."""

    branches = 1

    def __init__(self, power=1.0):
        self.scatter = tensor(power)

    def law(self, time=None):
        return PowerLaw(self.scatter.new_zeros(2), (self.scatter / 2).expand(2), 1)

    def mean_gain(self, times):
        return times.new_zeros(*times.shape, 2)

    def correlation(self, lags):
        return (lags == 0).double()[..., None].expand(*lags.shape, 2)

    def in_units(self, amplitude, time):
        return WhiteChannel(self.scatter / amplitude**2)


class Binomial(Method):
    name = "binomial"

    def obstacle(self, problem):
        form = problem.channel.gaussian_form()
        white = not form.correlation(torch.arange(1.0, problem.steps).double()).any()
        flat = form.receiver.sums and len(form.receiver.powers) == 1 and not form.receiver.shadowing_db
        return None if white and flat and problem.statistic == "total" else "counts independent slots only"

    def cost(self, problem, options):
        return Cost(1e-4)

    def solve(self, problem, options):
        outage = problem.channel.law().below(problem.threshold).item()
        probability = tensor(stats.binom.sf(problem.limits, problem.steps, outage))
        return Outcome.solved(self.name, problem.limits, probability, 1e-12 * probability)


class Counter(Sampler):
    unit, layout, least_units, path_seconds = 100, "simulated", 20, 0.0

    def __init__(self, problem, limit, seed):
        self.problem, self.limits, self.seed = problem, [limit], seed

    def round_units(self):
        return 50

    def run(self, first, units):
        steps, numbered = self.problem.steps, {"seed": self.seed, "first_path": first * self.unit}
        power = simulate(self.problem.channel, steps, steps, units * self.unit, **numbered)
        hits = (power < self.problem.threshold**2).sum(1) > self.limits[0]
        return [tally_of(hits.view(units, -1).double().mean(1).log(), 0.0)]

    def estimates(self, tallies):
        return [weighted_estimate(tallies[0], "Raise paths.")]


class Counting(SamplingMethod):
    name, automatic = "counting", False

    def obstacle(self, problem):
        return None if problem.statistic == "total" else "counts the total only"

    def cost(self, problem, options):
        return Cost(1e-6 * options.effort.expected_paths(100))

    def samplers(self, problem, options, compiler):
        return [Counter(problem, limit, options.seed) for limit in problem.limits]


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setattr(table, "ENTRIES", dict(table.ENTRIES))
    table.register(Binomial())
    table.register(Counting(), serves="every channel", use="checks")


def test_a_channel_gets_every_question():
    own, built_in = (fade_ccdf(WhiteChannel(3), 0.01, 10, [0.003], method=method) for method in ("auto", "splitting"))
    assert own.method == "binomial"
    assert_agrees(built_in.probability, built_in.std_error, own.probability)
    for channel in (WhiteChannel(), Link(WhiteChannel(), "EPA")):
        answer = link_reliability(channel, 1e-3, 4e-3, threshold_db=-10)
        assert_agrees(answer.unavailability, answer.std_error["unavailability"], OUTAGE**5)


def test_a_method_gives_margins():
    margin = fade_margin(WhiteChannel(), 0.003, 3, duration=0.002, target=1e-9)
    assert margin.method == "binomial"
    assert_close(margin.margin_db, -10 * math.log10(-math.log1p(-1e-3)), 1e-6)


def test_a_sampling_method_gets_errors_shards_and_margins():
    def run(**more):
        return fade_ccdf(WhiteChannel(), 0.01, 10, [0.002], method="counting", **more)

    exact, whole = stats.binom.sf(2, 10, OUTAGE), run(paths=20_000)
    assert_agrees(whole.probability, whole.std_error, exact)
    assert run(rel_error=0.05).rel_error <= 0.05
    first, second = (run(paths=20_000, batch=Batch(shard, 2)).tallies[0] for shard in range(2))
    assert_close(run(paths=20_000, batch=Batch(resume=[first + second])).probability, whole.probability, 1e-12)
    margin = fade_margin(WhiteChannel(), 0.01, 10, 0.002, target=exact, method="counting", paths=20_000)
    assert_agrees(margin.margin_db, margin.std_error, 10.0)


def test_a_users_method_is_refused_and_recommended_like_any_other():
    with pytest.raises(ValueError, match="method=binomial counts independent slots only. Use method=quadrature"):
        fade_ccdf(rayleigh(), durations=[0.01], method="binomial")
    with pytest.raises(ValueError, match="Use method=binomial"):
        fade_ccdf(WhiteChannel(), durations=[0.01], method="is")
    with pytest.raises(ValueError, match="exists already"):
        table.register(Binomial())
