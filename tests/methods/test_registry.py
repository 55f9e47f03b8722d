"""The table of methods, and what follows from it."""

import math
import re
import subprocess
import sys
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ROOT, assert_agrees, assert_close

from torchfade import (
    Batch,
    DopplerChannel,
    fade_ccdf,
    fade_lengths,
    hoyt,
    link_reliability,
    rayleigh,
    rice,
)
from torchfade.methods import registry
from torchfade.methods.choice import choose
from torchfade.methods.options import Options
from torchfade.methods.rarity import run_depths
from torchfade.methods.tally import Tally
from torchfade.problem import RunProblem, pose


@settings(max_examples=150)
@given(
    st.sampled_from([rayleigh(), rice(branches=2), hoyt(start=1), DopplerChannel(), DopplerChannel(0)]),
    st.sampled_from(list(registry.ENTRIES)),
    st.sampled_from([10, 8000, 10**6]),
    st.sampled_from([-120, -10, 10]),
    st.sampled_from(["total", "longest"]),
    st.sampled_from([1, 2]),
)
def test_a_remedy_never_names_a_method_that_refuses(channel, method, steps, threshold_db, statistic, shards):
    problem = pose(channel, 0.1, steps, device="cpu", threshold_db=threshold_db, statistic=statistic)
    problem, options = replace(problem, durations=(0.05,)), Options(batch=Batch(shards=shards))
    try:
        assert choose(method, problem, options).name == method
    except ValueError as refusal:
        for remedy in re.findall(r"Use method=(\w+)", str(refusal)):
            assert choose(remedy, problem, options).name == remedy != method


@pytest.mark.parametrize(
    ("channel", "slots", "threshold_db"),
    [(DopplerChannel(50), 300, 0), (DopplerChannel(350), 100, -3), (DopplerChannel(50, k_factor=4), 400, -1)],
)
def test_auto_leaves_splitting_alone_where_a_long_fade_is_rare(channel, slots, threshold_db):
    posed = pose(channel, None, 1, slot=1e-3, device="cpu", threshold_db=threshold_db)
    assert choose("auto", RunProblem.of(posed, slots), Options()).name == "tilt"


@pytest.mark.parametrize(
    ("channel", "slots", "threshold_db"),
    [(DopplerChannel(50), 40, -10), (DopplerChannel(350, branches=2), 20, 0), (DopplerChannel(k_factor=4), 60, -3)],
)
def test_the_guess_at_a_runs_depth_is_within_a_factor_of_two(channel, slots, threshold_db):
    posed = pose(channel, None, 1, slot=1e-3, device="cpu", threshold_db=threshold_db)
    answer = link_reliability(channel, 1e-3, slots * 1e-3, threshold_db=threshold_db, rel_error=0.3)
    assert 0.5 < run_depths(RunProblem.of(posed, slots))[0] / -math.log(answer.unavailability) < 2


def test_the_help_lists_the_table_and_imports_no_torch():
    code = (
        "import sys; from torchfade.app.command.main import main; sys.argv[1:] = ['--help']\n"
        "try: main()\nfinally: print('torch' in sys.modules)"
    )
    out = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert out.endswith("False\n") and all(entry.use in out for entry in registry.ENTRIES.values())


def test_the_manual_has_the_table():
    assert registry.markdown() in (ROOT / "docs" / "methods.md").read_text()


def stopped(method, channel, **options):
    rounds = []
    batch = Batch(should_stop=lambda: len(rounds) == 1)
    return fade_ccdf(channel, 0.01, 10, [0.002, 0.004], method=method, batch=batch, progress=rounds.append, **options)


@pytest.mark.parametrize("method", ["is", "mc", "splitting"])
def test_sums_name_their_method_and_settle_auto(method):
    tallies = stopped(method, rayleigh(), paths=20_000).tallies
    assert tallies[0].method == method and tallies[0].layout and tallies[0].paths == 20_000
    resume = {"paths": 20_000, "batch": Batch(resume=tallies)}
    assert fade_ccdf(rayleigh(), 0.01, 10, [0.002, 0.004], **resume).method == method
    other = "mc" if method == "is" else "is"
    with pytest.raises(ValueError, match=f"sums of method={method}, not of method={other}"):
        fade_ccdf(rayleigh(), 0.01, 10, [0.002, 0.004], method=other, **resume)
    with pytest.raises(ValueError, match="do not add"):
        tallies[0] + replace(tallies[0], method=other)


@pytest.mark.parametrize(("channel", "method"), [(rice(), "is"), (rice(), "mc"), (DopplerChannel(), "splitting")])
def test_unnamed_sums_go_on_under_the_method_that_the_release_chose(channel, method):
    unnamed = [Tally(t.units, t.sums, t.peak, t.scale) for t in stopped(method, channel, paths=20_000).tallies]
    resumed = fade_ccdf(channel, 0.01, 10, [0.002, 0.004], paths=20_000, batch=Batch(resume=unnamed))
    assert resumed.method == method and resumed.paths.tolist() == [20_000, 20_000]


def test_sums_of_another_layout_are_pooled():
    tallies = stopped("is", rayleigh(), paths=5000).tallies
    pooled = fade_ccdf(rayleigh(), 0.01, 10, [0.002, 0.004], paths=50_000, batch=Batch(resume=tallies))
    assert pooled.tallies[0].layout == "steps in groups of 100, none aimed + steps in groups of 500, none aimed"
    assert pooled.paths.tolist() == [50_000, 50_000]
    assert_agrees(pooled.probability, pooled.std_error, fade_ccdf(rayleigh(), 0.01, 10, [0.002, 0.004]).probability)


def test_single_fades_have_shards_progress_and_rel_error():
    def run(**options):
        return fade_lengths(DopplerChannel(), 0.001, [0.001, 0.004], **options)

    shards = [run(paths=20_000, batch=Batch(shard, 2)).tallies for shard in range(2)]
    merged = run(paths=20_000, batch=Batch(resume=[first + second for first, second in zip(*shards, strict=True)]))
    assert_close(merged.probability, run(paths=20_000).probability, 1e-9)
    rounds = []
    close = run(paths=10**7, rel_error=0.02, progress=rounds.append)
    assert 0.005 < (1.96 * close.std_error / close.probability).max() <= 0.02 and rounds[-1].done < 10**6
