"""Time limits, tables of margins, failures, fitted channels, and use from several threads."""

import math
import pickle
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from support import assert_agrees, assert_close, assert_mean

import torchfade as tf

ROBOT = tf.DopplerChannel(25, branches=2)


def test_a_margin_stops_at_the_width_that_was_asked():
    for width in (0.3, 0.01):
        answer = tf.link_reliability(ROBOT, 1e-3, 2e-3, mtbf="10yr", margin_error_db=width)
        assert 1.96 * answer.std_error["margin_db"] <= width
        assert_agrees(answer.margin_db, answer.std_error["margin_db"], 33.598, 0.002)
    assert answer.paths > 30_000


def test_a_steep_curve_takes_few_paths_and_gives_the_exact_margin():
    many = tf.DopplerChannel(1e6, spectrum="gaussian", branches=32)
    answer = tf.link_reliability(many, 1e-3, 0.02, unavailability=1e-12)
    exact = tf.link_reliability(tf.rayleigh(branches=32), unavailability=1e-12 ** (1 / 21))
    assert answer.paths < 5000
    assert_agrees(answer.margin_db, answer.std_error["margin_db"], exact.margin_db)


def test_a_time_limit_gives_the_best_so_far_or_says_how_long_is_needed():
    states = []
    answer = tf.link_reliability(ROBOT, 1e-3, 2e-3, mtbf="10yr", paths=1e12, time_limit="1.5s", progress=states.append)
    assert answer.partial and any("time_limit" in note for note in answer.notes) and states[-1].margin
    assert_agrees(answer.margin_db, answer.std_error["margin_db"], 33.598, 0.002)
    with pytest.raises(ValueError, match="too short for any estimate. Allow about"):
        tf.fade_ccdf(ROBOT, durations=[0.02], time_limit=1e-6)


def test_a_table_holds_each_combinations_margin(tmp_path):
    vary = {"branches": [1, 2], "survival_time": ["2ms", -1]}
    with pytest.warns(tf.FadeWarning, match="survival_time=-1"):
        table = tf.compare_margins(tf.Link(tf.DopplerChannel(25), spectral_efficiency=2), vary)
    assert_agrees(table.margin_db[::2], table.std_error[::2], [58.21, 33.598], 0.003)
    assert math.isnan(table.margin_db[1]) and table.varied["survival_time"] == [0.002, -1] * 2
    assert tf.load_result(table.save(tmp_path)).margin_db[0] == table.margin_db[0] and table.plot().lines
    with pytest.raises(ValueError, match="Did you mean max_doppler"):
        tf.compare_margins(ROBOT, {"max_dopler": [1]})


@pytest.mark.slow
def test_failures_have_the_law_of_plain_paths_that_fail(tmp_path):
    link = tf.Link(tf.DopplerChannel(60, 1, branches=2), "EPA", bandwidth=4e6, antenna_correlation=0.7, shadowing_db=2)
    found = tf.sample_failures(link, 1e-3, 1e-3, snr_db=2, paths=3000, around=2)
    taps, delays = found
    frequencies = 4e6 * ((torch.arange(link.subbands) + 0.5) / link.subbands - 0.5)
    gains = (-2j * math.pi * frequencies[:, None] * delays).exp() @ taps[:, :, 0]

    def lost(gains):
        return (1 + 10**0.2 * gains.abs().square().sum(1)).log2().mean(1) < 1

    assert lost(gains)[:, 2:4].all() and not lost(gains)[:, 1].any()
    plain = tf.simulate_gain(link, slot=1e-3, steps=6, paths=30_000)
    plain = plain[lost(plain)[:, 2:4].all(1) & ~lost(plain)[:, 1]].abs().square().mean((1, 2))
    ours = gains.abs().square().mean((1, 2))
    assert_agrees(ours.mean(0), ours.std(0) * (1.2 / 3000) ** 0.5, plain.mean(0), plain.std(0) / len(plain) ** 0.5)
    few = tf.sample_failures(tf.Link(ROBOT, interferers_db=[10]), snr_db=40, paths=20)
    assert torch.equal(tf.load_result(few.save(tmp_path)).interferers, few.interferers) and few.plot().lines


