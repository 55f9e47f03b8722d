"""Tables of margins: under a time limit, with refused rows, when interrupted, and over files."""

import csv
import math
import signal
from dataclasses import replace

import pytest
from support import assert_agrees

import torchfade as tf
from torchfade.estimators.comparison import margin_table
from torchfade.methods.options import Progress
from torchfade.support.tracking import Stopped, must_stop

pytestmark = [pytest.mark.usefixtures("blank_figures"), pytest.mark.filterwarnings("ignore::torchfade.FadeWarning")]
ROBOT = ("task=compare", "channel=doppler", "channel.max_doppler=25", "survival_time=2ms")


@pytest.fixture
def row(monkeypatch):
    """A question on a clock of its own. It has a margin after `first` ticks of 10 ms, and is done after `last`."""
    answer, now = tf.link_reliability(tf.rayleigh(), unavailability=1e-3), [0.0]
    monkeypatch.setattr("time.monotonic", lambda: now[0])

    def ask(first, last, progress, batch):
        ticks = 0
        while ticks < last and not must_stop():
            ticks, now[0] = ticks + 1, now[0] + 0.01
            progress(Progress(0, 0, {}, (), margin=(30.0, 0.1) if ticks >= first else None))
        if ticks < first:
            raise Stopped
        return replace(answer, partial=ticks < last, std_error={"margin_db": 1 / ticks})

    ask.now = now
    return ask


def test_rows_that_need_more_than_an_equal_share_are_not_starved(row):
    table = margin_table(row, {"first": [10] * 200, "last": [10]}, time_limit=10)
    assert sum(map(math.isfinite, table.margin_db)) >= 95 and row.now[0] < 10.02
    assert table.partial and len(table.warnings) == 1 and "of 200 rows" in table.warnings[0]


def test_every_row_gets_a_rough_margin_before_any_gets_a_fine_one(row):
    table = margin_table(row, {"first": [3] * 200, "last": [10**6]}, time_limit=10)
    assert all(map(math.isfinite, table.margin_db)) and table.partial and not table.warnings


def test_a_slow_row_waits_for_the_quick_ones_and_then_has_their_time(row):
    table = margin_table(row, {"first": [600, *[1] * 20], "last": [600]}, time_limit=200)
    assert all(map(math.isfinite, table.margin_db)) and not table.partial
    hopeless = margin_table(row, {"first": [10**6, *[1] * 20], "last": [10**6]}, time_limit=10)
    assert list(map(math.isfinite, hopeless.margin_db)) == [False, *[True] * 20]
    with pytest.raises(ValueError, match="time_limit=1 is too short"):
        margin_table(row, {"first": [10**6], "last": [10**6]}, time_limit=1)


def test_ctrl_c_in_the_library_keeps_the_finished_rows(monkeypatch):
    def interrupted(channel, **question):
        if channel.branches == 3:
            raise KeyboardInterrupt
        return tf.link_reliability(channel, **question)

    interrupted.__wrapped__ = tf.link_reliability
    monkeypatch.setattr("torchfade.estimators.comparison.link_reliability", interrupted)
    table = tf.compare_margins(tf.rayleigh(), {"branches": [1, 2, 3]}, unavailability=1e-3)
    assert table.partial and list(map(math.isfinite, table.margin_db)) == [True, True, False]
    assert abs(table.margin_db[0] + 10 * math.log10(-math.log1p(-1e-3))) < 0.01


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_to_the_command_keeps_the_finished_rows(cli, monkeypatch, number):
    def interrupted(channel, **question):
        if channel.branches == 2:
            signal.raise_signal(number)
        return tf.link_reliability(channel, **question)

    monkeypatch.setattr("torchfade.app.tasks.compare.link_reliability", interrupted)
    run = cli(*ROBOT, "branches=1,2,4", status=128 + number)
    assert "PARTIAL" in run.out and run.result["margin_db"][2] is None and (run.folder / "compare.csv").exists()
    assert_agrees(run.result["margin_db"][0], run.result["std_error"][0], 58.21, 0.003)


def test_a_refused_first_row_costs_only_itself(cli):
    run = cli(*ROBOT, "branches=0,1,2")
    rows = [line.split() for line in run.out.splitlines()[2:5]]
    assert rows[0] == ["0", "-", "-", "-"] and rows[1][-1] == "+0.00" and abs(float(rows[2][-1]) - 24.6) < 0.2
    assert "branches=0: " in run.err


def test_error_curve_files_are_compared_under_their_names(cli, tmp_path):
    names = ["missing.csv", "=1+1", "modem $b^$.csv"]
    for name, shift in zip(names[1:], (0, 3), strict=True):
        (tmp_path / name).write_text(f"snr_db,bler\n{shift - 2},0.9\n{shift},0.5\n{shift + 2},1e-2\n{shift + 4},1e-5\n")
    run = cli("task=compare", "unavailability=1e-3", f"link.error_curve={','.join(names)}")
    _, first, second = run.result["mean_snr_db"]
    assert abs(second - first - 3) < 0.1 and run.result["varied"] == {"link.error_curve": names}
    assert "missing.csv cannot be read" in run.err
    cells = [line[0] for line in csv.reader((run.folder / "compare.csv").read_text().splitlines())]
    assert cells[1:] == ["missing.csv", "'=1+1", "modem $b^$.csv"]


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        (("task=compare", "branches=range(1,200000000000)"), "past 10,000 combinations"),
        (("task=compare", "seed=range(200)", "branches=range(1,60)"), "past 10,000 combinations"),
        (("task=compare", "branches=range(1,1)"), "holds no value"),
        (("-m", "branches=range(1,200000000000)"), "over 100,000 jobs"),
    ],
)
def test_a_list_that_is_too_long_is_refused_before_it_is_spelt_out(cli, keys, cause):
    run = cli(*keys, status=1)
    assert cause in run.err and len(run.err.splitlines()) == 1
