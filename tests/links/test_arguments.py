"""Arguments that would be lost in silence, and what a user's receiver or loss rule returns."""

import copy
import inspect
import math
import pickle

import numpy as np
import pytest
import torch
from scipy import special
from support import assert_agrees

from torchfade import (
    DopplerChannel,
    Duplicated,
    FadeWarning,
    Link,
    LossRule,
    OUChannel,
    Receiver,
    fade_ccdf,
    hoyt,
    link_reliability,
    lognormal,
    nakagami,
    rain,
    rayleigh,
    rice,
    simulate,
    steady,
)
from torchfade.links.user_output import NotDifferentiable

ONE, TWO = DopplerChannel(25), DopplerChannel(25, branches=2)


def refusal(ask, pattern, kind=ValueError):
    with pytest.raises(kind, match=pattern) as raised:
        ask()
    assert "\n" not in str(raised.value)


def attached(value):
    return torch.tensor(value, dtype=torch.float64, requires_grad=True)


@pytest.mark.parametrize("channel", [ONE, nakagami(), steady()])
def test_a_link_around_duplicated_links_is_refused(channel):
    refusal(lambda: Link(Duplicated([channel, channel]), mcs=3), r"Duplicated\(\[Link\(first")


@pytest.mark.parametrize(
    ("make", "arguments"),
    [
        *((make, ()) for make in (rayleigh, rice, hoyt, nakagami, lognormal, steady, DopplerChannel)),
        (OUChannel, (50, 0, 7)),
        (rain, ([24, 9.5, 2.6], [0.01, 0.1, 1], 0.06)),
        (Link, (ONE,)),
        (Duplicated, ([ONE, ONE],)),
    ],
)
def test_no_argument_can_be_set_afterwards(make, arguments):
    made = make(*arguments)
    for each in (made, copy.deepcopy(made), pickle.loads(pickle.dumps(made)), made.detach()):
        for name in inspect.signature(make).parameters:
            refusal(lambda: setattr(each, name, 2), rf"changed\({name}=", AttributeError)  # noqa: B023
    made.label = "kept"
    assert made.label == "kept"


def test_the_arguments_of_what_lies_inside_go_through_changed_too():
    link = Link(ONE, mcs=3)
    both = Duplicated([link, link])
    refusal(lambda: setattr(link, "max_doppler", 5), "changed", AttributeError)
    refusal(lambda: setattr(both, "mcs", 20), "changed", AttributeError)
    assert both.changed(mcs=20).needed_snr == Link(ONE, mcs=20).needed_snr
    assert both.changed(links=[TWO, TWO]).branches == 2


def test_a_subclass_sets_what_it_likes():
    class Walker(DopplerChannel):
        def __init__(self, speed):
            super().__init__(speed=speed, carrier_frequency=3e9)
            self.speed, self.max_doppler = speed, 25.0

    assert torch.equal(simulate(Walker(1.0), paths=3), simulate(ONE, paths=3))


@pytest.mark.parametrize(
    ("name", "value", "more"),
    [
        ("delay_spread", attached(1e-7), {"profile": "TDL-C"}),
        ("shadowing_db", attached(4.0), {}),
        ("bandwidth", attached(1e6), {}),
        ("spectral_efficiency", attached(2.0), {}),
        ("antenna_correlation", attached(0.3), {}),
        ("interferers_db", [3.0, attached(10.0)], {}),
        ("powers_db", attached([0.0, -3.0]), {"delays": [0, 1e-7]}),
        ("error_curve", [[0, 0.5], [attached(2.0), 1e-3]], {}),
    ],
)
def test_a_links_argument_does_not_lose_its_gradient_in_silence(name, value, more):
    refusal(lambda: Link(TWO, **{name: value}, **more), f"^{name} takes no gradient")


def test_nor_does_any_other_and_a_plain_tensor_serves():
    refusal(lambda: DopplerChannel(attached(25.0)), "^max_doppler takes no gradient[^_]*$")
    refusal(lambda: DopplerChannel(speed=1, carrier_frequency=attached(3e9)), "^carrier_frequency takes no gradient")
    refusal(lambda: DopplerChannel(autocorrelation=attached([1, 0.5]), lag_step=1), "^autocorrelation takes no")
    refusal(lambda: Duplicated([ONE, ONE], attached([0.0, 3.0])), "^offsets_db takes no gradient")
    assert Link(TWO, shadowing_db=torch.tensor(4.0)).shadowing_db == 4


