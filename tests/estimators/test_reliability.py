import math
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate
from scipy.special import i0e
from support import LINKS, assert_agrees, assert_close, link_of, slow_where, tensor

from torchfade import (
    Batch,
    DopplerChannel,
    FadeWarning,
    Link,
    OUChannel,
    fade_ccdf,
    hoyt,
    link_reliability,
    rayleigh,
    rice,
    simulate,
)

FIGURES = ("failure_rate", "mtbf", "mean_down_time", "unavailability", "availability")
ROBOT, TEN_YEARS = DopplerChannel(25, branches=2), 315_576_000


def assert_same_figures(first, second):
    for name in FIGURES:
        assert_agrees(getattr(first, name), first.std_error[name], getattr(second, name), second.std_error[name])


@pytest.mark.parametrize(
    "name",
    slow_where([name for name in LINKS if "failure_rate" in LINKS[name]], lambda name: name == "tdl_a_high_rate"),
)
def test_failure_rates_meet_the_reference(name):
    case = LINKS[name]
    # The reference of the hardest case is itself known to 9% only.
    rel_error = max(0.05, 2 * case["failure_rate_rel_error"])
    question = {"threshold_db": case["threshold_db"], "rel_error": rel_error}
    answer = link_reliability(link_of(name), case["slot"], case["survival_time"], **question)
    assert answer.method == ("quadrature" if "rate" in case["channel"] else "tilt")
    for figure in ("failure_rate", "unavailability"):
        value, error = getattr(answer, figure), answer.std_error[figure]
        assert_agrees(value, error, case[figure], case[figure] * case[f"{figure}_rel_error"])
        assert 1.96 * error <= rel_error * value


@pytest.mark.parametrize("name", [name for name in LINKS if "mtbf" in LINKS[name]])
def test_ten_year_margins_meet_the_reference(name):
    answer = link_reliability(link_of(name), 1e-3, 2e-3, mtbf=TEN_YEARS)
    assert abs(answer.margin_db - LINKS[name]["margin_db"]) < 0.05
    assert 1.96 * min(answer.std_error["margin_db"], answer.std_error["mtbf"] / answer.mtbf) <= 0.05
    assert_close(answer.mtbf, TEN_YEARS, 1e-3)


@pytest.mark.parametrize(
    "channel",
    [DopplerChannel(60, 2, los_doppler=30), rayleigh(branches=2), Link(DopplerChannel(60), "EPA", bandwidth=1e7)],
)
def test_failures_counted_one_by_one_give_the_same_five_figures(channel):
    faded = (simulate(channel, slot=1e-3, steps=1000, paths=800) < 10**-0.3).numpy()
    down = faded[:, 2:] & faded[:, 1:-1] & faded[:, :-2]
    # Forty independent batches give the errors of the ratios.
    begun, spent = (part.reshape(40, -1).mean(1) for part in (down[:, 1:] & ~down[:, :-1], down[:, 1:]))
    counted = (begun / 1e-3, (1 - spent) * 1e-3 / begun, spent * 1e-3 / begun, spent, 1 - spent)
    answer = link_reliability(channel, 1e-3, 2e-3, threshold_db=-3, rel_error=0.01)
    for name, batches in zip(FIGURES, counted, strict=True):
        assert_agrees(getattr(answer, name), answer.std_error[name], batches.mean(), batches.std() / 39**0.5)


@pytest.mark.parametrize("method", ["mc", "splitting"])
@pytest.mark.parametrize("channel", [DopplerChannel(80, 3, spectrum="gaussian"), hoyt()])
def test_methods_agree_where_all_reach(channel, method):
    tilted, other = (link_reliability(channel, 1e-3, 3e-3, threshold_db=-8, method=each) for each in ("tilt", method))
    assert other.method == method
    assert_same_figures(tilted, other)


