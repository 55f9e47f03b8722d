import functools
import math
import warnings

import numpy as np
import pytest
from scipy import signal
from support import assert_agrees, assert_close

from torchfade import (
    DopplerChannel,
    FadeWarning,
    fade_ccdf,
    fade_statistics,
    fit,
    hoyt,
    link_reliability,
    load_channel,
    measure,
    rayleigh,
    rice,
    simulate,
    simulate_gain,
)

RATE, SAMPLES, SEEDS = 500, 20_000, 50  # 2,000 correlation times of 20 ms.
CHANNELS = {"rayleigh": rayleigh(), "rice": rice(4), "hoyt": hoyt(0.3), "doppler": DopplerChannel(20, k_factor=2)}
TRUTH = {
    "rayleigh": {"power": 1, "correlation_time": 0.02},
    "rice": {"power": 1, "correlation_time": 0.02, "k_factor": 4},
    "hoyt": {"power": 1, "correlation_time": 0.02, "q": 0.3},
    "doppler": {"power": 1, "max_doppler": 20, "k_factor": 2},
}
quiet = pytest.mark.filterwarnings("ignore::torchfade.support.checks.FadeWarning")


@functools.cache
def traces(kind):
    return simulate(CHANNELS[kind], SAMPLES / RATE, SAMPLES, SEEDS).numpy()


def assert_covers(intervals, truth):
    # Three standard deviations below 95% of 50.
    assert np.mean([(each.lower <= truth) & (truth <= each.upper) for each in intervals]) >= 0.86


@pytest.mark.slow
@quiet
@pytest.mark.parametrize("kind", CHANNELS)
def test_the_family_and_its_parameters_are_recovered(kind):
    fits = [fit(trace, RATE, extrapolate=False) for trace in traces(kind)]
    right = [each for each in fits if each.kind == kind]
    assert len(right) >= 0.9 * SEEDS and sum(each.trusted for each in fits) >= 0.9 * SEEDS
    for name, truth in TRUTH[kind].items():
        intervals = [each.parameters[name] for each in right]
        errors = np.array([each.value for each in intervals]) / truth - 1
        assert np.median(abs(errors)) <= 0.1
        assert_covers(intervals, truth)
        assert np.median([each.upper - each.lower for each in intervals]) < 2 * 3.92 * truth * errors.std()


def test_a_very_long_rayleigh_trace_shows_no_bias_in_its_shape():
    power = np.random.default_rng(0).exponential(size=4_000_000)
    with pytest.warns(FadeWarning, match="Sampled too slowly"):
        fitted = fit(power, RATE, extrapolate=False)
    assert fitted.kind == "rayleigh" and not fitted.model.rivals
    assert_agrees(fitted.model.shape[0], fitted.model.shape[1:].std(), 0.0)


def test_measured_figures_cover_the_exact_ones():
    seen = [measure(trace, RATE, threshold=0.1**0.5, window=0.1) for trace in traces("rayleigh")]
    exact = fade_statistics(rayleigh(), 0.1, 50)
    assert_covers([each.outage for each in seen], -math.expm1(-0.1))
    assert_covers([each.crossing_rate for each in seen], float(exact.fade_rate))
    assert_covers([each.mean_fade_length for each in seen], float(exact.mean_fade_length))
    ccdf = fade_ccdf(rayleigh(), 0.1, 50, "all").probability.numpy()
    values = np.array([each.ccdf.value[:20] for each in seen])
    assert_agrees(values.mean(0), values.std(0, ddof=1) / SEEDS**0.5, ccdf[:20])
    assert np.mean([(each.ccdf.lower <= ccdf)[:20] & (ccdf <= each.ccdf.upper)[:20] for each in seen]) >= 0.86