def test_a_packet_that_its_slot_cannot_carry_is_warned_of():
    link = Link(rayleigh(), mcs=0, packet_bits=12_000, bandwidth="180kHz")
    for ask in (link_reliability, fade_ccdf):
        with pytest.warns(FadeWarning, match="1 ms and 0.18 MHz carries 42 bits"):
            ask(link, snr_db=20)
    with pytest.warns(FadeWarning, match="carries 42 bits"):
        link_reliability(Duplicated([rayleigh(), link]), snr_db=20)
    with pytest.warns(FadeWarning, match="carries 21 bits in each of 2 copies"):
        link_reliability(link.changed(packet_bits=42, transmissions=2, transmission_interval=5e-4), snr_db=0)
    assert not link_reliability(link.changed(packet_bits=42), snr_db=20).warnings
    assert not link_reliability(link, slot=0.3, snr_db=20).warnings


class Returning(Receiver):
    def __init__(self, change):
        self.change = change

    def combine(self, signal, interferers):
        return self.change(signal.powers())


class Losing(LossRule):
    def __init__(self, change):
        self.change = change

    def chance(self, snr):
        return self.change(snr)


@pytest.mark.parametrize("change", [lambda power: power.numpy().astype(float)[::-1], lambda power: power**2 / power])
def test_a_receiver_may_return_numpy_or_divide_by_the_signal(change):
    answer = link_reliability(Link(TWO, combining=Returning(change)), snr_db=40)
    assert_agrees(answer.unavailability, answer.std_error["unavailability"], special.gammainc(2, 1e-4))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda power: None, "returned None"),
        (lambda power: {"sinr": power}, "returned a dict"),
        (lambda power: power * math.nan, "NaN"),
        (lambda power: (power - 0.5).sqrt(), "NaN"),
        (lambda power: power / 0, "infinity"),
        (lambda power: 10 * power.log10(), "negative SINR.*not dB"),
        (lambda power: power + 0j, "complex"),
        (lambda power: 1.0, r"shape \[\]"),
        (lambda power: power[0], "shape"),
        (lambda power: power.T, "shape"),
        (lambda power: power.expand(2, -1), r"shape \[2, "),
    ],
)
@pytest.mark.parametrize("ask", [link_reliability, simulate])
def test_a_receivers_fault_gets_one_line(change, message, ask):
    refusal(lambda: ask(Link(TWO, combining=Returning(change)), snr_db=10), f"^combining=Returning .*{message}")


@pytest.mark.parametrize("change", [lambda power: power.numpy(), lambda power: power.detach().numpy()])
def test_a_receiver_that_leaves_autograd_is_told_apart(change):
    channel = DopplerChannel(25, power=attached(1.0), branches=2)
    refusal(lambda: simulate(Link(channel, combining=Returning(change)), paths=2), "no gradient", NotDifferentiable)
    assert simulate(Link(channel, combining=Returning(torch.clone)), paths=2).requires_grad


def test_a_loss_rule_may_return_numpy():
    link = Link(rayleigh(), loss=Losing(lambda snr: np.exp(-snr.numpy())))
    assert link_reliability(link, snr_db=30).unavailability == pytest.approx(1 / 1001, rel=1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda snr: None, "returned None"),
        (lambda snr: "often", "returned a str"),
        (lambda snr: snr * math.nan, "no NaN"),
        (lambda snr: -snr, "from 0 to 1"),
        (lambda snr: 0.1, "for each SNR"),
        (lambda snr: (-snr).exp() + 0j, "complex"),
        (lambda snr: (-snr * attached(1.0)).exp(), "takes no gradient"),
    ],
)
def test_a_loss_rules_fault_gets_one_line(change, message):
    refusal(lambda: Link(ONE, loss=Losing(change)), f"^loss.*{message}")
