import csv

import numpy as np
import pytest
from support import LINKS, assert_agrees, assert_close
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torchfade import DopplerChannel, Link, simulate_gain

ROBOT = ("task=reliability", "channel=doppler", "channel.max_doppler=25", "slot=0.001", "survival_time=0.002")


def test_a_sweep_of_ten_year_margins_is_said_summarised_and_drawn(cli):
    run = cli("-m", *ROBOT, "branches=1,2", "mtbf=315576000")
    assert "one failure in 10 years, lasting 1.2 ms; 11.4 nines" in run.out and (run.folder / "summary.png").exists()
    with (run.folder / "summary.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert (
        np.allclose([float(row["margin_db"]) for row in rows], [58.21, 33.59], atol=0.05) and rows[0]["mtbf_std_error"]
    )
    board = EventAccumulator(str(run.folder / "1_branches=2")).Reload()
    assert len(board.Scalars("margin_by_millidb/log10_mtbf")) > 5 and board.Images("figure/reliability")
    assert_close(board.Scalars("answer/log10_mtbf")[0].value, 8.499, 1e-3)


def test_a_links_keys_and_its_shards(cli):
    job = (*ROBOT, "branches=2", "link.antenna_correlation=0.9", "threshold_db=-38", "paths=8000")
    single, case = cli(*job).result, LINKS["correlated"]
    assert_agrees(single["failure_rate"], single["std_error"]["failure_rate"], case["failure_rate"])
    assert single["margin_db"] == single["mean_snr_db"] == 38 and single["availability"] == 1 - single["unavailability"]
    cli("-m", *job, "shards=2", "shard=0,1", folder="shards")
    assert_close(cli("task=merge", "shards_dir=shards", folder="merged").result["mtbf"], single["mtbf"], 1e-9)


def test_slot_fixes_the_key_that_is_not_given(cli):
    settings = cli("method=quadrature", "slot=0.002", "steps=5", "durations=[0]").result["settings"]
    assert (settings["window"], settings["steps"]) == (0.01, 5)


def test_simulate_saves_a_links_subbands(cli):
    link = ("link.profile=epa", "link.bandwidth=1e6", "link.subbands=4")
    run = cli("task=simulate", "channel=doppler", *link, "steps=3", "paths=2", "save_as=csv")
    with (run.folder / "paths.csv").open() as file:
        rows = list(csv.DictReader(file))
    expected = simulate_gain(Link(DopplerChannel(), "EPA", bandwidth=1e6, subbands=4), steps=3, paths=2)
    np.testing.assert_array_equal([complex(float(row["i"]), float(row["q"])) for row in rows], expected.flatten())
    assert rows[-1]["subband"] == "3"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("task=reliability mtbf=1e6 availability=0.99", "set together"),
        ("window=0.1 steps=100 slot=0.002", "disagree"),
        ("link.profile=TDL-C", "link.profile=TDL-C is scaled"),
        ("channel=hoyt link.shadowing_db=4", "Hoyt"),
        ("bandwidth=1e6", "Did you mean link.bandwidth?"),
    ],
)
def test_bad_input_gets_one_line(cli, arguments, message):
    run = cli(*arguments.split(), status=1)
    assert run.err.count("\n") == 1 and message in run.err
