"""Files that release 0.2.0 wrote open whole, and its stopped jobs go on."""

import json
import shutil

import pytest
from support import ROOT, assert_agrees, assert_close

from torchfade import load_channel, load_result

pytestmark = pytest.mark.usefixtures("blank_figures")

STORED = ROOT / "tests" / "release" / "0.2.0" / "stored"
STOPPED = ("threads=1", "checkpoint_seconds=0", "compile=false")
DOPPLER = ("task=reliability", "channel=doppler", "slot=1ms")
ROBOT = (*DOPPLER, "channel.max_doppler=25", "branches=2", "survival_time=2ms")


@pytest.fixture
def stored(tmp_path):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    return tmp_path


@pytest.mark.parametrize("path", sorted(STORED.rglob("result.json")), ids=lambda path: path.parent.name)
def test_a_result_opens_whole(path):
    result, written = load_result(path), json.loads(path.read_text())
    assert result.record.keys() == written.keys() and len(result.to_frame())
    for name in ("margin_db", "failure_rate", "trusted"):
        assert name not in written or getattr(result, name) == written[name]


def test_a_fitted_channel_loads(cli, stored):
    channel = load_channel(stored / "fit")
    assert_close([channel.k_factor, channel.los_doppler], [4.057, 13.94], 2e-4)
    assert cli("task=reliability", "channel_file=fit/channel.yaml").result["settings"]["channel"]["kind"] == "doppler"


def test_a_margin_runs_again_from_its_result(cli, stored):
    assert abs(cli("--config-name", "margin").result["margin_db"] - 26.72) < 0.005


def test_shards_merge_also_with_a_new_one(cli, stored):
    before = cli("task=merge", "shards_dir=shards").result
    shutil.rmtree(stored / "shards" / "1_shard=1")
    cli(*ROBOT, "threshold_db=-32", "paths=40000", "shards=2", "shard=1", folder="shards/new")
    for merged in (before, cli("task=merge", "shards_dir=shards", folder="again").result):
        assert merged["paths"] == 40_000
        assert_agrees(merged["failure_rate"], merged["std_error"]["failure_rate"], 1.353e-8)


def test_a_sweep_is_summarised(cli, stored):
    assert "shard" in cli("task=summary", "sweep_dir=shards").out


def test_a_stopped_link_goes_on_with_its_subbands(cli, stored):
    band = ("link.profile=TDL-C", "link.delay_spread=100ns", "link.bandwidth=20MHz", "link.spectral_efficiency=2")
    job = (*ROBOT, *band, "link.antenna_correlation=0.9", "threshold_db=-13", "paths=400000", *STOPPED)
    run = cli(*job, folder="stopped_link")
    assert "Going on" in run.err and "32 subbands" in run.out and run.result["paths"] >= 400_000
    assert_agrees(run.result["failure_rate"], run.result["std_error"]["failure_rate"], 3.41e-10, 3e-12)


def test_a_stopped_long_run_goes_on(cli, stored):
    job = (*DOPPLER, "channel.max_doppler=50", "survival_time=40ms", "threshold_db=-16", "paths=600000", *STOPPED)
    run = cli(*job, folder="stopped_long_run")
    assert "Going on" in run.err and run.result["paths"] == 600_000
    assert_agrees(run.result["failure_rate"], run.result["std_error"]["failure_rate"], 1.656e-8, 1e-10)


@pytest.mark.slow
def test_a_stopped_margin_goes_on(cli, stored):
    run = cli(*ROBOT, "mtbf=10yr", "paths=20000000", *STOPPED, folder="stopped_margin")
    assert "Going on" in run.err and run.result["paths"] == 20_000_000
    assert abs(run.result["margin_db"] - 33.60) < 0.01