def test_single_fades_by_count_and_by_time_and_a_gap_is_no_fade():
    pattern = [1, 0.01, 1, 1, 0.01, 0.01, 0.01, 1, 1, 0.01, np.nan, 0.01, 1, 1, np.nan, np.nan, np.nan, 1, 1, 1]
    seen = measure(np.tile(pattern, 20), 10, threshold=0.5, window=0.2, statistic="longest")
    assert seen.fades == 40 and seen.outage.value == pytest.approx(6 / 16)
    assert_close(seen.lengths, [0, 0.1, 0.2, 0.3], 1e-12)
    assert_close(seen.by_count.value, [1, 0.5, 0.5, 0], 1e-12)
    assert_close(seen.by_time.value, [1, 0.75, 0.75, 0], 1e-12)
    # Of the 279 pairs of measured neighbours, 160 hold a faded sample and 40 hold two.
    assert_close(seen.ccdf.value, [160 / 279, 40 / 279], 1e-12)


def test_the_forecast_reaches_past_the_trace_and_its_band_holds_the_truth():
    fitted = fit(1e-9 * traces("rayleigh")[0], RATE, threshold=1e-5)
    forecast = fitted.forecast
    truth = fade_ccdf(rayleigh(), 0.2, 100, forecast.durations).probability.numpy()
    assert fitted.trusted and forecast.probability[-1] < 1e-11
    assert forecast.extrapolated[-1] and not forecast.extrapolated[0]
    assert ((forecast.lower <= truth) & (truth <= forecast.upper)).all()


def test_complex_gains_with_a_turning_phase_give_the_fit_of_their_power():
    gain = simulate_gain(rice(4), SAMPLES / RATE, SAMPLES, 1)[0].numpy() * np.exp(0.3j * np.arange(SAMPLES))
    assert fit(gain, RATE, extrapolate=False).arguments == pytest.approx(
        fit(traces("rice")[0], RATE, extrapolate=False).arguments
    )


def shadowed(power):
    return power * 10 ** (0.6 * np.sin(np.linspace(0, 2 * np.pi, SAMPLES)))


def blocked(power):
    return np.where(np.arange(SAMPLES) % 1000 < 60, 0.02 * power, power)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda power: power[:500], "Too few fades"),
        (lambda power: np.repeat(power[::10], 10), "Held values"),
        (lambda power: 2 ** np.log2(power).round(), "Coarse values"),
        (shadowed, "Drift"),
        (blocked, "misses the measured CCDF"),
        (lambda power: np.where(np.arange(SAMPLES) % 1000 < 100, np.nan, power), "Missing samples"),
        (lambda power: np.random.default_rng(0).permutation(power), "Sampled too slowly"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_fit_that_should_not_be_trusted_says_why(spoil, message):
    with pytest.warns(FadeWarning) as caught:
        fitted = fit(spoil(traces("rayleigh")[0]), RATE, model="rayleigh", missing=[])
    assert not fitted.trusted and any(message in str(each.message) for each in caught)


def test_shadowing_is_divided_out():
    fitted = fit(shadowed(traces("rice")[0]), RATE, shadow_window=2, extrapolate=False)
    assert fitted.arguments["k_factor"] == pytest.approx(
        fit(traces("rice")[0], RATE, extrapolate=False).arguments["k_factor"], rel=0.05
    )


@quiet
def test_a_shadow_window_does_not_bias_k():
    long = traces("rice")[:20].ravel()
    plain, divided = (
        fit(long, RATE, extrapolate=False, shadow_window=each).parameters["k_factor"] for each in (None, 0.8)
    )
    assert divided.lower < 4 < divided.upper and divided.value == pytest.approx(plain.value, rel=0.015)


def test_the_law_and_the_motion_are_fixed_apart():
    clarke = simulate(DopplerChannel(20), 40, SAMPLES, 1)[0]
    fitted = fit(clarke, RATE, model="rayleigh", extrapolate=False)
    assert fitted.trusted and (fitted.arguments["spectrum"], fitted.arguments["k_factor"]) == ("clarke", 0)
    with pytest.warns(FadeWarning, match="misses the autocorrelation"):
        assert fit(clarke, RATE, motion="ou", extrapolate=False).kind == "rayleigh"


def test_a_moving_line_of_sight_is_fitted_and_its_band_holds_the_truth():
    true = DopplerChannel(20, k_factor=3, los_doppler=14)
    fitted = fit(simulate(true, 400, 200_000, 1)[0], RATE, window=0.2, durations=[0.07], statistic="longest")
    turning, forecast = fitted.parameters["los_doppler"], fitted.forecast
    assert fitted.trusted and turning.lower < 14 < turning.upper < turning.lower + 3
    truth = fade_ccdf(true, 0.2, 100, [0.07], statistic="longest", paths=20_000).probability.item()
    assert forecast.lower[0] < truth < forecast.upper[0] < 20 * forecast.lower[0] and "times beyond" in fitted.notes[-1]


def ou_series(seed, kept, size):
    return signal.lfilter([math.sqrt(1 - kept**2)], [1, -kept], np.random.default_rng(seed).normal(size=size))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "true", "series"),
    [
        (
            "nakagami",
            {"m": 1.5, "power": 3},
            lambda: sum(ou_series(seed, math.exp(-0.05), 10**5) ** 2 for seed in range(3)),
        ),
        ("lognormal", {"deviation_db": 4, "power": 1}, lambda: 10 ** (0.4 * ou_series(0, math.exp(-0.05), 10**5))),
    ],
)
def test_a_law_with_no_phase_is_found_and_stored(kind, true, series, cli, tmp_path):
    np.save(tmp_path / "power.npy", series())
    run = cli("task=fit", f"trace.path={tmp_path}/power.npy", "trace.sample_rate=1000", "trace.unit=power")
    assert run.result["trusted"] and load_channel(run.folder).family == kind
    for name, value in {**true, "correlation_time": 0.02}.items():
        found = run.result["parameters"][name]
        assert abs(found["value"] - value) < found["upper"] - found["lower"] < 0.25 * value


