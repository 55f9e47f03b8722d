"""Sums of release 0.3.0, whose tilt drew the shadowing with each path."""

import json

import pytest
from support import ROOT, assert_agrees, assert_close

from torchfade import Batch, DopplerChannel, Link, fade_ccdf, link_reliability
from torchfade.methods.tally import stored_tallies

LINK = Link(DopplerChannel(25, branches=2), shadowing_db=4)
# What that release returned for these calls, with paths=4000 and seed=5.
STORED = json.loads((ROOT / "tests" / "slow" / "shadowed_sums_0_3.json").read_text())
LONGEST = {"slot": 1e-3, "durations": [2e-3], "statistic": "longest", "snr_db": 30}
CALLS = {
    "reliability": lambda **more: link_reliability(LINK, 1e-3, 2e-3, snr_db=30, **more),
    "margin": lambda **more: link_reliability(LINK, 1e-3, 2e-3, mtbf="10yr", **more),
    "window": lambda **more: fade_ccdf(LINK, 0.05, **LONGEST, **more),
    "long window": lambda **more: fade_ccdf(LINK, 60, **LONGEST, **more),
}


def figure(name, answer):
    if "window" in name:
        return answer.probability.item(), answer.std_error.item()
    key = "margin_db" if name == "margin" else "failure_rate"
    return getattr(answer, key), answer.std_error[key]


def resumed(name, paths):
    return CALLS[name](paths=paths, seed=5, batch=Batch(resume=stored_tallies(STORED[name]["tallies"])))


@pytest.mark.parametrize("name", ["reliability", "margin", "window"])
def test_they_are_pooled_with_the_average(name):
    value, error = STORED[name]["figure"]
    assert_close(figure(name, resumed(name, 4000))[0], value, 1e-3)
    more = resumed(name, 40_000)
    assert_agrees(*figure(name, more), value, error)
    assert figure(name, more)[1] < error and more.tallies[0] == stored_tallies(STORED[name]["tallies"])[0]


def test_those_of_a_long_window_are_drawn_again():
    answer = resumed("long window", 4000)
    assert_agrees(*figure("long window", answer), *STORED["long window"]["figure"])
    assert any("sampled anew" in note for note in answer.notes)
