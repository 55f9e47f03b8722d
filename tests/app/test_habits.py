"""The terminal as people use it."""

import json
import signal
import subprocess
import sys
import time

import pytest
from support import ROOT

import torchfade
from torchfade import load_result

pytestmark = pytest.mark.usefixtures("blank_figures")

EXACT = ("method=quadrature", "window=0.01", "steps=10", "durations=[0.002]")


@pytest.fixture
def settings(cli, monkeypatch):
    """Return the settings of each job of a command, without running any."""
    jobs = []
    monkeypatch.setattr("torchfade.app.run.job.run", lambda config, folder, given: jobs.append(config))
    monkeypatch.setattr("torchfade.app.sweeps.summary.summarise", lambda folder: True)

    def run(*arguments):
        jobs.clear()
        cli(*arguments)
        return list(jobs)

    return run


def test_units_on_keys_in_lists_and_in_sweeps(settings):
    keys = ("channel=doppler", "channel.speed=108km/h", "channel.carrier_frequency=3.5GHz", "channel.k_factor=10dB")
    first, second = settings(
        "-m",
        *keys,
        "window=50ms",
        "slot=500us,1 ms",
        "durations=[1ms,2.5e-3]",
        "threshold_db=-12dB",
        "mtbf=10yr",
        "rel_error=5%",
    )
    assert (first.channel.speed, first.channel.carrier_frequency, first.channel.k_factor) == (30, 3.5e9, 10)
    assert (first.steps, second.steps, first.durations, first.threshold_db) == (100, 50, [0.001, 0.0025], -12)
    assert (first.mtbf, first.rel_error) == (315_576_000, 0.05)


@pytest.mark.parametrize(
    ("argument", "message"),
    [
        ("window=5GHz", "window is a time, as in 5ms, and 5GHz is a frequency"),
        ("threshold_db=-70dBm", "mean power in that unit"),
        ("link.bandwith=1e6", "link.bandwidth?"),
        ("+k_facter=3", "channel.k_factor?"),
    ],
)
def test_a_wrong_unit_or_key_gets_one_line(cli, argument, message):
    assert message in cli(argument, status=1).err


@pytest.mark.parametrize("name", ["Fahrt März (2), früh.csv", 'a=b [1] ${x}\'s "q".csv', "back\\slash\\", "007"])
def test_file_names_are_taken_as_they_are(settings, tmp_path, name):
    (tmp_path / name).touch()
    assert settings("task=fit", f"trace.path={name}", "trace.column=RSSI (dBm)")[0].trace.path == name


def test_a_tilde_and_backslashes_find_a_file(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(ROOT / "tests"))
    assert len(torchfade.read_trace("~\\traces\\samples\\blank_time.csv").power) == 900


def test_ones_own_yaml_needs_no_defaults_list(settings, tmp_path):
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine" / "job.yaml").write_text(
        "channel: {kind: rice, k_factor: 10dB}\nwindow: 50ms\ntarget: 1e-6\nthreshold: 0.1\nseed: 3\n"
    )
    (config,) = settings("--config-path", "mine", "--config-name=job", "seed=4", "threshold_db=-5")
    assert (config.channel.kind, config.channel.k_factor, config.window, config.target) == ("rice", 10, 0.05, 1e-6)
    assert (config.seed, config.threshold, config.threshold_db) == (4, None, -5)


@pytest.mark.parametrize(
    "job",
    [
        ("channel=rice", "channel.start=[1,0]", "branches=1", *EXACT),
        ("task=reliability", "link.antenna_correlation=0.5", "branches=2", "slot=2ms"),
    ],
)
def test_a_results_settings_run_again_with_one_argument(cli, job):
    first, again = cli(*job).result, cli("--config-name=run/result.json", folder="again").result
    assert again == first


def test_another_job_does_not_overwrite_a_finished_run(cli):
    first = cli(*EXACT).result
    assert "kept" not in cli(*EXACT).err
    run = cli(*EXACT, "threshold_db=-5")
    assert "kept in run/earlier/1" in run.err and run.result["probability"] != first["probability"]
    assert load_result(run.folder / "earlier/1").record == first and (run.folder / "earlier/1/ccdf.png").exists()


def test_keys_that_do_nothing_and_slips_of_unit_get_warnings(cli):
    run = cli(*EXACT, "target=1e-9", "duration=0.1", "paths=10", "substeps=4", "trace.unit=db", "threshold_db=6")
    for message in (
        "target does nothing in task=ccdf. Did you mean task=margin?",
        "Did you mean durations",
        "paths does nothing with method=quadrature",
        "dynamics=projected",
        "task=fit",
        "set threshold_db=-6",
    ):
        assert message in run.err
    assert len(run.result["warnings"]) == 6 and not cli(*EXACT, folder="plain").err
    moving = ("channel=doppler", "channel.speed=30", "channel.carrier_frequency=5.9", "channel.k_factor=4")
    run = cli(*moving, "method=mc", "paths=100", "durations=[20]")
    assert "Did you mean 5.9GHz?" in run.err and "write 20ms" in run.err
    assert "Understood: slots of 1 ms, a Doppler of 5.904e-07 Hz, K = 6.02 dB." in run.out


def test_version_and_help(cli):
    assert cli("--version").out == f"torchfade {torchfade.__version__}\n"
    assert cli("--help").out.splitlines()[2] == "Tasks:"


def test_a_long_job_says_so_at_once_and_ends_soon_after_a_signal(tmp_path):
    job = ("channel=doppler", "method=splitting", "window=5", "steps=5000", "durations=[1]", "hydra.run.dir=run")
    process = subprocess.Popen(
        [sys.executable, "-m", "torchfade", *job], cwd=tmp_path, stderr=subprocess.PIPE, text=True
    )
    assert process.stderr.readline().startswith("This takes roughly")
    time.sleep(1)
    process.send_signal(signal.SIGTERM)
    # Left alone, its pilot would take minutes.
    assert process.wait(timeout=60) == 143 and json.loads((tmp_path / "run/result.json").read_text())["stopped"]


@pytest.mark.parametrize(
    "question",
    [
        ("task=reliability", "survival_time=0.6", "mtbf=10yr"),
        ("task=margin", "statistic=longest", "window=0.7", "duration=0.6"),
    ],
)
def test_a_long_search_says_so_and_names_its_slips_before_it_begins(cli, monkeypatch, question):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("torchfade.methods.sampling.loop.SamplingMethod.solve", interrupt)
    moving = ("channel=doppler", "slot=1ms", "link.bandwidth=20", "paths=1e7")
    forecast, *others = cli(*question, *moving, status=130).err.splitlines()
    assert forecast.startswith("This takes roughly") and any("Did you mean 20MHz?" in line for line in others)


def test_a_reader_that_has_gone_does_not_cost_the_result(tmp_path):
    command = [sys.executable, "-m", "torchfade", *EXACT, "hydra.run.dir=run"]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert process.stderr.read() == b""
    assert process.returncode == 0 and load_result(tmp_path / "run").method == "quadrature"


def test_a_command_with_no_standard_output_still_saves(cli, monkeypatch):
    monkeypatch.setattr(sys, "stdout", None)
    assert cli(*EXACT).result["method"] == "quadrature"
