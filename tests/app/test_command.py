import csv
import json
import math
import subprocess
import sys

import numpy as np
import pytest
from PIL import Image
from support import assert_agrees, assert_close
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata

from torchfade import DopplerChannel, fade_ccdf, rayleigh, rice, simulate_gain
from torchfade.app.keys.config import known_keys
from torchfade.support import files

QUICK = ("window=0.01", "steps=10", "paths=1e4", "durations=[0.002,0.005]")


def events(folder):
    return EventAccumulator(str(folder)).Reload()


def rows(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def test_a_run_prints_a_table_and_writes_its_folder(cli):
    run = cli("channel=rice", "channel.k_factor=2", "threshold_db=-15", *QUICK)
    expected = fade_ccdf(rice(2), 0.01, 10, [0.002, 0.005], threshold_db=-15, method="is", paths=10_000)
    result = run.result
    assert result["format"] == 1 and result["method"] == "is" and "torch" in result["versions"]
    assert result["settings"]["channel"]["k_factor"] == 2 and result["durations"] == [0.002, 0.005]
    assert result["probability"] == expected.probability.tolist() and result["std_error"] == expected.std_error.tolist()
    assert [float(row["probability"]) for row in rows(run.folder / "ccdf.csv")] == result["probability"]
    assert f"{expected.probability[0]:.3e}" in run.out and "95% interval" in run.out and "fades a second" in run.out
    names = {path.name for path in run.folder.iterdir() if "tfevents" not in path.name}
    assert names == {"result.json", "ccdf.csv", "ccdf.png", "ccdf.pdf"}


def test_tensorboard_gets_one_run_with_curves_figure_progress_and_settings(cli):
    cli(*QUICK, "seed=1")
    run = cli(*QUICK, "paths=300000")
    assert len(list(run.folder.rglob("*tfevents*"))) == 1
    board = events(run.folder)
    curve = board.Scalars("ccdf_by_us/log10_probability")
    assert [point.step for point in curve] == [2000, 5000]
    assert_close([10**point.value for point in curve], run.result["probability"], 1e-5)
    assert len(board.Scalars("ccdf_by_us/rel_error")) == 2
    (picture,) = board.Images("figure/ccdf")
    assert picture.encoded_image_string == (run.folder / "ccdf.png").read_bytes()
    with Image.open(run.folder / "ccdf.png") as saved:
        assert (saved.size, saved.mode) == ((picture.width, picture.height), "RGB")
    running = board.Scalars("running_rel_error/w=0.005")
    assert running[-1].step == 300_000 and running[0].value > running[-1].value
    start = board.PluginTagToContent("hparams")[metadata.SESSION_START_INFO_TAG]
    settings = metadata.parse_session_start_info_plugin_data(start).hparams
    assert settings["durations"].string_value == "[0.002, 0.005]" and settings["channel.power"].number_value == 1


def test_1e_50_at_a_fractional_duration_can_be_read_in_tensorboard(cli):
    run = cli("method=quadrature", "threshold_db=-40", "durations=[0.0205005]", "window=0.1")
    (point,) = events(run.folder).Scalars("ccdf_by_us/log10_probability")
    assert run.result["probability"][0] < 1e-50
    assert_close([point.step * 1e-6, point.value], [0.0205005, math.log10(run.result["probability"][0])], 1e-4)
    tiny = cli(
        "method=quadrature", "channel.correlation_time=2e-8", "window=1e-7", "durations=[1e-9,2.5e-9]", folder="b"
    )
    assert [point.step for point in events(tiny.folder).Scalars("ccdf_by_ps/log10_probability")] == [1000, 2500]


def test_kbe_needs_no_other_key_and_says_what_its_value_is(cli):
    run = cli("method=kbe", "channel=rice")
    assert "projected SDE's" in run.out and "not exact" in run.out and run.result["dynamics"] == "projected"


def test_monte_carlo_prints_a_bound_and_a_warning(cli):
    run = cli("method=mc", "paths=1000", "durations=[0.08]")
    assert "< 3.0e-03" in run.out and run.err.startswith("warning: method=mc saw no fade")


def test_margin_task(cli):
    run = cli("task=margin", "statistic=longest", "duration=0.005", "target=1e-9")
    assert abs(run.result["margin_db"] - 26.72) < 0.02 and "26.72 dB" in run.out and "method=quadrature" in run.out
    assert (run.folder / "margin.png").exists()


def test_branches_is_a_top_level_key(cli):
    result = cli("branches=2", *QUICK).result
    exact = fade_ccdf(rayleigh(branches=2), 0.01, 10, [0.002, 0.005]).probability
    assert_agrees(result["probability"], result["std_error"], exact)


def test_a_doppler_channel_needs_no_other_key(cli):
    run = cli("channel=doppler", "paths=5000", "window=0.02", "steps=20", "threshold_db=-20")
    assert run.result["method"] == "splitting" and "In continuous time (Rice): 12.41 fades a second" in run.out
    assert float(rows(run.folder / "fade_lengths.csv")[0]["probability"]) == 1


def test_simulate_task_saves_the_librarys_gains(cli):
    expected = simulate_gain(DopplerChannel(branches=2), steps=5, paths=3).numpy()
    shared = ("task=simulate", "channel=doppler", "branches=2", "steps=5", "paths=3")
    np.testing.assert_array_equal(np.load(cli(*shared).folder / "paths.npy"), expected)
    run = cli(*shared, "save_as=csv")
    saved = [complex(float(row["i"]), float(row["q"])) for row in rows(run.folder / "paths.csv")]
    np.testing.assert_array_equal(saved, expected.ravel())
    assert (run.folder / "paths.png").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("channel=ou channel.rate=-1", "channel.rate must be greater than 0"),
        ("window=nan", "window must be a finite number"),
        ("window=long", "window has the wrong type"),
        ("metod=is", "Did you mean method?"),
        ("method=mcc", "Did you mean mc?"),
        ("channel=rise", "Did you mean rice?"),
        ("channel.k_factor=3", "Add channel=rice"),
        ("k_factor=3", "channel.k_factor"),
        ("+channel.colour=3", "channel.colour is not a key"),
        ("experiment=paper/table", "Did you mean paper/table1?"),
        ("device=cuda:99", "Use device=cpu"),
        ("channel=hoyt dynamics=affine", "dynamics=affine"),
        ("channel=doppler channel.speed=-1", "channel.speed"),
        ("channel=doppler method=kbe", "method=splitting"),
        ("threshold=1 threshold_db=3", "Give only one"),
        ("threshold_db=1,2", "Add -m"),
        ("durations=[1", "Quote a list"),
        ("task=margin duration=1", "Lengthen window"),
        ("task=study", "experiment=NAME"),
    ],
)
def test_bad_input_gets_one_line(cli, arguments, message):
    run = cli(*arguments.split(), status=1)
    assert run.err.startswith("error: ") and run.err.count("\n") == 1 and message in run.err


