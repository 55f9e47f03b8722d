import math

import pytest
from support import assert_agrees, assert_close

from torchfade import DopplerChannel, fade_ccdf, fade_margin, hoyt, rayleigh, rice


def test_link_margin():
    margin = fade_margin(rayleigh(), window=0.1, steps=100, duration=0.005, statistic="longest", target=1e-9)
    assert abs(margin.margin_db - 26.716) < 0.001 and 0 < margin.std_error < 0.001
    assert margin.method == "quadrature"
    assert_close(margin.threshold, 0.04615377260467731, 1e-4)
    assert (margin.margins_db.diff() > 0).all() and margin.probability[0] > 1e-8 > 1e-10 > margin.probability[-1]


@pytest.mark.parametrize(
    ("channel", "target"),
    [
        (rice(power=1e-9), 1e-9),
        (rice(100), 1e-12),
        pytest.param(hoyt(0.1), 0.9, marks=pytest.mark.slow),
        (rayleigh(branches=4), 1e-30),
    ],
)
def test_the_margin_gives_back_the_target(channel, target):
    margin = fade_margin(channel, 0.02, 20, 0.005, "total", target)
    ccdf = fade_ccdf(channel, 0.02, 20, [0.005], threshold_db=-margin.margin_db, method="is", paths=50_000)
    assert_agrees(ccdf.probability, ccdf.std_error, target, target * margin.std_error * 30)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "target"), [("is", 1e-9), ("mc", 0.01), ("splitting", 1e-5)])
def test_a_sampled_margin_is_within_its_error(method, target):
    exact, sampled = (fade_margin(rayleigh(), 0.01, 10, 0.003, "longest", target, method=m) for m in ("auto", method))
    assert sampled.std_error < 0.2
    assert_agrees(sampled.margin_db, sampled.std_error, exact.margin_db)


@pytest.mark.slow
def test_doppler_margins():
    margin = fade_margin(DopplerChannel(200), 0.004, 4, 0.003, target=1.003712e-10)
    assert_agrees(margin.margin_db, margin.std_error, 30.0)
    assert_close(fade_margin(DopplerChannel(0), target=1e-3).margin_db, -10 * math.log10(-math.log1p(-1e-3)), 1e-6)


def test_a_target_inside_the_jump_at_a_point_start_gives_the_jump():
    margin = fade_margin(rayleigh(start=(0.01, 0)), 0.01, 10, 0, target=0.5)
    assert abs(margin.margin_db - 40) < 1e-3 and "jumps" in margin.notes[0]


@pytest.mark.parametrize(
    ("channel", "options", "message"),
    [
        (rayleigh(), {"duration": 0.1}, "0 at every margin"),
        (rayleigh(start=0), {"duration": 0}, "faded at every margin"),
        (rayleigh(), {"duration": 0, "target": 1e-40}, "at a margin of 200 dB"),
        (rayleigh(), {"method": "mc"}, "Use method=auto"),
        (rayleigh(), {"target": 0}, "^target"),
        (rayleigh(), {"target": 1}, "^target"),
    ],
)
def test_a_target_that_cannot_be_met_says_why(channel, options, message):
    with pytest.raises(ValueError, match=message):
        fade_margin(channel, **options)