@pytest.mark.parametrize(
    ("channel", "slots", "threshold_db"),
    [
        (rayleigh(branches=3), 4, -12),
        (rayleigh(correlation_time=0.002), 40, -3),
        (rice(10, branches=3), 2, -5),
        (hoyt(0.3, branches=2), 5, -16),
        (OUChannel((50, 90), (0.4, -0.3), (6, 8)), 6, -20),
        (rice(correlation_time=5), 1, -35),
    ],
)
def test_the_tilt_agrees_with_the_quadrature(channel, slots, threshold_db):
    exact, tilted = (
        link_reliability(channel, 1e-3, slots * 1e-3, threshold_db=threshold_db, method=each)
        for each in ("auto", "tilt")
    )
    assert exact.method == "quadrature" and exact.std_error["failure_rate"] < 1e-4 * exact.failure_rate
    assert_same_figures(tilted, exact)


def test_errors_of_ratios_match_their_spread():
    answers = [
        link_reliability(DopplerChannel(5), 1e-3, 2e-3, threshold_db=-5, paths=2000, seed=seed) for seed in range(60)
    ]
    for name in ("mean_down_time", "mtbf"):
        spread = np.std([getattr(each, name) for each in answers], ddof=1)
        assert_agrees(spread, spread / 118**0.5, np.mean([each.std_error[name] for each in answers]))


@pytest.mark.parametrize("doppler", [1e-2, 1e-6])
@pytest.mark.parametrize("k_factor", [0, 10])
def test_a_crawling_channel_fails_at_rices_crossing_rate(doppler, k_factor):
    channel = DopplerChannel(doppler, k_factor, los_doppler=doppler / 2)
    answer = link_reliability(channel, 1e-3, 2e-3, threshold_db=-10, rel_error=0.01)
    assert_agrees(answer.failure_rate, answer.std_error["failure_rate"], channel.crossing_rate(threshold_db=-10))


@pytest.mark.parametrize(("slots", "branches", "threshold_db"), [(0, 1, -150), (3, 2, -20), (30, 1, -4), (12, 8, 6)])
def test_independent_slots_give_a_power_of_the_outage(slots, branches, threshold_db):
    channel = DopplerChannel(1e6, spectrum="gaussian", branches=branches)
    answer = link_reliability(channel, 1e-3, slots * 1e-3, threshold_db=threshold_db)
    outage = channel.outage_probability(threshold_db=threshold_db).item()
    assert_agrees(answer.unavailability, answer.std_error["unavailability"], outage ** (slots + 1))
    assert_agrees(answer.failure_rate, answer.std_error["failure_rate"], 1e3 * (1 - outage) * outage ** (slots + 1))


def test_a_line_of_sight_that_scatter_cannot_cancel_agrees_with_plain_paths():
    channel = DopplerChannel(5, 0.3, los_doppler=200)
    tilted, plain = (link_reliability(channel, 1e-3, 4e-3, threshold_db=-4, method=each) for each in ("tilt", "mc"))
    assert_same_figures(tilted, plain)


@pytest.mark.parametrize("channel", [DopplerChannel(0), Link(DopplerChannel(0, branches=2), combining="selection")])
def test_at_0_hz_a_fade_never_ends(channel):
    answer = link_reliability(channel, 1e-3, 5e-3, threshold_db=-10)
    assert (answer.failure_rate, answer.mtbf, answer.mean_down_time) == (0, math.inf, math.inf)
    assert_agrees(answer.unavailability, answer.std_error["unavailability"], (1 - math.exp(-0.1)) ** channel.branches)
    assert "never" in answer.notes[0] and "no failure ever begins" in answer.sentence()


def test_a_survival_time_is_cut_to_whole_slots_and_a_start_plays_no_part():
    cut = link_reliability(rayleigh(start=0), 1e-3, 2.9e-3)
    whole = link_reliability(rayleigh(), 1e-3, 2e-3, threshold_db=-10)
    assert cut.survival_time == 2e-3 and cut.mtbf == whole.mtbf and not whole.notes
    assert "cut to 2 slots, or 0.002 s" in cut.notes[0] and "start" in cut.notes[1]


@pytest.mark.parametrize("channel", [rayleigh(), DopplerChannel()])
def test_a_threshold_far_above_the_mean_says_so(channel):
    with pytest.warns(FadeWarning):
        answer = link_reliability(channel, 1e-3, 2e-3, threshold_db=30)
    assert "set threshold_db=-30" in answer.warnings[0] and "down nearly all the time" in answer.warnings[1]
    assert_agrees(answer.unavailability, answer.std_error["unavailability"], 1.0)


