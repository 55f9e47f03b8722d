"""Hydra's options, sweeps that are run again, and configs outside the command."""

import csv
import importlib
import json
import shutil
import signal

import hydra
import pytest
from omegaconf import OmegaConf
from support import ROOT, assert_close

from torchfade import fade_ccdf, rice
from torchfade.app.command.script import compose, run

pytestmark = pytest.mark.usefixtures("blank_figures")

EXACT = ("method=quadrature", "window=0.01", "steps=10", "durations=[0.002]")


def statuses(folder):
    with (folder / "summary.csv").open() as file:
        return [row["status"].split(":")[0] for row in csv.DictReader(file)]


def test_nested_folders_are_summarised_and_a_failure_fails_the_sweep(cli):
    sweep = cli("-m", *EXACT, "threshold_db=-10,nan", "hydra.sweep.subdir=deep/${hydra.job.num}/job", status=1)
    assert statuses(sweep.folder) == ["done", "failed"] and "job deep/1/job failed" in sweep.err


def test_a_sweep_that_is_run_again_keeps_resumes_and_lists_every_job(cli, monkeypatch):
    job, rounds = (
        ("-m", "task=margin", "method=is", "window=0.005", "steps=5", "duration=0.002", "paths=2e5", "seed=0,1,2"),
        [],
    )

    def stop_the_second_job(board, progress):
        if board.folder.name == "1_seed=1" and progress.tallies:
            signal.raise_signal(signal.SIGTERM)

    with monkeypatch.context() as patch:
        patch.setattr("torchfade.app.run.board.Board.running", stop_the_second_job)
        first = cli(*job, status=143)
    assert statuses(first.folder) == ["done", "unfinished", "not begun"] and "1 of 3 jobs done" in first.out
    (first.folder / "summary.csv").unlink()
    assert (
        "1 of 3" in cli("task=summary", "sweep_dir=run", folder="later", status=1).out
        and len(statuses(first.folder)) == 3
    )
    monkeypatch.setattr(
        "torchfade.app.run.board.Board.running", lambda board, progress: rounds.append((board.folder.name, progress))
    )
    again = cli(*job)
    assert statuses(again.folder) == ["done"] * 3 and "finished before" in again.out and "Going on" in again.err
    last_rounds = [name for name, progress in rounds if progress.tallies]
    assert last_rounds == ["1_seed=1", "2_seed=2", "2_seed=2"]


def test_relative_paths_hold_when_hydra_changes_the_folder(cli, tmp_path):
    shutil.copy(ROOT / "tests" / "release" / "0.1.0" / "stored" / "fit" / "channel.yaml", tmp_path)
    assert (
        cli(*EXACT, "channel_file=channel.yaml", "hydra.job.chdir=true").result["settings"]["channel"]["kind"] == "rice"
    )


@pytest.mark.filterwarnings("ignore")
def test_optuna_minimises_the_tasks_main_figure(cli):
    pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")
    search = (
        "hydra/sweeper=optuna",
        "hydra.sweeper.n_trials=3",
        "hydra.sweeper.n_jobs=1",
        "hydra.sweeper.sampler.seed=0",
    )
    sweep = cli("-m", *search, *EXACT, "threshold_db=interval(-20,-5)")
    found = [json.loads(path.read_text())["probability"][0] for path in sweep.folder.glob("*/result.json")]
    assert len(found) == 3 and OmegaConf.load(sweep.folder / "optimization_results.yaml").best_value == min(found)


def test_a_script_composes_a_config_and_runs_it(tmp_path):
    config = compose("channel=rice", *EXACT, "threshold_db=-5dB")
    config.channel.k_factor = 2
    assert_close(
        run(config, tmp_path).probability, fade_ccdf(rice(2), 0.01, 10, [0.002], threshold_db=-5).probability, 1e-12
    )
    importlib.import_module("torchfade.conf")
    with hydra.initialize_config_module("torchfade.conf", version_base="1.3"):
        assert (
            hydra.compose("config", ["experiment=paper/table1"]).task == compose("experiment=highway").task == "study"
        )