@pytest.mark.slow
def test_the_band_holds_a_family_that_fits_alike():
    power = (ou_series(1, 0.95, 5000) + 8**0.5) ** 2 + ou_series(2, 0.95, 5000) ** 2
    with warnings.catch_warnings(action="ignore"):
        both, *each = (
            fit(power, 1000, model=name, threshold_db=-16, durations=[0.01]) for name in ("auto", "rice", "nakagami")
        )
    assert each[0].forecast.probability > 3 * each[1].forecast.probability
    assert (
        both.forecast.lower < 1.2 * each[1].forecast.probability and each[0].forecast.probability < both.forecast.upper
    )
    assert {"rice", "nakagami"} <= {both.kind, *(rival["kind"] for rival in both.channel.origin.rivals)}


@pytest.mark.slow
@pytest.mark.parametrize("noise_db", [0, 0.1])
def test_a_record_of_attenuation_gives_its_rain(noise_db, cli, tmp_path):
    normal = ou_series(3, math.exp(-120 / 5000), 600_000)
    loss = np.maximum(np.exp(1.5 * normal - 2.5) - math.exp(1.5 * 1.55 - 2.5), 0) + noise_db * ou_series(4, 0, 600_000)
    np.save(tmp_path / "loss.npy", loss)
    keys = ("trace.model=rain", "trace.unit=loss", f"trace.sample_rate={1 / 120}", "threshold_db=-3")
    folder = cli("task=fit", f"trace.path={tmp_path}/loss.npy", *keys).folder
    answer = link_reliability(load_channel(folder), 120, unavailability=1e-3)
    assert_agrees(
        answer.margin_db, answer.std_error["margin_db"], math.exp(1.5 * 3.0902 - 2.5) - math.exp(1.5 * 1.55 - 2.5)
    )
    assert answer.std_error["margin_db"] < 1 and 4000 < load_channel(folder).correlation_time < 6200
