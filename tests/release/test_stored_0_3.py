"""Files that release 0.3.0 wrote open whole, and its stopped jobs go on."""

import json
import shutil

import numpy as np
import pytest
import scipy.io
from support import ROOT, assert_agrees, assert_close

from torchfade import Link, MarginTable, link_reliability, load_channel, load_result

pytestmark = pytest.mark.usefixtures("blank_figures")

STORED = ROOT / "tests" / "release" / "0.3.0" / "stored"
ROBOT = ("channel=doppler", "channel.max_doppler=25", "branches=2", "slot=1ms")
STOPPED = ("task=reliability", *ROBOT, "threads=1", "checkpoint_seconds=0", "compile=false")


@pytest.fixture
def stored(tmp_path):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    return tmp_path


def written(name):
    return json.loads((STORED / name / "result.json").read_text())


@pytest.mark.parametrize("name", sorted(path.parent.name for path in STORED.rglob("result.json")))
def test_a_result_opens_whole(name):
    result, record = load_result(STORED / name), written(name)
    assert result.record.keys() == record.keys() and len(result.to_frame())
    for field in ("margin_db", "mean_snr_db", "failure_rate", "packet_error_rate", "partial", "trusted", "shape"):
        if field in record:
            np.testing.assert_array_equal(np.array(getattr(result, field), float), np.array(record[field], float))


def test_a_modems_result_keeps_its_snr_and_curve():
    result = load_result(STORED / "modem")
    assert round(result.mean_snr_db, 2) == 5.95 and result.plot().lines


def test_a_modem_runs_again_from_its_result(cli, stored):
    result = cli("--config-name", "modem").result
    assert result["settings"]["link"].items() >= written("modem")["settings"]["link"].items()
    # To the decibel that the release's README printed: its formula for short packets held for Gaussian symbols only.
    assert round(result["mean_snr_db"]) == 6


def test_a_comparison_keeps_its_rows_and_runs_again(cli, stored):
    then = load_result(stored / "compare")
    assert isinstance(then, MarginTable) and len(then.to_frame()) == 4
    now = cli("task=compare", *ROBOT, "mtbf=10yr", "branches=1,2", "survival_time=0,2ms").result
    assert now["varied"] == written("compare")["varied"]
    assert_agrees(now["margin_db"], now["std_error"], then.margin_db, then.std_error)


def test_a_fitted_link_loads(stored):
    for link in (load_channel(stored / "fit"), load_result(stored / "fit").channel):
        assert isinstance(link, Link) and link.branches == 2
        assert_close(link.bandwidth, 20e6, 1e-12)


@pytest.mark.slow
def test_a_fitted_link_gives_its_margin(cli, stored):
    by_library = link_reliability(load_channel(stored / "fit"), unavailability=1e-6).margin_db
    by_command = cli("task=reliability", "channel_file=fit/channel.yaml", "unavailability=1e-6").result["margin_db"]
    assert abs(by_library - 9.6) < 1 and abs(by_command - 9.6) < 1


def test_failures_are_written_with_the_released_arrays(cli, stored):
    run = cli("--config-name", "failures")
    assert run.result["shape"] == written("failures")["shape"] == [20, 2, 1, 1, 11]
    for name, read in (("failures.npz", np.load), ("failures.mat", scipy.io.loadmat)):
        then, now = read(stored / "failures" / name), read(run.folder / name)
        for key in (key for key in then if not key.startswith("__")):
            assert (now[key].shape, now[key].dtype) == (then[key].shape, then[key].dtype)


@pytest.mark.slow
def test_a_stopped_band_goes_on(cli, stored):
    band = ("link.profile=TDL-C", "link.delay_spread=100ns", "link.bandwidth=5MHz", "link.subbands=8")
    modem = ("link.modulation=16qam", "link.spectral_efficiency=3")
    run = cli(*STOPPED, *band, *modem, "survival_time=1ms", "snr_db=24", "paths=30000", folder="stopped_band")
    assert "Going on" in run.err and run.result["paths"] >= 30_000 and not run.result["partial"]
    # The right value is known to two digits.
    assert_agrees(run.result["failure_rate"], run.result["std_error"]["failure_rate"], 2.1e-5, 3e-7)


@pytest.mark.slow
def test_a_stopped_job_beside_an_interferer_goes_on(cli, stored):
    job = (*STOPPED, "link.interferers_db=[10]", "survival_time=2ms", "snr_db=38", "paths=10000000")
    run = cli(*job, folder="stopped_interferer")
    assert "Going on" in run.err and run.result["paths"] >= 10_000_000 and not run.result["partial"]
    # From importance sampling of four slots in NumPy, with 1.1e7 paths.
    assert_agrees(run.result["failure_rate"], run.result["std_error"]["failure_rate"], 6.265e-6, 1e-8)
