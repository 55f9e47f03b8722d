"""Files that release 0.1.0 wrote open whole, and its stopped jobs go on."""

import json
import shutil

import pytest
from support import ROOT, assert_agrees, assert_close

from torchfade import DopplerChannel, fade_ccdf, rayleigh, rice

pytestmark = pytest.mark.usefixtures("blank_figures")

STORED = ROOT / "tests" / "release" / "0.1.0" / "stored"
STOPPED = ("checkpoint_seconds=0", "compile=false")


@pytest.fixture
def stored(tmp_path):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    return tmp_path


def test_a_fitted_channel_loads(cli, stored):
    run = cli("channel_file=fit/channel.yaml", "method=quadrature", "durations=[0.01]")
    channel = rice(3.64103151935385, 9.909166692600204e-07, 0.021214860599988117)
    assert_close(run.result["probability"], fade_ccdf(channel, durations=[0.01]).probability, 1e-12)


def test_shards_merge(cli, stored):
    merged = cli("task=merge", "shards_dir=shards").result
    assert merged["paths"] == [40_000, 40_000] and merged["method"] == "is"
    exact = fade_ccdf(rayleigh(), durations=[0.03, 0.06], method="quadrature")
    assert_agrees(merged["probability"], merged["std_error"], exact.probability)


def test_a_released_shard_merges_with_a_new_one(cli, stored):
    before = cli("task=merge", "shards_dir=shards").result
    shutil.rmtree(stored / "shards" / "1_shard=1")
    cli(
        "method=is", "paths=40000", "durations=[0.03,0.06]", "shards=2", "shard=1", "compile=false", folder="shards/new"
    )
    after = cli("task=merge", "shards_dir=shards", folder="again").result
    assert after["paths"] == before["paths"]
    assert_agrees(after["probability"], after["std_error"], before["probability"])


def test_a_stopped_job_of_importance_sampling_goes_on(cli, stored):
    run = cli("paths=600000", "durations=[0.06]", *STOPPED, folder="stopped_is")
    assert "Going on" in run.err and run.result["paths"] == [600_000] and run.result["method"] == "is"
    exact = fade_ccdf(rayleigh(), durations=[0.06], method="quadrature")
    assert_agrees(run.result["probability"], run.result["std_error"], exact.probability)


def test_a_stopped_auto_job_goes_on_under_the_method_that_the_release_chose(cli, stored):
    assert json.loads((stored / "stopped_doppler" / "checkpoint.json").read_text())["settings"]["method"] == "auto"
    job = ("channel=doppler", "statistic=longest", "paths=120000", "durations=[0.03]", *STOPPED)
    run = cli(*job, folder="stopped_doppler")
    assert "Going on" in run.err and run.result["paths"] == [120_000] and run.result["method"] == "splitting"
    # The right value is known to two digits.
    assert_agrees(run.result["probability"], run.result["std_error"], 9.2e-5, 3e-7)


@pytest.mark.parametrize("name", ["stopped_rice", "stopped_curve"])
@pytest.mark.filterwarnings("ignore:A few large weights")
def test_a_job_stopped_among_its_default_durations_keeps_them(cli, stored, name):
    released = json.loads((stored / name / "stopped.json").read_text())
    result = cli(*released["arguments"], folder=name).result
    assert result["durations"] == released["durations"] and result["probability"][0] == released["first"]
    channel = rice(20) if name == "stopped_rice" else DopplerChannel()
    other = fade_ccdf(channel, 0.02, 20, result["durations"], threshold_db=-12, paths=20_000, seed=1)
    assert_agrees(result["probability"], result["std_error"], other.probability, other.std_error)
