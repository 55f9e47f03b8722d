"""Checkpoints, shards, sweeps and launchers."""

import csv
import json
import os
import random
import shutil
import signal
import subprocess
import sys
import time

import pytest
from support import assert_close

pytestmark = pytest.mark.usefixtures("blank_figures")

SMALL = ("window=0.01", "steps=10", "durations=[0.002,0.005]")
QUICK = (*SMALL, "paths=20000")
LONG = (*SMALL, "paths=1e6", "compile=false", "checkpoint_seconds=0")
ANSWER = ("durations", "probability", "std_error", "paths")


def answer(result):
    return [result[name] for name in ANSWER]


def read(path):
    return json.loads(path.read_text())


def command(*arguments):
    return [sys.executable, "-m", "torchfade", *arguments]


def interrupt(folder, number, delay=0.0):
    """Start the long job, and signal it `delay` seconds after it has saved new progress."""
    checkpoint = folder / "checkpoint.json"

    def saved():
        return checkpoint.read_bytes() if checkpoint.exists() else None

    before = saved()
    job = subprocess.Popen(
        command(*LONG, f"hydra.run.dir={folder}"),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    )
    while job.poll() is None and saved() == before:
        time.sleep(0.005)
    time.sleep(delay)
    job.send_signal(number)
    return job.communicate()[0], job.returncode


@pytest.mark.slow
def test_a_job_that_is_killed_and_stopped_again_and_again_ends_as_an_unbroken_one(cli, tmp_path):
    folder, moments = tmp_path / "broken", random.Random(0)
    for _ in range(3):
        assert interrupt(folder, signal.SIGKILL, moments.uniform(0, 0.1))[1] == -signal.SIGKILL
    done = 0
    for number in (signal.SIGTERM, signal.SIGINT):
        output, status = interrupt(folder, number)
        partial = read(folder / "result.json")
        assert status == 128 + number and "PARTIAL" in output and "Going on" in output and "Traceback" not in output
        assert partial["partial"] and done < (done := sum(partial["paths"])) < 2_000_000
    resumed = cli(*LONG, folder="broken")
    assert answer(resumed.result) == answer(cli(*LONG).result) and not resumed.result["partial"]
    assert not [path for path in folder.iterdir() if "checkpoint" in path.name]


@pytest.fixture
def checkpoint(cli, monkeypatch):
    """Return the checkpoint of a job that was stopped after one round."""
    with monkeypatch.context() as patch:
        patch.setattr("torchfade.app.run.board.Board.running", lambda *_: signal.raise_signal(signal.SIGTERM))
        return cli(*QUICK, status=143).folder / "checkpoint.json"


@pytest.mark.parametrize(
    ("change", "arguments", "message"),
    [
        (lambda text: text, ["seed=1"], "comes from a job with seed=0, not 1"),
        (lambda text: text, ["channel=rice"], 'channel.kind="rayleigh", not "rice"'),
        (lambda text: text[:200], [], "damaged"),
        (lambda text: text.replace('"units": 50', '"units": 49'), [], "checksum"),
        (lambda text: text.replace('"format": 4', '"format": 5'), [], "Upgrade"),
    ],
)
def test_a_foreign_or_damaged_checkpoint_is_named_and_left_alone(cli, checkpoint, change, arguments, message):
    checkpoint.write_text(change(checkpoint.read_text()))
    before = {path: path.read_bytes() for path in checkpoint.parent.iterdir()}
    run = cli(*QUICK, *arguments, status=1)
    assert "checkpoint.json" in run.err and message in run.err and run.err.count("\n") == 1
    assert {path: path.read_bytes() for path in checkpoint.parent.iterdir()} == before


