"""Jobs stop when told, and keep what they have. The clock here moves with the work, so nothing is timed."""

import math
import signal
import time

import numpy as np
import pytest
import wideband

import torchfade as tf
from torchfade.channels.origin import Origin
from torchfade.estimators import asking, remarks
from torchfade.support.tracking import time_limited
from torchfade.traces.model.multipath import Fitter

pytestmark = [pytest.mark.usefixtures("blank_figures"), pytest.mark.filterwarnings("ignore::torchfade.FadeWarning")]
CURVE = "link.error_curve=[[-2,0.9],[0,0.5],[2,1e-2],[4,1e-4]]"


class Clock:
    """Stands still, but for `tick` seconds at each look."""

    now, tick = 0.0, 0.0

    def __call__(self):
        self.now += self.tick
        return self.now


@pytest.fixture
def clock(monkeypatch):
    monkeypatch.setattr(time, "monotonic", clock := Clock())
    return clock


def fitted():
    intervals = (("correlation_time", 0.018, 0.022), ("power", 0.9, 1.1))
    return Origin("rayleigh", {"power": 1.0, "correlation_time": 0.02}, (), intervals).channel()


@pytest.mark.parametrize(
    ("ask", "figure"),
    [
        (lambda **limit: tf.link_reliability(fitted(), unavailability=1e-4, **limit), "margin_db"),
        (lambda **limit: tf.link_reliability(fitted(), threshold_db=-20, **limit), "mtbf"),
        (lambda **limit: tf.fade_margin(fitted(), 0.01, 10, 0.002, target=1e-3, **limit), "margin_db"),
    ],
)
def test_an_answer_outlives_a_time_limit_in_the_fits_band(clock, monkeypatch, ask, figure):
    whole, variants = ask(), Origin.variants

    def slow_variants(*arguments):
        clock.now += 1000
        return variants(*arguments)

    monkeypatch.setattr(Origin, "variants", slow_variants)
    answer = ask(time_limit=100)
    assert getattr(answer, figure) == pytest.approx(getattr(whole, figure), rel=1e-3)
    assert remarks.NO_BAND in answer.warnings and remarks.NO_BAND not in whole.warnings


def test_a_links_band_from_fewer_replicates_is_wider(clock, monkeypatch):
    channel = Origin("rayleigh", {"power": 1.0}, (), replicates=({},) * 12).channel()
    monkeypatch.setattr(remarks, "replicates_of", lambda _: [channel] * 12)

    def figure(_):
        clock.now += 1
        return 1.0

    with time_limited(3.5):
        assert remarks.fit_spread(channel, figure, 0.0) == (3.2, 3.2)
    assert remarks.fit_spread(channel, figure, 0.0) == (2.2, 2.2)


@pytest.mark.parametrize("keys", [("task=reliability",), ("steps=10", "durations=[0.002]")])
def test_ctrl_c_after_the_answer_of_an_error_curve_keeps_it(cli, monkeypatch, keys):
    def interrupted(*arguments):
        signal.raise_signal(signal.SIGINT)
        return asking.solve(*arguments)

    monkeypatch.setattr(remarks, "solve", interrupted)
    run = cli(*keys, "channel=doppler", CURVE, "snr_db=10", "paths=2000", status=130)
    assert "could not be found" in run.out and np.all(run.result.get("unavailability") or run.result["probability"])


def test_failures_that_cannot_be_had_are_refused_before_any_is_drawn(monkeypatch):
    monkeypatch.setattr("torchfade.estimators.failure_samples.draw_failures", lambda *_: pytest.fail("It drew."))
    with pytest.raises(ValueError, match="GB .* Lower paths"):
        tf.sample_failures(tf.DopplerChannel(25, branches=64), snr_db=0, paths=10**7, around=1000)
    with pytest.raises(ValueError, match="time_limit=0.01 is too short .* lower paths"):
        tf.sample_failures(tf.DopplerChannel(25), snr_db=30, paths=10**6, time_limit=0.01)


@pytest.mark.parametrize(
    "keys",
    [
        ("task=simulate", "steps=1e5", "paths=1"),
        ("task=simulate", "steps=2", "paths=1e4", "save_as=csv"),
        ("task=fit", "trace.unit=power", "trace.path=long.npy", "trace.sample_rate=1000"),
        ("experiment=paper/histogram_rice", "paths=1e9"),
        ("experiment=paper/table1", "paths=1e9"),
        ("experiment=urllc",),
    ],
)
def test_a_task_ends_within_twice_its_limit_and_two_seconds(cli, clock, tmp_path, keys):
    np.save(tmp_path / "long.npy", np.random.default_rng(0).exponential(size=5000))
    clock.tick = 0.05
    run = cli(*keys, "time_limit=1", status=1)
    assert "time_limit=1 is too short" in run.err and len(run.err.splitlines()) == 1
    assert clock.now < 4 and not any(run.folder.glob("paths.*"))


def test_reading_stops_at_the_limit(cli, clock, tmp_path):
    np.save(tmp_path / "trace.npy", np.random.default_rng(0).exponential(size=5000))
    keys = ("task=inspect", "trace.unit=power", "trace.path=trace.npy", "trace.sample_rate=1000", "time_limit=1")
    assert not cli(*keys).err
    clock.tick = 3
    assert "too short for task=inspect" in cli(*keys, status=1).err


def test_a_studys_curves_share_its_time(cli, clock, monkeypatch):
    def greedy(channel, **arguments):
        ccdf = tf.fade_ccdf(channel, **{**arguments, "paths": 200})
        shares.append(asking.seconds_left())
        clock.now += shares[-1]
        return ccdf

    shares = []
    monkeypatch.setattr("torchfade.app.studies.common.fade_ccdf", greedy)
    cli("experiment=paper/table1", "durations=[2.5]", "time_limit=300")
    assert shares == pytest.approx([100] * 3)


def test_a_links_fit_is_cut_short_with_a_warning(clock, monkeypatch):
    solve = Fitter.solve

    def slow_solve(*arguments, taps=True, **keywords):
        clock.now += taps
        return solve(*arguments, taps=taps, **keywords)

    monkeypatch.setattr(Fitter, "solve", slow_solve)
    gains = wideband.recording(101, errors=False, coherence_times=300)[1][:, :1, ::4]
    keys = {"axes": "time,antenna,subcarrier", "bandwidth": wideband.BANDWIDTH, "extrapolate": False}
    found = tf.fit(gains, wideband.RATE, time_limit=8, **keys)
    assert clock.now <= 13 and 3 <= len(found.channel.origin.replicates) < 12
    assert any("time_limit ended the search" in line for line in found.warnings)
    assert math.isclose(found.arguments["max_doppler"], wideband.DOPPLER, rel_tol=0.15)
