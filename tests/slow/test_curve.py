"""A link's curve and the averages over it, against closed forms."""

import math

import numpy as np
import pytest
import torch
from far_mixes import FLOOR
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats
from support import assert_agrees, assert_close, assert_mean

from torchfade import (
    Batch,
    DopplerChannel,
    Duplicated,
    FadeWarning,
    Link,
    fade_ccdf,
    fade_lengths,
    link_reliability,
    load_result,
    rayleigh,
    reliability_curve,
    sample_failures,
)

NORMALS = np.linspace(-10, 20, 6001)
SHARES = 0.005 * stats.norm.pdf(NORMALS)


def white(antennas, k_factor=0):
    return DopplerChannel(1e5, k_factor, spectrum="gaussian", branches=antennas)


def outage(snr_db, antennas, k_factor=0):
    level = 10 ** (-np.asarray(snr_db, dtype=float) / 10)
    if not k_factor:
        return special.gammainc(antennas, level)
    return stats.ncx2.cdf((2 * (1 + k_factor) * level).clip(max=1e5), 2 * antennas, 2 * antennas * k_factor)


def exact(snr_db, antennas, slots, shadowing_db=0.0, k_factor=0):
    """Return the unavailability and the failure rate of independent slots of 1 ms."""
    one = outage(np.asarray(snr_db)[..., None] - shadowing_db * NORMALS, antennas, k_factor)
    return one**slots @ SHARES, 1e3 * (one**slots * (1 - one)) @ SHARES


def assert_figures(answer, figures):
    assert_agrees(answer.unavailability, answer.std_error["unavailability"], figures[0])
    assert_agrees(answer.failure_rate, answer.std_error["failure_rate"], figures[1])


@settings(max_examples=15)
@given(st.sampled_from([1, 2, 8, 32]), st.integers(1, 3), st.floats(0.05, 12), st.floats(-3, 30), st.integers(0, 99))
def test_shadowing_is_an_integral_over_places(antennas, slots, shadowing_db, snr_db, seed):
    snr_db -= 10 * math.log10(antennas)
    snr_db = min(snr_db, 100 / antennas / slots + 5 * shadowing_db - 10 * math.log10(antennas))
    link = Link(white(antennas), shadowing_db=shadowing_db)
    answer = link_reliability(link, 1e-3, (slots - 1) * 1e-3, snr_db=snr_db, seed=seed)
    assert_figures(answer, exact(snr_db, antennas, slots, shadowing_db))


@pytest.mark.parametrize("snr_db", [15, 19, 26])
def test_a_line_of_sight_fails_in_a_deep_shadow_or_in_a_deep_fade(snr_db):
    answer = link_reliability(Link(white(1, 30), shadowing_db=2), snr_db=snr_db)
    assert_figures(answer, exact(snr_db, 1, 1, 2, 30))


@pytest.mark.parametrize(("k_factor", "shadowing_db", "snr_db"), [(700, 3, 20), (1000, 2, 13), (1e4, 8, 40)])
def test_a_curve_that_is_nearly_a_step(k_factor, shadowing_db, snr_db):
    answer = link_reliability(Link(white(1, k_factor), shadowing_db=shadowing_db), snr_db=snr_db)
    assert_figures(answer, exact(snr_db, 1, 1, shadowing_db, k_factor))


@pytest.mark.filterwarnings("ignore:.*beyond the last point of error_curve")
def test_a_floor_lies_under_the_shadowing():
    link = Link(rayleigh(branches=4), error_curve=FLOOR)
    places = np.arange(-3, 9, 0.25)
    each = [link_reliability(link, 1e-3, 2e-3, snr_db=27 - 4 * place).unavailability for place in places]
    answer = link_reliability(link.changed(shadowing_db=4), 1e-3, 2e-3, snr_db=27)
    assert_agrees(answer.unavailability, answer.std_error["unavailability"], 0.25 * stats.norm.pdf(places) @ each)


def test_duplicated_links_have_shadows_of_their_own():
    links = Duplicated([Link(white(2), shadowing_db=6), Link(white(1), shadowing_db=3)])
    answer = link_reliability(links, snr_db=40)
    assert_agrees(
        answer.unavailability, answer.std_error["unavailability"], exact(40, 2, 1, 6)[0] * exact(40, 1, 1, 3)[0]
    )