def test_a_failure_beside_an_interferer_has_a_weak_signal_and_a_strong_interferer():
    """Deep in the tail of one antenna, the interferer's power has the density (1 + 10 g) exp(-g) / 11."""
    white = tf.DopplerChannel(1e6, spectrum="gaussian")
    found = tf.sample_failures(tf.Link(white, interferers_db=[10]), snr_db=90, paths=2000, around=1)
    assert_mean(found.interferers[:, 0, 0, 0, 1].abs().square() / 10, 21 / 11)


def test_a_level_in_dbm_is_absolute_and_a_likely_one_without_its_unit_warns():
    channel = tf.rayleigh(power="-60dBm")
    for level in ("-85dBm", "-115dBW"):
        assert_close(tf.link_reliability(channel, threshold_db=level).margin_db, 25.0, 1e-9)
    with pytest.warns(tf.FadeWarning, match="write -85dBm"):
        tf.link_reliability(channel, threshold_db=-85)


@pytest.mark.slow
def test_a_fit_hands_its_verdict_and_its_uncertainty_on(cli, tmp_path):
    power = tf.simulate(tf.rayleigh(1e-6), slot=1e-3, steps=1500, paths=1)[0]
    np.savetxt(tmp_path / "short.csv", 10 * power.log10(), header="level_dBm", comments="")
    fitted = cli(
        "task=fit",
        "trace.path=short.csv",
        "trace.sample_rate=1000",
        "threshold_db=-70dBm",
        "trace.motion=ou",
        "durations=[0.01]",
        folder="fit",
    )
    assert not fitted.result["trusted"]
    run = cli("task=reliability", "channel_file=fit/channel.yaml", "survival_time=2ms", "mtbf=10yr")
    assert (
        "DO NOT TRUST" in run.err
        and "The fit leaves the margin" in run.out
        and run.result["std_error"]["margin_db"] > 0.1
    )
    with pytest.warns(tf.FadeWarning, match="DO NOT TRUST"):
        answer = tf.link_reliability(channel := tf.load_channel(tmp_path / "fit"), threshold_db="-85dBm")
    assert_close(answer.margin_db, 85 + 10 * channel.power.log10(), 1e-9)


def test_single_fades_beside_a_strong_line_of_sight():
    with pytest.warns(tf.FadeWarning, match="Under 10 fades"):
        lengths = tf.fade_lengths(tf.DopplerChannel(25, 500), 1e-3, [0, 0.02], threshold_db=-20, paths=20_000)
    assert_close(lengths.probability[0], 1.0, 1e-12)


def test_a_window_that_surely_fails_is_no_less_sure_for_a_shorter_fade():
    ccdf = tf.fade_ccdf(tf.DopplerChannel(389), "1h", slot="1ms", durations=[0, "3ms"], statistic="longest", paths=8000)
    assert ccdf.lower[0] >= ccdf.lower[1] - 1e-6 > 0.999


def test_a_channel_from_a_table_pickles_and_a_warning_points_at_its_caller():
    channel = tf.DopplerChannel(autocorrelation=np.exp(-np.arange(100) / 20), lag_step=1e-3)
    assert torch.equal(tf.simulate(pickle.loads(pickle.dumps(channel)), paths=2), tf.simulate(channel, paths=2))
    with pytest.warns(tf.FadeWarning) as caught:
        tf.fade_ccdf(tf.rayleigh(), durations=[0.09], method="mc", paths=100)
    assert caught[0].filename == __file__


def test_jobs_on_several_threads_leave_the_process_as_it_was(tmp_path):
    np.savetxt(path := tmp_path / "trace.csv", np.random.default_rng(0).exponential(size=500), header="power")

    def job(seed):
        tf.read_trace(path, 1000)
        return tf.link_reliability(ROBOT, threshold_db=-20, seed=seed, progress=lambda _: fresh_thread()).failure_rate

    def fresh_thread():
        (thread := threading.Thread(target=lambda: seen.add(torch.get_num_threads()))).start()
        thread.join()

    seen, before = set(), torch.get_num_threads()
    torch.set_num_threads(3)
    torch.backends.fp32_precision = "tf32"
    try:
        alone, filters = job(0), list(warnings.filters)
        with ThreadPoolExecutor(4) as pool:
            assert list(pool.map(job, [0] * 8)) == [alone] * 8
        assert seen == {3} and warnings.filters == filters and torch.backends.cuda.matmul.fp32_precision == "tf32"
    finally:
        torch.backends.fp32_precision = "none"
        torch.set_num_threads(before)
    assert torch.backends.cuda.matmul.fp32_precision == "none"
