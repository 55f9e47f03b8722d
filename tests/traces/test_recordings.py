"""Made-up recordings in the layouts of real ones, random layouts and clocks, and hostile files."""

import contextlib
import datetime
import json
import re
import tarfile
import zipfile

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy.io import wavfile
from scipy.signal import lfilter
from support import ROOT

from torchfade import read_trace
from torchfade.traces import options

SAMPLES = ROOT / "tests" / "traces" / "samples"
CASES = json.loads((SAMPLES / "expected.json").read_text())
GAIN = lfilter([0.3], [1, -0.95], [1, 1j] @ np.random.default_rng(0).normal(size=(2, 1200)))
DECIBELS = (20 * np.log10(abs(GAIN)) - 70).round(2)
POWER = 10 ** (DECIBELS / 10)
in_a_folder = settings(max_examples=60, suppress_health_check=list(HealthCheck))


def assert_read(trace, power, rate):
    np.testing.assert_allclose(trace.power, power, rtol=1e-5)
    assert trace.sample_rate == pytest.approx(rate, rel=0.005)


@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case['file']} {case['keys']}")
def test_a_sample_is_read_right_or_refused_with_a_remedy_that_works(case):
    if "refusal_names" in case:
        with pytest.raises(ValueError, match=case["refusal_names"]) as refusal:
            read_trace(SAMPLES / case["file"], **case["keys"])
        where = re.search("trace.where='(.*?)'", str(refusal.value))
        remedy = {"where": where[1]} if where else {"column": 0} if case["keys"] else {"sample_rate": 10}
        assert len(read_trace(SAMPLES / case["file"], **case["keys"], **remedy).power) >= 400
        return
    trace = read_trace(SAMPLES / case["file"], **case["keys"])
    faded = trace.power < np.nanmean(trace.power) / 10
    runs = np.diff(np.flatnonzero(np.diff(faded, prepend=False, append=False)))[::2]
    found = {"samples": len(faded), "missing": np.isnan(trace.power).sum(), "faded": faded.sum(), "longest": runs.max()}
    assert all(case.get(name, value) == value for name, value in found.items())
    assert trace.sample_rate == pytest.approx(case["sample_rate"], rel=0.005)


def dated(pattern):
    start = datetime.datetime(2025, 3, 14, 23, 59, 30)
    return lambda times: {"when": [(start + datetime.timedelta(seconds=time)).strftime(pattern) for time in times]}