def test_merged_shards_give_the_single_job_and_a_wrong_shard_is_named(cli, tmp_path):
    def merge(status=1):
        return cli("task=merge", "shards_dir=shards", folder="merged", status=status)

    cli("-m", *QUICK, "shards=3", "shard=range(3)", folder="shards")
    merged, single = merge(0).result, cli(*QUICK).result
    for name in ANSWER:
        assert_close(merged[name], single[name], 1e-9)
    shutil.copytree(tmp_path / "shards/1_shard=1", tmp_path / "shards/copy")
    assert "shard 1 is repeated" in merge().err
    for name in ("copy", "1_shard=1"):
        shutil.rmtree(tmp_path / "shards" / name)
    assert "shard 1 of 3 is missing" in merge().err
    cli(*QUICK, "shards=3", "shard=1", "seed=5", folder="shards/other")
    assert "shard 1 in shards/other has seed=5, not 0" in merge().err


def test_a_sweep_equals_single_runs_and_a_failed_job_costs_no_other(cli):
    run = cli("-m", *QUICK, "channel=hoyt,rayleigh", "dynamics=affine,iq", status=1)
    assert "3 of 4 jobs done" in run.out and "error: job 0_channel=hoyt,dynamics=affine failed" in run.err
    with (run.folder / "summary.csv").open() as file:
        failed, *rows = csv.DictReader(file)
    assert failed["status"].startswith("failed: dynamics=affine") and len(rows) == 6
    single = cli(*QUICK, folder="single").result
    assert answer(read(run.folder / "3_channel=rayleigh,dynamics=iq/result.json")) == answer(single)
    assert [(row["channel"], row["dynamics"], float(row["probability"])) for row in rows[-2:]] == [
        ("rayleigh", "iq", value) for value in single["probability"]
    ]
    assert (run.folder / "summary.png").exists()


@pytest.mark.slow
@pytest.mark.parametrize("launcher", ["hydra/launcher=joblib", "hydra/launcher=submitit_local"])
def test_a_launcher_gives_the_same_results_on_a_share_of_the_cores(cli, tmp_path, launcher):
    done = subprocess.run(
        command("-m", launcher, *QUICK, "threshold_db=-10,nan,-15", "hydra.sweep.dir=sweep"),
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert "2 of 3 jobs done" in done.stdout and "job 1_threshold_db=nan failed" in done.stderr, done.stderr
    result = read(tmp_path / "sweep/2_threshold_db=-15/result.json")
    for name, values in zip(ANSWER, answer(cli(*QUICK, "threshold_db=-15").result), strict=True):
        assert_close(result[name], values, 1e-9)
    assert result["settings"]["threads"] == 1


@pytest.mark.slow
def test_a_job_that_submitit_requeues_goes_on_from_its_checkpoint(cli, tmp_path):
    sweep = subprocess.Popen(
        command("-m", "hydra/launcher=submitit_local", *LONG, "hydra.sweep.dir=sweep"), cwd=tmp_path
    )
    folder = tmp_path / "sweep/0_job"
    while sweep.poll() is None and not ((folder / "checkpoint.json").exists() and list(folder.glob("events.*"))):
        time.sleep(0.005)
    # TensorBoard puts the process in its file's name. Slurm sends both signals when it pre-empts a job.
    worker = int(next(folder.glob("events.*")).name.split(".")[-3])
    os.kill(worker, signal.SIGTERM)
    time.sleep(0.2)
    os.kill(worker, signal.SIGUSR2)
    assert sweep.wait() == 0
    assert any("Going on from" in log.read_text() for log in (tmp_path / "sweep/.submitit").rglob("*.err"))
    assert_close(read(folder / "result.json")["probability"], cli(*LONG).result["probability"], 1e-9)


def test_the_slurm_preset_asks_for_a_gpu_and_a_requeue_and_a_refusal_gets_one_line(cli, tmp_path, monkeypatch):
    for name in ("srun", "sbatch"):
        (tmp_path / name).write_text(f'#!/bin/sh\ncp "$1" "{tmp_path}/script"\necho "no such partition" >&2\nexit 1\n')
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    run = cli("cluster=slurm_gpu", status=1)
    assert run.err.splitlines()[-1].startswith("error: the launcher failed (no such partition)")
    assert {"#SBATCH --gpus-per-node=1", "#SBATCH --requeue"} <= set((tmp_path / "script").read_text().splitlines())
    assert "device: cuda" in cli("--cfg=job", "cluster=slurm_gpu").out