def test_a_survival_time_of_a_million_slots():
    million, half = (
        link_reliability(rayleigh(correlation_time=1), 1e-3, time, threshold_db=7.5) for time in (1000, 500)
    )
    # So far past the channel's memory, a fade ends at a steady rate.
    assert_close(million.mean_down_time, half.mean_down_time, 1e-4)
    assert_close(million.unavailability / half.unavailability, math.exp(-500 / half.mean_down_time), 1e-2)
    with pytest.raises(ValueError, match="Lengthen slot"):
        link_reliability(DopplerChannel(), 1e-3, 1000)


@pytest.mark.parametrize("target", [1 - 1e-12, "0.999999999999", 0.999999999999])
def test_an_availability_keeps_its_digits(target):
    answer = link_reliability(rayleigh(), 1e-3, 2e-3, availability=target)
    assert_close([answer.unavailability, 1 - answer.availability], [1e-12, 1e-12], 1e-9)
    assert_close(answer.margin_db, link_reliability(rayleigh(), 1e-3, 2e-3, unavailability=1e-12).margin_db, 1e-12)
    assert 1 - pickle.loads(pickle.dumps(answer)).availability == answer.unavailability


@pytest.mark.slow
@settings(max_examples=10)
@given(
    st.floats(-1, 3), st.sampled_from([0, 5]), st.integers(1, 6), st.integers(0, 5), st.floats(1.5, 12), st.booleans()
)
def test_a_margin_gives_back_its_target(log_doppler, k_factor, branches, slots, log_mtbf, moving):
    channel = (
        DopplerChannel(10**log_doppler, k_factor, branches=branches) if moving else rice(k_factor, branches=branches)
    )
    found = link_reliability(channel, 1e-3, slots * 1e-3, mtbf=10**log_mtbf)
    again = link_reliability(channel, 1e-3, slots * 1e-3, threshold_db=-found.margin_db, seed=1)
    assert_agrees(again.mtbf, again.std_error["mtbf"], 10**log_mtbf, 2 * found.std_error["mtbf"] + 1e-5 * found.mtbf)


def test_the_curve_runs_from_under_an_hour_to_over_ten_years():
    answer = link_reliability(ROBOT, 1e-3, 2e-3, threshold_db=-25)
    margins, mtbfs = answer.curve["margin_db"], answer.curve["mtbf"]
    assert mtbfs == sorted(mtbfs) and mtbfs[0] < 3600 and mtbfs[-1] > TEN_YEARS
    assert abs(np.interp(math.log(TEN_YEARS), np.log(mtbfs), margins) - LINKS["ten_years_2"]["margin_db"]) < 0.2


@pytest.mark.parametrize("make", [lambda power: DopplerChannel(25, 2, power), lambda power: rice(2, power)])
def test_gradients_in_the_threshold_and_the_power(make):
    power, level = tensor(2.0).requires_grad_(), tensor(0.05).requires_grad_()
    link_reliability(make(power), 1e-3, 2e-3, threshold=level, rel_error=0.005).failure_rate.log().backward()
    high, low = (
        link_reliability(make(2.0), 1e-3, 2e-3, threshold=0.05 * math.exp(step), rel_error=0.005)
        for step in (0.1, -0.1)
    )
    slope = math.log(high.failure_rate / low.failure_rate) / 0.2
    assert_close([0.05 * level.grad, -4 * power.grad], [slope, slope], 0.02)


def test_shards_add_up_and_a_stopped_margin_resumes():
    def run(batch=None, **more):
        return link_reliability(ROBOT, 1e-3, 2e-3, paths=40_000, batch=batch, **more)

    shards = [run(Batch(shard, 2)).tallies for shard in range(2)]
    merged = run(Batch(resume=[first + second for first, second in zip(*shards, strict=True)]))
    assert_close(merged.failure_rate, run().failure_rate, 1e-12)
    rounds = []
    stopped = run(Batch(should_stop=lambda: any(each.tallies for each in rounds)), mtbf=1e6, progress=rounds.append)
    assert stopped.partial and 0 < stopped.paths < 40_000
    assert run(Batch(resume=stopped.tallies), mtbf=1e6).margin_db == run(mtbf=1e6).margin_db


