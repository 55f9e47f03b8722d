"""Reliability and links: the tilt beside splitting, a NumPy version of it, and Sionna."""

import functools
import json
import math
from collections.abc import Iterator

import numpy as np
import torch
from scipy.linalg import toeplitz
from scipy.special import gammainc, gammaincinv, j0

from benchmarks.common import ROOT, Row, check, in_process, timed
from torchfade import DopplerChannel, Link, fade_ccdf, link_reliability

CASES = json.loads((ROOT / "tests" / "links.json").read_text())
_MEMORY = "from torchfade import *; link_reliability({channel}, 1e-3, 2e-3, threshold_db={level}, paths={paths})"


def link_of(name: str) -> Link:
    return Link(DopplerChannel(**CASES[name]["channel"]), **CASES[name]["link"])


def numpy_tilt(rel_error: float, steps: int = 100, run: int = 6, level: float = 10**-4.2) -> tuple[float, float]:
    """Return the probability of window_deep and its error, by the same estimator in plain NumPy."""
    random, group, rows = np.random.default_rng(0), 20, slice(steps - run - 1, None)
    values, vectors = np.linalg.eigh(toeplitz(j0(2 * np.pi * 0.05 * np.arange(steps))))
    whole = vectors[:, values > 1e-13] * values[values > 1e-13] ** 0.5
    whole = whole @ np.linalg.svd(whole[rows])[2].T
    factor, theta, rank = whole[rows, : run + 1], np.full(run, 1 / level), run + 1
    for _ in range(30):
        bends, basis = np.linalg.eigh(factor[1:].T * theta @ factor[1:])
        theta *= (factor[1:] @ basis) ** 2 @ (1 / (1 + bends)) / (0.8 * level)
    whole[:, :rank] = whole[:, :rank] @ basis
    factor, past, estimates = whole[rows, :rank], whole[: rows.start][::-1], np.zeros(0)
    while len(estimates) < 100 or 1.96 * estimates.std() / len(estimates) ** 0.5 > rel_error * estimates.mean():
        units = 100 if len(estimates) < 100 else 1000
        noise = random.standard_normal((2, rank, units * group), dtype=np.float32)
        white = noise * (1 + bends[:, None]) ** -0.5
        length, power = np.einsum("ijk,ijk->k", white, white), np.square(factor @ white).sum(0)
        scale = (np.einsum("ijk,ijk->k", noise, noise) / length) ** rank / np.prod(1 + bends)
        highest = power[1:].max(0)
        outer, inner = (gammainc(rank, length * level / top) for top in (highest, np.maximum(highest, power[0])))
        onsets = (scale * (outer - inner)).reshape(units, group).cumsum(1)
        picks = (onsets < random.random((units, 1)) * onsets[:, -1:]).sum(1) + group * np.arange(units)
        radius = gammaincinv(rank, inner[picks] + random.random(units) * (outer - inner)[picks]) / length[picks]
        fresh = random.standard_normal((2, whole.shape[1] - rank, units)) / 2**0.5
        faded = (np.square(past @ np.concatenate([white[..., picks] * radius**0.5, fresh], 1)).sum(0) < level).cumsum(0)
        held = np.concatenate([faded[run - 1 : run], faded[run:] - faded[:-run]]) == run
        free = np.where(held.any(0), held.argmax(0) + run, steps - run)
        estimates = np.append(estimates, (scale * outer).reshape(units, group).mean(1) + onsets[:, -1] / group * free)
    return estimates.mean(), estimates.std() / len(estimates) ** 0.5


def _window(method: str, rel_error: float, repeats: int) -> float:
    event = {"durations": [0.005], "threshold_db": -42, "statistic": "longest"}
    seconds, ccdf = timed(lambda: fade_ccdf(DopplerChannel(50), method=method, rel_error=rel_error, **event), repeats)
    check(
        method, ccdf.probability.item(), math.hypot(ccdf.std_error.item(), 1.5e-12), CASES["window_deep"]["probability"]
    )
    return seconds


