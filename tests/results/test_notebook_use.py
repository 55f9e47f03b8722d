"""The library as a notebook uses it."""

import json
import math
import sys

import matplotlib
import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ROOT

import torchfade as tf
from torchfade.problem import check_durations, pose
from torchfade.results import plain

matplotlib.use("agg")
STORED = ROOT / "tests" / "release" / "0.1.0" / "stored"


def recording():
    return tf.simulate(tf.rice(), 20, 10_000, 1)[0]


RESULTS = {
    "ccdf": lambda: tf.fade_ccdf(tf.rice(), 0.01, 10, [0.002, 0.004], method="is", paths=5000),
    "margin": lambda: tf.fade_margin(tf.rayleigh(), 0.01, 10),
    "reliability": lambda: tf.link_reliability(tf.DopplerChannel(), "1ms", "2ms", mtbf="1yr"),
    "constant": lambda: tf.link_reliability(tf.DopplerChannel(0)),
    "statistics": lambda: tf.fade_statistics(tf.DopplerChannel(0)),
    "lengths": lambda: tf.fade_lengths(tf.rayleigh(), 1e-3, [0, 0.002], paths=2000),
    "value": lambda: tf.value_function(tf.rayleigh(), 0.004, 4),
    "measurement": lambda: tf.measure(recording(), "0.5kHz"),
    "trace": lambda: tf.read_trace(recording(), 500),
}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.mark.parametrize("name", RESULTS)
def test_every_result_is_a_table_a_plot_and_a_file(name, tmp_path):
    result = RESULTS[name]()
    frame, axes = result.to_frame(), result.plot()
    assert len(frame) and axes.has_data() and result.plot(axes) is axes
    assert len(repr(result).splitlines()) < 22 and f"<th>{frame.columns[1]}</th>" in result._repr_html_()
    loaded = tf.load_result(result.save(tmp_path / "saved.json"))
    assert type(loaded) is type(result) and json.dumps(plain(loaded.to_record())) == json.dumps(
        plain(result.to_record())
    )


def test_a_saved_fit_gives_its_channel_and_users_text_stays_text(tmp_path):
    fitted = tf.fit(pd.Series(recording(), name="<script>$x$ power"), 500, window=0.02)
    assert "&lt;script&gt;<span>$</span>x" in fitted._repr_html_() and "<script>" not in fitted._repr_html_()
    loaded = tf.load_result(fitted.save(tmp_path))
    assert (
        repr(loaded.channel) == repr(fitted.channel)
        and loaded.trusted
        and loaded.plot().has_data()
        and fitted.plot().has_data()
    )


def test_the_releases_results_and_channel_open():
    shard, fitted = tf.load_result(STORED / "shards" / "0_shard=0"), tf.load_result(STORED / "fit" / "result.json")
    assert shard.probability.tolist() == shard.record["probability"] and shard.partial and shard.tallies[0].units == 40
    assert math.isclose(fitted.channel.k_factor, 3.641, rel_tol=1e-4) and len(fitted.to_frame())
    assert repr(tf.load_channel(STORED / "fit" / "channel.yaml")) == repr(fitted.channel)


@pytest.mark.parametrize(
    "job", [("task=margin", "window=0.01", "steps=10"), ("task=reliability",), ("task=simulate", "paths=2")]
)
def test_a_run_folder_opens(cli, job):
    run = cli(*job)
    loaded = tf.load_result(run.folder)
    assert (
        loaded.record == run.result
        and getattr(loaded, "margin_db", None) == run.result.get("margin_db")
        and repr(loaded)
    )


@settings(max_examples=200)
@given(
    st.floats(1e-6, 10), st.integers(0, 100_000), st.sampled_from(["array", "scalar", "list", "product"]), st.booleans()
)
def test_a_time_in_float32_is_its_whole_number_of_slots(slot, count, form, coarse_slot):
    given = {
        "array": torch.tensor([count * slot]),
        "scalar": np.float32(count * slot),
        "list": [np.float32(count * slot)],
        "product": torch.tensor([float(count)]) * slot,
    }[form]
    channel = tf.rayleigh(correlation_time=slot)
    problem = pose(channel, None, 200_000, slot=np.float32(slot) if coarse_slot else slot, device="cpu")
    assert problem.limit_of(check_durations(given)[0]) == count
    assert problem.limit_of(check_durations(np.float32((count + 0.5) * slot))[0]) == count


def test_float32_gives_the_same_margin_and_survival_time():
    assert round(tf.fade_margin(tf.rayleigh(), duration=np.float32(0.005), statistic="longest").margin_db, 2) == 26.72
    answer = tf.link_reliability(tf.rayleigh(), torch.tensor(0.001), torch.tensor([0.005]), threshold_db=-10)
    assert round(answer.survival_time / answer.slot) == 5 and not answer.notes


def test_strings_lists_arrays_and_tensors_serve_as_numbers():
    def run(channel, *event, **more):
        return tf.fade_ccdf(channel, *event, **more).probability.tolist()

    expected = run(tf.rice(10), 0.01, 10, [0.004, 0.002], threshold_db=-12)
    assert run(tf.rice("10dB", correlation_time="20ms"), "10ms", 10, ["4ms", 0.002], threshold_db="-12dB") == expected
    assert (
        run(
            tf.rice(np.int64(10)),
            np.array([0.01]),
            torch.tensor(10),
            np.array([0.002, 0.004])[::-1],
            threshold_db=np.float16(-12),
            resample=np.True_,
        )
        == expected
    )
    assert run(tf.rice(10), 0.01, 10, pd.Series([0.004, 0.002], index=[5, 3]), threshold_db=-12) == expected


@pytest.mark.parametrize("terminal", [False, True])
def test_a_long_call_shows_a_bar_in_a_terminal_and_none_in_a_pipe(monkeypatch, capsys, terminal):
    monkeypatch.setattr("torchfade.support.tracking.DELAY", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    RESULTS["ccdf"]()
    assert ("sampling" in (shown := capsys.readouterr().err)) == bool(shown) == terminal


def test_the_example_notebook_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cells, names = json.loads((ROOT / "examples" / "recording_to_margin.ipynb").read_text())["cells"], {}
    exec("\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"), names)
    # The recording is made from the reference's channel, whose margin is 58.21 dB.
    assert names["fitted"].trusted and abs(names["answer"].margin_db - 58.21) < 1