# Each clock, and the tick to which it is cut.
CLOCKS = {
    "seconds": (lambda times: {"time_s": times.round(6)}, 0),
    "whole Unix seconds": (lambda times: {"stamp": 1_700_000_000 + np.floor(times).astype(int)}, 1),
    "milliseconds": (lambda times: {"uptime_ms": np.floor(1000 * times).astype(int)}, 1e-3),
    "split": (
        lambda times: {"sec": 1_700_000_000 + (times // 1).astype(int), "nanosec": (times % 1 * 1e9).astype(int)},
        0,
    ),
    "serial days": (lambda times: {"time": 739_000.4 + times / 86400}, 1e-4),
    "ISO": (dated("%Y-%m-%dT%H:%M:%S.%fZ"), 0),
    "dotted": (dated("%Y.%m.%d_%H.%M.%S"), 1),
    "German": (dated("%d.%m.%Y %H:%M:%S"), 1),
    "American": (dated("%m/%d/%y %I:%M:%S %p"), 1),
    "time of day": (dated("%H:%M:%S.%f"), 0),
    "date and time": (
        lambda times: {"Date": dated("%d/%m/%Y")(times)["when"], "Time": dated("%H:%M:%S")(times)["when"]},
        1,
    ),
}


@pytest.mark.slow
@in_a_folder
@given(
    st.sampled_from(list(CLOCKS)),
    st.sampled_from([0.3, 0.4321, 0.73, 0.9766, 1.05, 1.6, 2, 3.3, 8, 21.7]),
    st.floats(0, 1),
    st.booleans(),
    st.sampled_from([".csv", ".jsonl", ".parquet"]),
)
def test_a_known_trace_under_any_clock_comes_back(tmp_path, clock, pace, phase, gap, ending):
    columns, tick = CLOCKS[clock]
    rate, kept = pace / (tick if tick >= 1e-3 else 0.1), np.ones(1200, dtype=bool)
    kept[500 : 500 + 90 * gap] = False
    times = (np.arange(1200) + phase + 1e-3) / rate
    frame = pd.DataFrame({"packet": np.arange(1200), **columns(times), "x_m": times**1.1, "rssi": DECIBELS})[kept]
    path = tmp_path / f"trace{ending}"
    if ending == ".jsonl":
        path.write_text("".join(json.dumps(row) + "\n" for row in frame.to_dict("records")))
    else:
        (frame.to_csv if ending == ".csv" else frame.to_parquet)(path, index=False)
    trace = read_trace(path)
    seen = np.isfinite(trace.power)
    np.testing.assert_allclose(trace.power[seen], POWER[kept], rtol=1e-9)
    # A coarse clock cannot tell a gap's length better than to a tick.
    assert abs((~seen).sum() - 90 * gap) <= 2 * gap and trace.irregularities.gaps == gap
    assert trace.sample_rate == pytest.approx(rate, rel=0.005)


def test_samples_lost_at_random_are_gaps_and_no_coarse_clock():
    kept = np.random.default_rng(1).random(1200) > 0.03
    kept[[0, -1]] = True
    trace = read_trace(pd.DataFrame({"time_s": np.arange(1200), "rssi": DECIBELS})[kept].reset_index(drop=True))
    assert_read(trace, np.where(kept, POWER, np.nan), 1)


@pytest.mark.parametrize(
    ("name", "labels", "order"),
    [
        ("bssid", ["a:1", "b:2"], "blocks"),
        ("freq_mhz", [868, 2440], "turns"),
        ("who", ["x", "y"], "turns"),
        ("k", [0, 1], "turns"),
    ],
)
def test_links_are_never_mixed(name, labels, order):
    parts = [
        pd.DataFrame({"time_s": np.arange(1200) / 10 + i / 20, name: label, "rssi": DECIBELS[:: 1 - 2 * i]})
        for i, label in enumerate(labels)
    ]
    frame = pd.concat(parts, ignore_index=True)
    frame = frame.sort_values("time_s", ignore_index=True) if order == "turns" else frame
    with pytest.raises(ValueError, match=f"several links.*trace.where='{name}:{labels[0]}'"):
        read_trace(frame)
    assert_read(read_trace(frame, where=f"{name}:{labels[0]}"), POWER, 10)
    assert len(read_trace(frame, where="all").power) == 2400


def test_a_handover_or_a_status_is_still_one_link():
    frame = pd.DataFrame({"time_s": np.arange(1200) / 10, "cell_id": np.arange(1200) // 500, "rssi": DECIBELS})
    assert_read(read_trace(frame.assign(quality=np.where(DECIBELS > -72, "good", "poor"))), POWER, 10)


def test_masks_indices_and_names_of_the_callers_data_are_kept():
    hidden = np.arange(1200) % 100 == 7
    assert_read(read_trace(np.ma.array(POWER, mask=hidden), 5), np.where(hidden, np.nan, POWER), 5)
    series = pd.Series(
        POWER**0.5, pd.date_range("2025-01-01", periods=1200, freq="20ms", tz="Europe/Berlin"), name="amplitude"
    )
    assert_read(read_trace(series[~hidden]), np.where(hidden, np.nan, POWER), 50)
    assert_read(read_trace(series.to_frame().assign(rssi=DECIBELS), column="rssi"), POWER, 50)


def write_sigmf(path, data, captures=({},), **keys):
    meta = {
        "global": {"core:sample_rate": 100, **{f"core:{name}": value for name, value in keys.items()}},
        "captures": list(captures),
    }
    path.with_suffix(".sigmf-meta").write_text(json.dumps(meta))
    path.with_suffix(".sigmf-data").write_bytes(data)
    return path.with_suffix(".sigmf-meta")


def test_sigmf_channels_byte_order_and_trailing_bytes(tmp_path):
    data = np.column_stack([GAIN[::-1], GAIN]).astype(">c8").tobytes() + b"end"
    path = write_sigmf(tmp_path / "a", data, datatype="cf32_be", num_channels=2, trailing_bytes=3)
    assert_read(read_trace(path, column=1), abs(GAIN) ** 2, 100)


@pytest.mark.parametrize("name", ["a.cf32", "a.npy", "a.h5", "a.wav", "a.bin", "a.csv"])
def test_the_power_is_averaged_and_the_size_limit_applies_after_it(tmp_path, monkeypatch, name):
    monkeypatch.setattr("torchfade.traces.formats.raw.CHUNK_VALUES", 997)
    fast, path = (GAIN[:, None] * np.exp(1j * np.arange(50))).ravel().astype(np.complex64), tmp_path / name
    keys = {"sample_rate": 5000, **({"datatype": "cf32_le"} if name == "a.bin" else {})}
    if name == "a.h5":
        with h5py.File(path, "w") as file:
            file.create_dataset("iq", data=fast, compression="gzip")
    elif name == "a.csv":
        pd.DataFrame({"I": fast.real, "Q": fast.imag}).to_csv(path, index=False)
    else:
        {
            "a.npy": lambda: np.save(path, fast),
            "a.wav": lambda: wavfile.write(path, 5000, fast.view(np.float32).reshape(-1, 2)),
        }.get(name, lambda: fast.tofile(path))()
    if name != "a.csv":
        monkeypatch.setattr(options, "MAX_BYTES", 100_000)
        with pytest.raises(ValueError, match="over the limit.*trace.average"):
            read_trace(path, **keys)
    assert_read(read_trace(path, average="10ms", **keys), abs(GAIN) ** 2, 100)


@pytest.mark.parametrize(
    "name", ["sheet.xlsx", "log.parquet", "struct.mat", "v73.mat", "iq.wav", "records.jsonl", "blank_time.csv"]
)
@pytest.mark.parametrize("ending", [".dat", ".npz"])
def test_content_wins_over_a_misleading_ending(tmp_path, name, ending):
    (tmp_path / f"a{ending}").write_bytes((SAMPLES / name).read_bytes())
    np.testing.assert_array_equal(read_trace(tmp_path / f"a{ending}").power, read_trace(SAMPLES / name).power)


def test_nothing_reaches_outside_the_recordings_folder(tmp_path):
    (inside := tmp_path / "inside").mkdir()
    GAIN.astype(np.complex64).tofile(outside := tmp_path / "outside.bin")
    with h5py.File(tmp_path / "outside.h5", "w") as file:
        file["h"] = GAIN
    with h5py.File(inside / "a.h5", "w") as file:
        file["linked"] = h5py.ExternalLink(str(tmp_path / "outside.h5"), "h")
        file.create_dataset("stored", (1200,), np.complex64, external=[(str(outside), 0, 9600)])
        layout = h5py.VirtualLayout((1200,), complex)
        layout[:] = h5py.VirtualSource(str(tmp_path / "outside.h5"), "h", (1200,))
        file.create_virtual_dataset("virtual", layout)
    (inside / "link.bin").symlink_to(outside)
    with tarfile.open(inside / "c.sigmf", "w") as archive:
        archive.add(write_sigmf(inside / "c", b"", datatype="cf32_le"), "c/c.sigmf-meta")
        archive.add(inside / "link.bin", "c/c.sigmf-data")
    for path, message in (
        (inside / "a.h5", "no series"),
        (write_sigmf(inside / "a", b"", datatype="cf32_le", dataset="../outside.bin"), "bare file name"),
        (write_sigmf(inside / "b", b"", datatype="cf32_le", dataset="link.bin"), "its own folder"),
        (inside / "c.sigmf", "damaged"),
    ):
        with pytest.raises(ValueError, match=message):
            read_trace(path, sample_rate=1)


def test_a_formula_is_not_evaluated(tmp_path):
    book = openpyxl.Workbook()
    for row in [
        ("time_s", "rssi"),
        *((index / 10, "=-1-69" if index == 5 else value) for index, value in enumerate(DECIBELS)),
    ]:
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    assert_read(read_trace(tmp_path / "a.xlsx"), np.where(np.arange(1200) == 5, np.nan, POWER), 10)


def test_every_packed_format_has_the_limit_unpacked(tmp_path, monkeypatch):
    zeros = np.zeros(100_000)
    scipy.io.savemat(tmp_path / "a.mat", {"s": {"h": zeros}}, do_compression=True)
    pd.DataFrame({"h": zeros}).to_parquet(tmp_path / "a.parquet")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("h", (10**11,), float, chunks=(1000,))
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sheet.xml", " " * 10**6)
    (tmp_path / "a.jsonl").write_text('{"h": 1}\n' * 20_000)
    monkeypatch.setattr(options, "MAX_BYTES", 100_000)
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="over the limit"):
            read_trace(path, sample_rate=1)


@pytest.mark.slow
@settings(in_a_folder, max_examples=150)
@given(
    st.sampled_from(
        [
            "bracketed_lists.csv",
            "dotted_dates.csv",
            "split_time.txt",
            "records.jsonl",
            "two.sigmf",
            "iq.wav",
            "capture.c64",
            "records_2d.npy",
            "coarse_stamps.csv",
        ]
    ),
    st.lists(
        st.tuples(
            st.integers(0, 3000),
            st.integers(0, 40),
            st.binary(max_size=6) | st.text('0-.,;:"[]{}\n e', max_size=6).map(str.encode),
        ),
        max_size=4,
    ),
    st.sampled_from([None, 30, 700, 9000]),
)
def test_any_bytes_give_a_trace_or_a_value_error(tmp_path, name, edits, length):
    content = (SAMPLES / name).read_bytes()[:length]
    for place, removed, added in edits:
        content = content[:place] + added + content[place + removed :]
    (tmp_path / name).write_bytes(content)
    with contextlib.suppress(ValueError):
        assert len(read_trace(tmp_path / name).power) >= 100


def saved(folder, **columns):
    pd.DataFrame(columns).to_csv(folder / "log.csv", index=False)
    return folder / "log.csv"


@pytest.mark.slow
@in_a_folder
@given(
    st.sampled_from([("millis", 2**16, 1e3), ("time_us", 2**32, 1e6), ("time_s", 86_400, 1), ("time_ms", 2**31, 1e3)]),
    st.sampled_from([1, 5, 40, 250]),
    st.integers(1, 1199),
)
def test_a_clock_that_runs_over_is_followed(tmp_path, clock, rate, place):
    name, period, ticks = clock
    times = (np.arange(1200) - place) * ticks / rate % period
    assert_read(read_trace(saved(tmp_path, **{name: times.round(6), "rssi": DECIBELS})), POWER, rate)


@pytest.mark.slow
@in_a_folder
@given(st.integers(100, 1100), st.floats(0, 1), st.sampled_from([0, 3]), st.sampled_from([1, -1]))
def test_a_clock_that_starts_again_is_refused(tmp_path, place, offset, digits, direction):
    times = np.append(np.arange(place), np.arange(1200 - place) + offset) / 10
    path = saved(tmp_path, time_s=times.round(digits)[::direction], rssi=DECIBELS[::direction])
    with pytest.raises(ValueError, match=f"goes back after {[0, place, 1200 - place][direction]:,} samples"):
        read_trace(path)
    assert_read(read_trace(path, 10, time_column="none"), POWER[::direction], 10)


@pytest.mark.parametrize(
    "order",
    [
        np.roll(np.arange(1200), 400),
        np.r_[:800, 500:1200],
        np.r_[:300, 310:700, 300:310, 700:1200],
        np.arange(1200).reshape(-1, 40)[np.random.default_rng(0).permutation(30)].ravel(),
        np.random.default_rng(0).permutation(1200),
    ],
)
def test_rows_that_are_only_late_or_logged_twice_are_sorted(tmp_path, order):
    assert_read(read_trace(saved(tmp_path, time_s=order / 10, rssi=DECIBELS[order])), POWER, 10)


@pytest.mark.parametrize(
    ("name", "values", "keys"),
    [
        ("path_loss_db", -DECIBELS, {}),
        ("PL [dB]", -DECIBELS, {}),
        ("PathLoss", -DECIBELS, {"unit": "db"}),
        ("Rain attenuation (dB)", -DECIBELS - 70, {}),
        ("fade_depth_db", -DECIBELS - 70, {}),
        ("L", -DECIBELS, {"unit": "loss"}),
        ("path_loss_db", DECIBELS, {}),
        ("level after cable loss (dBm)", DECIBELS + 70, {}),
        ("loss_db", DECIBELS + 70, {"unit": "dbm"}),
        ("level (dBµV)", DECIBELS + 107, {}),
    ],
)
def test_a_loss_fades_where_it_rises(tmp_path, name, values, keys):
    power = read_trace(saved(tmp_path, **{name: values}), 10, **keys).power
    np.testing.assert_allclose(power / power.mean(), POWER / POWER.mean(), rtol=1e-9)


@pytest.mark.parametrize("other", ["tx_power_dbm", "Noise level (dBm)", "AGC gain", "battery_level", "TransmitPower"])
@pytest.mark.parametrize("own", ["snr_db", "rx", "rx_db", "signal to noise (dB)", "tx1_rx2_power_dbm"])
def test_a_power_that_is_not_received_is_passed_over(tmp_path, other, own):
    assert_read(read_trace(saved(tmp_path, **{other: DECIBELS[::-1] + 90, own: DECIBELS}), 10), POWER, 10)


def test_a_transmitters_name_alone_does_not_rule_a_column_out(tmp_path):
    assert_read(read_trace(saved(tmp_path, offset=DECIBELS[::-1], tx1_db=DECIBELS), 10), POWER, 10)