def test_an_unwritable_folder_gets_one_line(cli, tmp_path):
    (tmp_path / "file").touch()
    run = cli(folder="file/run", status=1)
    assert run.err.count("\n") == 1 and "hydra.run.dir" in run.err


def test_bad_input_leaves_an_earlier_run_alone(cli):
    folder = cli(*QUICK).folder
    before = {path: path.read_bytes() for path in folder.iterdir()}
    cli("window=-1", status=1)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_a_file_is_written_whole_or_not_at_all(tmp_path):
    files.write_json(tmp_path / "a.json", {"kept": math.nan})
    with pytest.raises(TypeError):
        files.write_json(tmp_path / "a.json", {"first": 1, "second": object()})
    assert [path.name for path in tmp_path.iterdir()] == ["a.json"]
    assert json.loads((tmp_path / "a.json").read_text()) == {"kept": None}


@pytest.mark.parametrize("argument", ["--help", "metod=is", "method=iss"])
def test_help_and_errors_in_keys_do_not_import_torch(argument, tmp_path):
    command = [sys.executable, "-X", "importtime", "-m", "torchfade", argument]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "hydra" in imported and "torch" not in imported and "Traceback" not in done.stderr
    assert done.returncode == (argument != "--help")
    if argument == "--help":
        assert {key for key in known_keys() if f"{key}=" not in done.stdout} == {"channel.kind", "channel.branches"}
