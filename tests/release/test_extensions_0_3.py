"""A receiver, a loss rule, a channel and a method of a user's own, written against release 0.3.0."""

import math

import numpy as np
import pytest
import torch
from scipy import integrate, stats
from support import assert_agrees, assert_close, assert_mean, tensor

from torchfade import DopplerChannel, Link, LossRule, Receiver, fade_ccdf, link_reliability, lognormal, simulate
from torchfade.channels.lognormal import NormalChannel
from torchfade.methods import registry
from torchfade.methods.base import Cost, Method, Outcome

TWO = DopplerChannel(25, branches=2)


class EqualGain(Receiver):
    def combine(self, signal, interferers):
        gains = signal.matrix()[:, 0]
        return gains.abs().sum(0) ** 2 / len(gains)


class PowerRatio(Receiver):
    """Counts all of the interferers' power as noise."""

    def combine(self, signal, interferers):
        return signal.powers() / (1 + interferers.matrix().abs().square().sum((0, 1)))


class BestAntenna(Receiver):
    """Returns the antennas as choices of one stream each."""

    def combine(self, signal, interferers):
        return signal.matrix().abs().square()


class Exponential(LossRule):
    def chance(self, snr):
        return torch.exp(-snr)


class Skewed(NormalChannel):
    """Shadowing whose level is 4 sinh(x / 2) dB, for a standard normal x."""

    family = "skewed"

    def __init__(self):
        super().__init__(correlation_time=0.05, power=1.0, branches=1)

    def level_db(self, normal):
        return 4 * torch.sinh(normal / 2)

    def normal_at(self, level_db):
        return 2 * torch.asinh(level_db / 4)


class OneSlot(Method):
    name, automatic = "one_slot", False

    def obstacle(self, problem):
        return None if problem.steps == 1 else "serves one slot only"

    def cost(self, problem, options):
        return Cost(1e-4)

    def solve(self, problem, options):
        probability = tensor([problem.channel.law().below(problem.threshold).item()])
        return Outcome.solved(self.name, problem.limits, probability, 1e-12 * probability)


def assert_down(link, snr_db, expected):
    answer = link_reliability(link, snr_db=snr_db)
    assert_agrees(answer.unavailability, answer.std_error["unavailability"], expected, 1e-4 * expected)


def test_a_receiver_meets_its_closed_form():
    outage = 1e-4
    assert_down(Link(TWO, combining=EqualGain()), 40, 2 * outage**2 / 3 * (1 - 0.8 * outage))


def test_a_receiver_is_handed_the_interferers():
    # With one antenna, the signal's and the interferer's powers are both exponential.
    link = Link(DopplerChannel(25), combining=PowerRatio(), interferers_db=[10])
    assert_down(link, 60, 1 - math.exp(-1e-6) / (1 + 1e-5))


def test_a_receiver_may_return_choices():
    assert_down(Link(TWO, combining=BestAntenna()), 40, math.expm1(-1e-4) ** 2)


def test_a_loss_rule_meets_its_closed_form():
    assert_down(Link(TWO, loss=Exponential()), 40, (1 + 1e4) ** -2)


def test_a_receiver_and_a_loss_rule_give_a_margin_together():
    def lost(snr):
        def outage(needed):
            ratio = needed / snr
            return 2 * ratio**2 / 3 * (1 - 0.8 * ratio)

        return integrate.quad(lambda needed: math.exp(-needed) * outage(needed), 0, 50, epsabs=0)[0]

    link = Link(TWO, combining=EqualGain(), loss=Exponential())
    answer = link_reliability(link, unavailability=lost(1e4))
    assert_agrees(answer.mean_snr_db, answer.std_error["margin_db"], 40.0)


@pytest.mark.parametrize("method", ["auto", "is"])
def test_a_normal_channel_fades_as_its_normal_does(method):
    question = {"window": 0.02, "steps": 20, "durations": [0.005, 0.015]}
    own = fade_ccdf(Skewed(), **question, threshold_db=4 * math.sinh(-2), method=method, paths=20_000)
    built_in = fade_ccdf(lognormal(1, 0.05), **question, threshold_db=-4, method="quadrature")
    assert_agrees(own.probability, own.std_error, built_in.probability, built_in.std_error)


def test_a_normal_channel_gives_margins_and_paths():
    answer = link_reliability(Skewed(), unavailability=stats.norm.cdf(-5))
    assert_close(answer.margin_db, 4 * math.sinh(2.5), 1e-4)
    power = simulate(Skewed(), 0.01, 10, 20_000)[:, -1]
    assert_mean((10 * power.log10() < 4 * math.sinh(-0.5)).double(), stats.norm.cdf(-1))


def test_a_method_is_registered(monkeypatch):
    monkeypatch.setattr(registry, "ENTRIES", dict(registry.ENTRIES))
    registry.register(OneSlot(), serves="every channel", use="one slot")
    ccdf = fade_ccdf(DopplerChannel(25), 1e-3, 1, [0], threshold_db=-30, method="one_slot")
    assert "one_slot" in registry.names() and ccdf.method == "one_slot"
    assert_close(ccdf.probability, [-np.expm1(-1e-3)], 1e-9)