def test_an_average_is_sharded_stopped_and_has_a_gradient():
    def run(batch=None, **more):
        return link_reliability(Link(white(4), shadowing_db=6), paths=40_000, batch=batch, **{"snr_db": 30, **more})

    whole, shards = run(), [run(Batch(shard, 2)).tallies for shard in range(2)]
    merged = run(
        Batch(resume=[first + second for first, second in zip(*shards, strict=True)], should_stop=lambda: True)
    )
    assert not merged.partial
    assert_close(merged.failure_rate, whole.failure_rate, 1e-9)
    states = []
    stopped = run(Batch(should_stop=lambda: len(states) > 2), progress=states.append)
    assert stopped.partial and stopped.paths < whole.paths
    assert_close(run(Batch(resume=stopped.tallies)).failure_rate, whole.failure_rate, 1e-9)
    snr_db = torch.tensor(30.0, dtype=torch.float64, requires_grad=True)
    run(snr_db=snr_db).unavailability.log().backward()
    assert_close(snr_db.grad, math.log(exact(30.1, 4, 1, 6)[0] / exact(29.9, 4, 1, 6)[0]) / 0.2, 0.02)


def test_failures_and_their_lengths_lie_in_deep_shadows():
    link = Link(white(2), shadowing_db=6)
    one = outage(25 - 6 * NORMALS, 2)
    onsets = one * (1 - one) * SHARES
    lengths = fade_lengths(link, 1e-3, [1e-3, 6e-3], snr_db=25)
    assert_agrees(lengths.probability, lengths.std_error, [onsets @ one**slots / onsets.sum() for slots in (1, 6)])
    # Slots far from the failure have the usual power of their place.
    power_db = sample_failures(link, snr_db=25, paths=2000).signal_db[:, -1]
    usual_db = 10 * (special.digamma(2) - math.log(2)) / math.log(10)
    assert_mean(power_db, usual_db - 6 * onsets @ NORMALS / onsets.sum())


def test_the_curve_reads_any_snr_and_any_shadowing(tmp_path):
    curve = load_result(reliability_curve(white(2), 1e-3, 1e-3, down_to=1e-20).save(tmp_path))
    assert curve.unavailability[0] > 0.7 and curve.unavailability[-1] <= 1e-20
    for shadowing_db, snrs in ((0, np.linspace(-3, 45, 49)), (5, np.linspace(0, 40, 5))):
        found, (down, rate) = curve.at(snrs, shadowing_db), exact(snrs, 2, 2, shadowing_db)
        assert_agrees(found.unavailability, found.unavailability_std_error, down)
        assert_agrees(found.failure_rate, found.failure_rate_std_error, rate)
        assert (found.unavailability_std_error < 0.08 * found.unavailability).all()
    assert curve.at(torch.full((100, 100), 20.0)).mtbf.shape == (100, 100)
    with pytest.warns(FadeWarning, match="beyond the curve"):
        curve.at(90)
    assert curve.plot().get_ylabel() == "unavailability"


@pytest.mark.parametrize(
    "link",
    [
        Link(rayleigh(branches=2), error_curve=FLOOR),
        Link(DopplerChannel(25, branches=2), shadowing_db=4),
        Duplicated([DopplerChannel(25), rayleigh()], offsets_db=[0, -3]),
    ],
    ids=["a floor", "shadowing", "duplicated"],
)
@pytest.mark.filterwarnings("ignore:.*beyond the last point of error_curve")
def test_the_curve_of_any_link_is_its_reliability(link):
    found = reliability_curve(link, 1e-3, 2e-3, down_to=1e-12).at([9.0, 23.0])
    for index, snr_db in enumerate([9.0, 23.0]):
        own = link_reliability(link, 1e-3, 2e-3, snr_db=snr_db)
        assert_agrees(
            found.failure_rate[index],
            found.failure_rate_std_error[index],
            own.failure_rate,
            own.std_error["failure_rate"],
        )


def test_a_curve_never_falls_under_its_floor():
    found = reliability_curve(Link(rayleigh(branches=4), error_curve=FLOOR), 1e-3, 1e-3).at([20, 100])
    assert_close(torch.stack([found.unavailability, found.failure_rate]), [[1e-6] * 2, [1e-3] * 2], 0.1)
    assert (found.unavailability > 0.999e-6).all()


def test_a_stopped_window_keeps_its_first_durations():
    def run(batch=None, **more):
        asked = {"statistic": "longest", "threshold_db": -15, "paths": 40_000, "batch": batch, **more}
        return fade_ccdf(Link(DopplerChannel(50, branches=2), shadowing_db=6), 0.02, 20, [1e-3, 3e-3], **asked)

    states = []
    stopped = run(Batch(should_stop=lambda: len(states) > 1), progress=states.append)
    assert stopped.partial and stopped.tallies and stopped.probability[0] > 0
    assert_close(run(Batch(resume=stopped.tallies)).probability, run().probability, 1e-9)


def test_a_curve_refuses_what_has_none():
    with pytest.raises(ValueError, match="never changes"):
        reliability_curve(DopplerChannel(0))
    with pytest.raises(ValueError, match="down_to"):
        reliability_curve(rayleigh(), down_to=0.5)
