"""Reference cases and assertions that the tests share."""

import json
from pathlib import Path

import pytest
import torch
from hypothesis import strategies as st

from torchfade import DopplerChannel, Link, OUChannel, fade_ccdf

ROOT = Path(__file__).parents[1]
# Computed apart from this project: see docs/methods.md.
REFERENCE = json.loads((ROOT / "tests" / "reference.json").read_text())
LINKS = json.loads((ROOT / "tests" / "links.json").read_text())
OU_CASES = [name for name, case in REFERENCE.items() if "rate" in case["channel"] and case["steps"]]
TRUE_CASES = [name for name in OU_CASES if REFERENCE[name]["dynamics"] == "iq"]


def slow_where(cases, is_slow):
    """Return the cases for `parametrize`, with the long ones left to `make test-slow`."""
    return [pytest.param(case, marks=pytest.mark.slow) if is_slow(case) else case for case in cases]


def tensor(values):
    return torch.as_tensor(values, dtype=torch.float64)


def channel_of(name):
    arguments = REFERENCE[name]["channel"]
    return (OUChannel if "rate" in arguments else DopplerChannel)(**arguments)


def link_of(name):
    arguments, link = LINKS[name]["channel"], LINKS[name]["link"]
    channel = (OUChannel if "rate" in arguments else DopplerChannel)(**arguments)
    return Link(channel, **link) if link else channel


def run_case(name, pick=slice(None), **options):
    """Return the result at the picked durations of a case, their true values, and how far those are uncertain."""
    case = REFERENCE[name]
    expected = tensor(case["probability"][pick])
    doubt = tensor(case["std_error"][pick]) if "std_error" in case else case["rel_tol"] * expected
    arguments = {key: case[key] for key in ("window", "steps", "threshold", "statistic", "dynamics")}
    return (
        fade_ccdf(channel_of(name), **{**arguments, "durations": case["durations"][pick], **options}),
        expected,
        doubt,
    )


def assert_agrees(value, error, expected, doubt=0.0):
    """Assert agreement within four combined standard errors."""
    gap, allowed = (tensor(value) - tensor(expected)).abs(), 4 * tensor(error).hypot(tensor(doubt))
    assert (gap <= allowed).all(), f"{value} is {4 * gap / allowed} standard errors from {expected}"


def assert_mean(samples, expected):
    """Assert that independent samples, along the first axis, have this mean."""
    assert_agrees(samples.mean(0), samples.std(0) / len(samples) ** 0.5, expected)


def assert_close(value, expected, rel):
    torch.testing.assert_close(tensor(value), tensor(expected), rtol=rel, atol=0)


def pairs(low, high):
    number = st.floats(low, high)
    return st.one_of(number, st.tuples(number, number))


def gains(reach):
    return st.one_of(st.just(0.0), pairs(-reach, reach))


ou_channels = st.builds(OUChannel, pairs(0.5, 3), gains(0.8), pairs(0.6, 1.4), st.one_of(st.none(), gains(1)))
