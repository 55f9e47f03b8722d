"""Sweeps on a real Slurm. `make test-slurm` starts a private one, and runs these."""

import csv
import json
import os
import subprocess
import sys
import time

import pytest
from support import assert_close

pytestmark = pytest.mark.skipif("SLURM_HERE" not in os.environ, reason="run by make test-slurm")
ON_SLURM = (
    "cluster=slurm_gpu",
    "device=cpu",
    "hydra.launcher.gpus_per_node=null",
    "hydra.launcher.cpus_per_task=1",
    "hydra.launcher.mem_gb=2",
)
SMALL = ("window=0.01", "steps=10", "durations=[0.002,0.005]")
LONG = (*SMALL, "compile=false", "checkpoint_seconds=0")


def slurm(*command):
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()


def wait_for(condition):
    deadline = time.monotonic() + 180
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.2)
    return found


class Sweep:
    def __init__(self, folder, *arguments):
        self.folder = folder / "sweep"
        command = [sys.executable, "-m", "torchfade", *ON_SLURM, *arguments, "hydra.sweep.dir=sweep"]
        # As in a shell's background, where sweeps often run, SIGINT is ignored.
        command = ["sh", "-c", 'trap "" INT; exec "$@"', "sh", *command]
        self.process = subprocess.Popen(
            command, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
        )

    def ids(self, count):
        return wait_for(
            lambda: len(ids := sorted(slurm("squeue", "--noheader", "--array", "--format=%i"))) == count and ids
        )

    def finish(self):
        self.output = self.process.communicate(timeout=400)[0]
        with (self.folder / "summary.csv").open() as file:
            return list({row["job"]: row["status"] for row in csv.DictReader(file)}.values())

    def result(self):
        return json.loads(next(self.folder.glob("*/result.json")).read_text())


@pytest.fixture(autouse=True)
def empty_queue():
    yield
    slurm("scancel", "--me")
    wait_for(lambda: not slurm("squeue", "--noheader"))


def test_a_failed_job_fails_in_sacct_and_costs_no_other(tmp_path):
    sweep = Sweep(tmp_path, *SMALL, "threshold_db=nan,-10,-15")
    ids, statuses = sweep.ids(3), sweep.finish()
    assert (
        statuses[0].startswith("failed: threshold_db")
        and statuses[1:] == ["done"] * 2
        and sweep.process.returncode == 1
    )
    accounted = ("sacct", "--noheader", "--allocations", "--format=State", f"--jobs={ids[0].split('_')[0]}")
    assert wait_for(lambda: sorted(slurm(*accounted)) == ["COMPLETED", "COMPLETED", "FAILED"])


@pytest.mark.parametrize("cancelled", [0, 3])
def test_a_cancelled_job_is_listed_and_the_sweep_ends(tmp_path, cancelled):
    sweep = Sweep(
        tmp_path, *SMALL, "method=quadrature", "threshold_db=-5,-10,-15,-20", "hydra.launcher.array_parallelism=2"
    )
    slurm("scancel", sweep.ids(4)[cancelled])
    statuses = sweep.finish()
    assert "cancelled" in statuses.pop(cancelled) and statuses == ["done"] * 3
    assert "3 of 4 jobs done" in sweep.output and sweep.process.returncode == 1


def test_a_requeued_job_goes_on_from_its_checkpoint(tmp_path, cli):
    sweep = Sweep(tmp_path, *LONG, "paths=4e6")
    (job,) = sweep.ids(1)
    wait_for(lambda: list(sweep.folder.glob("*/checkpoint.json")))
    slurm("scontrol", "requeue", job)
    wait_for(lambda: slurm("squeue", "--noheader", "--format=%T") == ["PENDING"])
    slurm("scontrol", "update", f"JobId={job}", "StartTime=now")
    assert sweep.finish() == ["done"]
    assert any("Going on from" in log.read_text() for log in sweep.folder.rglob("*.err"))
    assert_close(sweep.result()["probability"], cli(*LONG, "paths=4e6").result["probability"], 1e-9)


def test_a_job_that_runs_out_of_time_keeps_its_progress_and_says_so(tmp_path):
    limits = ("hydra.launcher.timeout_min=1", "hydra.launcher.signal_delay_s=30", "hydra.launcher.max_num_timeout=0")
    sweep = Sweep(tmp_path, *LONG, "paths=1e11", *limits)
    (status,) = sweep.finish()
    assert status.startswith("unfinished: the job ran out of time") and list(sweep.folder.glob("*/checkpoint.json"))


def test_shards_merge_to_the_single_job(tmp_path, cli):
    assert Sweep(tmp_path, *SMALL, "shards=2", "shard=0,1").finish() == ["done"] * 2
    merged = cli("task=merge", "shards_dir=sweep", folder="merged").result
    assert_close(merged["probability"], cli(*SMALL).result["probability"], 1e-9)
