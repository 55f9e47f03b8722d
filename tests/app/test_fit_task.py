import re
import shlex

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torchfade import fade_margin, fit, rayleigh, rice, simulate
from torchfade.app.keys.channel_keys import RayleighConfig, RiceConfig
from torchfade.app.keys.fitted_channel import read_channel

STORED = "format: 1\nchannel:\n  kind: rice\n  k_factor: 3.5\n  power: 1e-9\n  correlation_time: 0.02\n"
SMALL = ("window=0.02", "steps=10")


def save_trace(path, channel, name="rssi_dbm"):
    decibels = 10 * simulate(channel, 20, 10_000, 1)[0].log10().numpy()
    np.savetxt(path, np.column_stack([np.arange(10_000) / 500, decibels]), "%.3f", ",", header=f"time_s,{name}")


def test_a_fit_prints_the_argument_that_the_next_command_loads(cli, tmp_path):
    save_trace(tmp_path / "drive.csv", rice(2, 1e-7))
    run = cli("task=fit", "trace.path=drive.csv", *SMALL, folder="'my fit'")
    folder = tmp_path / "my fit"
    assert "Took column 'rssi_dbm' as power in dB" in run.out and "no sign of trouble" in run.out
    assert {"fit.png", "forecast.csv", "measured_ccdf.csv", "fade_lengths.csv"} <= {p.name for p in folder.iterdir()}
    (argument,) = shlex.split(re.search("To use this channel, add (.*)", run.out)[1])
    margin = cli("task=margin", argument, *SMALL, folder="margin").result
    assert cli(*shlex.split(re.search("(?m)^torchfade (.*)", run.out)[1]), folder="decade").result["margin_db"] > 40
    channel = fit(tmp_path / "drive.csv", extrapolate=False).channel
    assert margin["settings"]["channel"]["kind"] == "rice"
    assert margin["margin_db"] == pytest.approx(fade_margin(channel, 0.02, 10).margin_db)


@pytest.mark.parametrize("name", ["=1+1", "${oc.env:SECRET}", r"$\broken$ <b>"])
def test_text_from_a_file_stays_text(cli, tmp_path, monkeypatch, name):
    monkeypatch.setenv("SECRET", "hunter2")
    save_trace(tmp_path / "$x^$.csv", rayleigh(1e-7), name)
    run = cli("task=fit", "trace.path='$x^$.csv'", *SMALL)
    assert repr(name) in run.out and repr(name) in run.result["trace"]["notes"][0]
    text = EventAccumulator(str(run.folder)).Reload().Tensors("result/text_summary")[0].tensor_proto.string_val[0]
    assert repr(name) in text.decode() and all(line.startswith(b"    ") for line in text.splitlines())
    assert not any(b"hunter2" in path.read_bytes() for path in run.folder.iterdir())


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("indent", ["  ", "\t"])
def test_a_channel_file_of_format_1_opens(tmp_path, encoding, indent):
    text = f"# Zürich\n{STORED}".replace("  power", indent + "power")
    (tmp_path / "channel.yaml").write_text(text, encoding, newline="\r\n")
    stored = read_channel(str(tmp_path / "channel.yaml"), RayleighConfig(branches=2), set())
    assert stored == RiceConfig(branches=2, k_factor=3.5, power=1e-9, correlation_time=0.02)


def test_a_key_on_the_command_line_changes_a_stored_channel(cli, tmp_path):
    (tmp_path / "channel.yaml").write_text(STORED)
    run = cli("channel_file=channel.yaml", "channel.correlation_time=0.5", "method=mc", "paths=100", *SMALL)
    assert [run.result["settings"]["channel"][key] for key in ("k_factor", "correlation_time")] == [3.5, 0.5]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "lacks the keys"),
        (STORED.partition("  correlation_time")[0], "where a rice channel has"),
        (STORED.replace("format: 1", "format: 4"), "newer torchfade"),
        (STORED.replace("format: 1", "format: 3"), "lost part of what it says of the fit"),
        (STORED.replace("3.5", "${oc.env:HOME}"), "k_factor that is not a number"),
        (STORED.replace("power:", "power: a:"), "line 5"),
    ],
)
def test_a_bad_channel_file_gets_one_line(cli, tmp_path, content, message):
    (tmp_path / "channel.yaml").write_text(content)
    run = cli("channel_file=channel.yaml", status=1)
    assert run.err.count("\n") == 1 and message in run.err


@pytest.mark.parametrize(
    ("arguments", "message"), [((), "trace.path is not set"), (("trace.path=no.csv",), "not a file")]
)
def test_a_missing_trace_gets_one_line(cli, arguments, message):
    run = cli("task=fit", *arguments, status=1)
    assert run.err.count("\n") == 1 and message in run.err