def _numpy_window(rel_error: float) -> float:
    seconds, (value, error) = timed(lambda: numpy_tilt(rel_error), 3)
    check("NumPy", value, math.hypot(error, 1.5e-12), CASES["window_deep"]["probability"])
    return seconds


def _unavailability(name: str) -> float:
    case = CASES[name]
    seconds, answer = timed(lambda: link_reliability(link_of(name), 1e-3, 2e-3, threshold_db=case["threshold_db"]), 3)
    error = math.hypot(answer.std_error["unavailability"], case["unavailability"] * case["unavailability_rel_error"])
    check(name, answer.unavailability, error, case["unavailability"])
    return seconds


def _sionna() -> Iterator[Row]:
    from sionna.phy.channel import cir_to_ofdm_channel
    from sionna.phy.channel.tr38901 import TDL

    from torchfade.sionna import FadingModel

    speed, between = 100 * 299_792_458 / 3.5e9, torch.tensor([[1, 0.9], [0.9, 1]], dtype=torch.complex64)
    tdl = TDL("C", 1e-7, 3.5e9, min_speed=speed, max_speed=speed, num_rx_ant=2, rx_corr_mat=between, device="cpu")
    frequencies, paths = 2e7 * ((torch.arange(16) + 0.5) / 16 - 0.5), 100_000

    def count() -> float:
        gains = (cir_to_ofdm_channel(frequencies, *tdl(1000, 3, 1000.0)) for _ in range(paths // 1000))
        rates = ((1 + 3 * gain.abs().square().sum(2).view(-1, 3, 16) / 10**-0.3).log2().mean(2) for gain in gains)
        return sum(int((rate < 2).all(1).sum()) for rate in rates) / paths

    seconds, share = timed(count)
    true = CASES["tdl_c_common"]["unavailability"]
    check("Sionna's TDL", share, (true / paths) ** 0.5, true)
    common, plain = _unavailability("tdl_c_common"), seconds / paths * (1.96 / 0.05) ** 2 / true
    yield Row("Unavailability of tdl_c_common to 5%", common, "s")
    yield Row("Speed over Sionna's TDL and counting (scaled from 100,000 paths)", plain / common, "times", least=50)
    yield Row("Cost of tdl_c_rare over it", _unavailability("tdl_c_rare") / common, "times", most=15)
    ours = FadingModel(link_of("tdl_c_common"), seed=0)
    theirs, own = (timed(functools.partial(model, 1000, 14, 14_000.0), 5)[0] for model in (tdl, ours))
    yield Row("Drawing TDL-C gains, 14 symbols: speed over Sionna's TDL", theirs / own, "times", least=3)


def run() -> Iterator[Row]:
    quick = _window("tilt", 0.05, 5)
    yield Row("window_deep to 5%", quick, "s")
    yield Row("Speed over splitting", _window("splitting", 0.05, 1) / quick, "times", least=200)
    theirs, ours = np.min([(_numpy_window(0.005), _window("tilt", 0.005, 3)) for _ in range(7)], 0)
    yield Row("To 0.5%: speed over the same method in NumPy", theirs / ours, "times", least=2)
    robot = functools.partial(link_reliability, DopplerChannel(25, branches=2), 1e-3, 2e-3)
    rate, margin = (
        timed(functools.partial(robot, **asked), 9)[0] for asked in ({"threshold_db": -32}, {"mtbf": 315576000})
    )
    yield Row("A ten-year margin to 0.025 dB", margin, "s")
    yield Row("Cost over one failure rate to 5%", margin / rate, "times", most=4)
    yield from _sionna()
    few, many = (
        in_process("-c", _MEMORY.format(channel="DopplerChannel(25)", level=-50, paths=n))[1] for n in (10**6, 10**8)
    )
    yield Row("Memory for 1e8 paths over that for 1e6", many / few, "times", most=1.05)
    wide = "Link(DopplerChannel(25, branches=4), 'TDL-C', delay_spread=3e-7, bandwidth=2e7, subbands=64)"
    yield Row(
        "Memory for 4 antennas and 64 subbands",
        in_process("-c", _MEMORY.format(channel=wide, level=0, paths=20_000))[1],
        "GB",
        most=2,
    )