def test_a_failure_rate_is_the_rise_of_a_windows_probability():
    answer = link_reliability(rice(), 1e-3, 4e-3, threshold_db=-12)
    short, long = (
        fade_ccdf(rice(), slot=1e-3, steps=n, durations=[4e-3], threshold_db=-12, statistic="longest") for n in (5, 6)
    )
    assert_close(
        torch.cat([short.probability, long.probability - short.probability]),
        [answer.unavailability, 1e-3 * answer.failure_rate],
        1e-5,
    )


@pytest.mark.parametrize(
    ("channel", "options", "message"),
    [
        (ROBOT, {"mtbf": 1e6, "availability": 0.9}, "mtbf and availability are set together"),
        (ROBOT, {"mtbf": 1e6, "threshold_db": -3}, "mtbf and threshold_db"),
        (ROBOT, {"availability": 1 - 1e-17}, "give unavailability"),
        (ROBOT, {"availability": 99.999}, "share .* Did you mean 99.999%"),
        (ROBOT, {"availability": "most"}, "share"),
        (ROBOT, {"mtbf": 1e-4}, "met at every margin"),
        (ROBOT, {"mtbf": 1e9, "method": "mc"}, "Use method=auto"),
        (ROBOT, {"survival_time": -1}, "^survival_time"),
        (ROBOT, {"slot": 0}, "^slot"),
        (ROBOT, {"method": "is"}, "Use method=tilt"),
        (DopplerChannel(1), {"mtbf": 0.1}, "down nearly all the time"),
        (DopplerChannel(0), {"mtbf": 1e6}, "never changes"),
        (DopplerChannel(1e-12), {"method": "tilt"}, "no motion"),
        (DopplerChannel(), {"unavailability": 1e-40}, "cannot be met: at a margin of 200 dB"),
        (rayleigh(), {"mtbf": 1e40}, "cannot be met: at a margin of 200 dB"),
    ],
)
def test_bad_input_gets_one_line(channel, options, message):
    with pytest.raises(ValueError, match=message) as raised:
        link_reliability(channel, **options)
    assert "\n" not in str(raised.value)


def test_a_results_table_shows_the_nines_of_its_availability():
    answer = link_reliability(rayleigh(), 1e-3, 2e-3, unavailability=2.5e-12)
    assert "99.99999999975%" in repr(answer) and "99.99999999975%" in answer._repr_html_()


def test_errors_stay_in_range_where_their_squares_do_not():
    channel = DopplerChannel(25, k_factor=1e4)
    answer = link_reliability(channel, 1e-3, 0, threshold_db=-2)
    edge = 10**-0.2 * (1e4 + 1)
    outage = integrate.quad(lambda r: math.exp(-((r**0.5 - 100) ** 2)) * i0e(200 * r**0.5), edge - 300, edge, epsabs=0)
    assert_agrees(answer.unavailability, answer.std_error["unavailability"], outage[0])
    assert_close(answer.std_error["mtbf"] / answer.mtbf, answer.std_error["failure_rate"] / answer.failure_rate, 1e-6)
    margin = link_reliability(channel, 1e-3, 2e-3, mtbf="10yr").margin_db
    check = link_reliability(channel, 1e-3, 2e-3, threshold_db=-margin, method="splitting", paths=32_000)
    assert_agrees(check.mtbf, check.std_error["mtbf"], 315_576_000)


def test_a_costly_margin_ends_within_a_fifth_of_a_decibel_unless_an_error_is_asked_for(monkeypatch):
    link = Link(DopplerChannel(25, branches=2), interferers_db=[10], combining="mmse")
    monkeypatch.setattr("torchfade.estimators.search._WORK", 1e3)
    quick, fine = (link_reliability(link, 1e-3, 1e-3, mtbf="10yr", margin_error_db=each) for each in (None, 0.06))
    assert 1.96 * fine.std_error["margin_db"] <= 0.06 < 1.96 * quick.std_error["margin_db"] <= 0.2
    assert_agrees(quick.margin_db, quick.std_error["margin_db"], fine.margin_db, fine.std_error["margin_db"])
