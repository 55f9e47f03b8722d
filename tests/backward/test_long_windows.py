import json
import subprocess
import sys

import pytest
import torch
from support import ROOT, assert_agrees, assert_close

from torchfade import DopplerChannel, fade_ccdf, hoyt, link_reliability, rayleigh, rice
from torchfade.backward.chain import CountChain
from torchfade.backward.longest import longest_ccdf
from torchfade.backward.planar import PlanarRule
from torchfade.backward.radial import RadialRule
from torchfade.backward.totals import by_recursion, by_transform
from torchfade.problem import pose

pytestmark = pytest.mark.usefixtures("blank_figures")

CASES = json.loads((ROOT / "tests" / "long_windows.json").read_text())
CHANNELS = [
    (rayleigh(), -10),
    (rayleigh(start=0, branches=2), -12),
    (rice(correlation_time=0.003), -10),
    (hoyt(start=2, correlation_time=0.002), -20),
]


def nodes_of(channel, threshold_db, statistic):
    problem = pose(channel, 2, 2000, device="cpu", threshold_db=threshold_db, statistic=statistic)
    return problem, (RadialRule if channel.radial else PlanarRule)(problem, 1.0).nodes()


@pytest.mark.parametrize("name", CASES)
def test_a_long_window_meets_the_reference_as_a_command(cli, name):
    case = CASES[name]
    keys = [f"channel.{key}={value}".replace(".kind", "") for key, value in case["channel"].items()]
    keys += [f"{key}={case[key]}" for key in ("window", "steps", "threshold_db", "statistic")]
    result = cli(*keys, f"durations=[{case['duration']}]").result
    assert_close(result["probability"], [case["probability"]], case["rel_tol"])
    assert not result["warnings"]


@pytest.mark.parametrize(("channel", "threshold_db"), CHANNELS)
def test_the_transform_agrees_with_the_recursion(channel, threshold_db):
    problem, nodes = nodes_of(channel, threshold_db, "total")
    mean = 2000 * channel.outage_probability(threshold_db=threshold_db).item()
    limits = [round(share * mean) + 1 for share in (0.5, 1, 2.5)]
    assert_close(by_transform(problem, limits, nodes, 1.0)[0], by_recursion(problem, limits, nodes), 1e-7)


def slot_by_slot(problem, limit, nodes):
    """Step the counter of a run through every slot."""
    chain, known = CountChain([limit], 0, problem.device), problem.starts_faded is not None
    values = torch.zeros(len(chain), nodes.size, dtype=torch.float64)
    values[0] = 1
    for _ in range(problem.steps - 1 - known):
        clear = values[chain.after_clear]
        values[1:] = (nodes.smooth(clear) + nodes.lift((values[chain.after_faded] - clear)[:, nodes.disk]))[1:]
    entry = chain.after_faded[chain.entry] if problem.starts_faded else chain.entry
    clear = values[chain.after_clear[entry]]
    return nodes.first(clear, (values[chain.after_faded[entry]] - clear)[:, nodes.disk])


@pytest.mark.parametrize(("channel", "threshold_db"), CHANNELS)
def test_an_extended_window_agrees_with_the_counter(channel, threshold_db):
    problem, nodes = nodes_of(channel, threshold_db, "longest")
    extended, error = longest_ccdf(problem, [2, 9], nodes)
    assert_close(extended, torch.cat([slot_by_slot(problem, limit, nodes) for limit in (2, 9)]), 1e-6)
    assert (error <= 1e-7 * extended).all()


@pytest.mark.parametrize(
    ("channel", "options"),
    [
        (DopplerChannel(50), {"statistic": "longest", "durations": [0.005, 0.012, 0.03]}),
        (DopplerChannel(2, 1), {"statistic": "longest", "durations": [0.1], "steps": 9000}),
        (rice(correlation_time=0.005), {"durations": [0.05, 0.07]}),
    ],
)
def test_long_windows_agree_with_plain_simulation(channel, options):
    shared = {"slot": 1e-3, "steps": 3000, **options}
    found, plain = fade_ccdf(channel, paths=40_000, **shared), fade_ccdf(channel, method="mc", paths=3000, **shared)
    assert found.method != "mc"
    assert_agrees(found.probability, found.std_error, plain.probability, plain.std_error)


@pytest.mark.parametrize("channel", [rayleigh(), DopplerChannel()])
def test_ten_billion_slots_fail_at_the_failure_rate(channel):
    ccdf = fade_ccdf(channel, slot=1e-3, steps=10**10, durations=[0.005], threshold_db=-50, statistic="longest")
    rate = link_reliability(channel, 1e-3, 0.005, threshold_db=-50, rel_error=0.01)
    assert_agrees(
        -(-ccdf.probability).log1p(),
        ccdf.std_error * 1.01,
        1e7 * rate.failure_rate,
        1e7 * rate.std_error["failure_rate"],
    )


@pytest.mark.parametrize(
    ("channel", "options"),
    [
        (rice(), {"window": 0.2, "steps": 100}),
        (rayleigh(correlation_time=0.002), {"window": 3600, "slot": 1e-3}),
        (DopplerChannel(), {"statistic": "longest", "window": 60, "slot": 1e-3, "threshold_db": -30, "paths": 10_000}),
        (DopplerChannel(), {"window": 0.03, "steps": 30, "threshold_db": -25, "paths": 10_000}),
    ],
)
@pytest.mark.filterwarnings("ignore:A few large weights")
def test_default_durations_reach_1e_12_for_every_channel(channel, options):
    ccdf = fade_ccdf(channel, **options)
    assert 1e-14 < ccdf.probability[-1] < 2e-12 and 7 <= len(ccdf.durations) <= 12
    assert (ccdf.probability < 0.9).sum() >= 5


@pytest.mark.parametrize(("window", "durations"), [(600, None), (9000, [1500])])
def test_a_long_doppler_total_says_at_once_what_to_ask_instead(window, durations):
    with pytest.raises(
        ValueError, match="would take about .*(hour|year).*statistic=longest|no method.*statistic=longest"
    ):
        fade_ccdf(DopplerChannel(), window, durations=durations, slot=1e-3)


@pytest.mark.skipif(sys.platform != "linux", reason="needs RLIMIT_AS")
def test_under_a_memory_cap_a_job_is_refused_or_finishes():
    code = """
import resource; resource.setrlimit(resource.RLIMIT_AS, (1_700_000_000,) * 2)
from torchfade import *
print(fade_ccdf(rayleigh(), 0.6, 600, [0.3], method="is", paths=500).method)
try: fade_ccdf(rayleigh(), 3, 3000, [1.5], method="is")
except ValueError as error: print(error)
"""
    if torch.version.cuda:
        pytest.skip("a CUDA build maps more than the cap")
    out = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert out.startswith("is\nmethod=is would need 2.0 GB")
