"""Modems, duplicated links, tables, failures and stopping, on the command line."""

import signal

import numpy as np
import pytest
import scipy.io
from support import assert_agrees, assert_close

pytestmark = pytest.mark.usefixtures("blank_figures")

ROBOT = ("channel=doppler", "channel.max_doppler=25", "survival_time=2ms")


def test_the_manuals_words_are_keys(cli):
    result = cli("task=reliability", "antennas=2", "margin_db=30").result
    assert result["margin_db"] == 30 and result["settings"]["channel"]["branches"] == 2


def test_a_modem_from_a_file_leads_with_the_snr_and_runs_again_from_its_result(cli, tmp_path):
    (tmp_path / "modem.csv").write_text("SNR (dB),BLER\n0,0.9\n2,0.1\n5,1e-6\n")
    repeats = ("link.transmissions=2", "link.transmission_interval=0.5ms")
    run = cli("task=reliability", *ROBOT, "mtbf=1yr", "link.error_curve=modem.csv", *repeats)
    assert run.out.splitlines()[1].startswith("At a mean SNR of") and "need the copy at 500 µs" in run.out
    assert 0 < run.result["packet_error_rate"] < run.result["copy_shares"][0]
    (tmp_path / "modem.csv").unlink()
    assert cli("--config-name", "run", folder="again").result["mean_snr_db"] == run.result["mean_snr_db"]


def test_duplicated_links_come_from_a_file(cli, tmp_path):
    (tmp_path / "two.yaml").write_text(
        "links:\n- channel: rayleigh\n- {channel: {kind: rayleigh}, branches: 2, offset_db: -3}\n"
    )
    run = cli("task=reliability", "links_file=two.yaml", "snr_db=20")
    one, two = 1 - np.exp(-0.01), 1 - np.exp(-(10**-1.7)) * (1 + 10**-1.7)
    assert_close(run.result["unavailability"], one * two, 1e-6)
    assert (
        "independently" in run.out and cli("--config-name", "run", folder="again").result["mtbf"] == run.result["mtbf"]
    )
    assert "beside duplicated" in cli("links_file=two.yaml", "branches=2", status=1).err


def test_one_command_compares_lists(cli):
    run = cli("task=compare", *ROBOT, "branches=1,2", "channel.k_factor=0,3dB")
    assert_agrees(run.result["margin_db"][::2], run.result["std_error"][::2], [58.21, 33.598], 0.003)
    assert (run.folder / "compare.png").exists() and len((run.folder / "compare.csv").read_text().splitlines()) == 5


def test_failures_are_saved_for_numpy_and_matlab(cli):
    run = cli("task=failures", *ROBOT, "snr_db=40", "paths=50", "link.profile=EPA")
    gains = np.load(run.folder / "failures.npz")["gains"]
    assert np.array_equal(gains, scipy.io.loadmat(run.folder / "failures.mat")["gains"])
    assert (abs(gains.sum(3)[..., 4:7]) ** 2 < 1.0001e-4).all()


def test_simulate_marks_the_lost_packets(cli):
    run = cli("task=simulate", "snr_db=5", "paths=20")
    assert np.array_equal(np.load(run.folder / "lost.npy"), abs(np.load(run.folder / "paths.npy")) ** 2 < 10**-0.5)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_margin_that_is_stopped_in_its_pilot_prints_what_it_has(cli, monkeypatch, number):
    monkeypatch.setattr("torchfade.app.run.board.Board.running", lambda *_: signal.raise_signal(number))
    run = cli("task=reliability", *ROBOT, "branches=2", "mtbf=10yr", "paths=1e8", status=128 + number)
    assert "PARTIAL" in run.out and run.result["stopped"]
    assert_agrees(run.result["margin_db"], run.result["std_error"]["margin_db"], 33.598)


def test_a_time_limit_keeps_a_checkpoint(cli):
    job = ("task=reliability", *ROBOT, "threshold_db=-30", "paths=1e11", "time_limit=1s")
    first, second = cli(*job).result, cli(*job)
    assert first["partial"] and "Going on" in second.err and second.result["paths"] > first["paths"] > 0


def test_a_likely_sensitivity_gets_a_warning(cli):
    assert "write -85dBm" in cli("task=reliability", "threshold_db=-85").err
    assert_close(cli("task=reliability", "threshold_db=-85dBm", "channel.power=-60dBm").result["margin_db"], 25.0, 1e-9)
