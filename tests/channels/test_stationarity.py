"""A user's channel whose mean gain changes with time gets no method that assumes it does not."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import assert_agrees, tensor

from torchfade import (
    DopplerChannel,
    Duplicated,
    Link,
    OUChannel,
    fade_ccdf,
    fade_lengths,
    fade_statistics,
    link_reliability,
    rayleigh,
)
from torchfade.channels.base import Channel
from torchfade.channels.power_law import PowerLaw

SLOT = 1e-3


class Sighted(Channel):
    """White scatter around a complex line of sight, a function of seconds. `law` has the one at `settled` seconds."""

    branches = 1

    def __init__(self, sight, settled=0.0, variance=(0.5, 0.5)):
        self.sight, self.settled, self.variance = sight, settled, tensor(variance)

    def law(self, time=None):
        return PowerLaw(self.mean_gain(tensor(self.settled)), self.variance, 1)

    def mean_gain(self, times):
        return torch.view_as_real(self.sight(times) + 0j)

    def correlation(self, lags):
        return (lags == 0).double()[..., None].expand(*lags.shape, 2)

    def in_units(self, amplitude, time):
        variance = (self.variance / amplitude**2).tolist()
        return Sighted(lambda slots: self.sight(slots * time) / amplitude, self.settled / time, variance)


def decaying(times):
    return 2 * (-times / 0.02).exp()


def blocked(times):
    return 2.0 * ((times < 0.3995) | (times > 0.4195)).double()


def run_of_three(sight, steps, level):
    """Return the chance of three faded slots in a row, by a recursion over the independent slots."""
    runs = np.array([1.0, 0, 0])
    for faded in stats.ncx2.cdf(2 * level, 2, 2 * sight(SLOT * torch.arange(steps).double()).abs().numpy() ** 2):
        runs = np.array([(1 - faded) * runs.sum(), *faded * runs[:2]])
    return 1 - runs.sum()


@pytest.mark.parametrize(
    ("channel", "sight", "steps"),
    [
        (Sighted(decaying), decaying, 60),
        (Link(Sighted(decaying), transmit_antennas=1), decaying, 60),
        (Link(Sighted(decaying, settled=1e3)), decaying, 60),
        (Sighted(blocked), blocked, 600),
    ],
)
def test_a_window_follows_the_mean_gain(channel, sight, steps):
    event = {"slot": SLOT, "steps": steps, "durations": [2 * SLOT], "threshold": 0.5, "statistic": "longest"}
    answer = fade_ccdf(channel, **event, paths=4000)
    assert_agrees(answer.probability, answer.std_error, run_of_three(sight, steps, 0.25))
    with pytest.raises(ValueError, match="needs a stationary channel"):
        fade_ccdf(channel, **event, method="tilt")


class DecayingOU(OUChannel):
    def mean_gain(self, times):
        return self.mean * (-times[..., None] * self.rate / 100).exp()


class DecayingDoppler(DopplerChannel):
    def mean_gain(self, times):
        return super().mean_gain(times) * (-times[..., None] * self._time_unit).exp()


@pytest.mark.parametrize(
    "channel",
    [
        Sighted(decaying),
        Sighted(lambda times: 2 * (-times / 3600).exp()),
        Link(Sighted(blocked), packet_bits=64),
        Duplicated([rayleigh(), Sighted(decaying)]),
        DecayingOU(50, 1, 7),
        DecayingDoppler(0, k_factor=4),
    ],
)
@pytest.mark.parametrize(
    "ask", [link_reliability, fade_statistics, lambda channel: fade_lengths(channel, SLOT, [SLOT])]
)
def test_long_run_figures_are_refused(channel, ask):
    with pytest.raises(ValueError, match="need a stationary channel.*Ask fade_ccdf"):
        ask(channel)


@pytest.mark.parametrize("channel", [DecayingOU(50, 1, 7), DecayingDoppler(0, k_factor=4)])
def test_the_quadrature_does_not_overlook_a_subclasss_mean_gain(channel):
    with pytest.raises(ValueError, match="method=quadrature"):
        fade_ccdf(channel, method="quadrature")


@given(st.floats(-3, 3), st.floats(0, 6), st.floats(0.5, 30))
def test_only_an_even_turn_amid_circular_scatter_is_stationary(turn, phase, size):
    def turning(times):
        return size * (1j * (phase + turn * times)).exp()

    assert not Sighted(turning).drifts()
    assert Sighted(lambda times: turning(times) * (1e-4j * times**2).exp()).drifts()
    assert Sighted(lambda times: turning(times) + 1).drifts() or abs(turn) < 1e-6
    assert Sighted(turning, variance=(0.5, 0.1)).drifts() or abs(turn) < 1e-6


def test_a_turning_line_of_sight_keeps_its_rare_events():
    channel = Sighted(lambda times: 2 * (2j * math.pi * 70 * times).exp())
    answer = link_reliability(channel, SLOT, SLOT, threshold=0.03, method="tilt")
    assert_agrees(answer.unavailability, answer.std_error["unavailability"], stats.ncx2.cdf(2 * 0.03**2, 2, 8) ** 2)
