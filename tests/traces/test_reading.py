import gzip
import io
import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest
import scipy.io
import sigmf
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchfade import read_trace
from torchfade.traces import options

_RANDOM = np.random.default_rng(0)
GAIN = _RANDOM.normal(size=400) + 1j * _RANDOM.normal(size=400)
DECIBELS = (10 * np.log10(abs(GAIN) ** 2) - 70).round(2)
POWER = 10 ** (DECIBELS / 10)
ROWS = [f"{row / 100:.2f},{value:.2f}" for row, value in enumerate(DECIBELS)]
CLEAN = "\n".join(["time_s,rssi_dbm", *ROWS, ""])


@pytest.fixture
def read(tmp_path):
    def run(content, name="trace.csv", **keys):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_trace(tmp_path / name, **keys)

    return run


def assert_trace(trace, power=POWER, rate=100):
    np.testing.assert_allclose(trace.power, power, rtol=1e-6)
    assert trace.sample_rate == pytest.approx(rate, rel=1e-6)


def table(header, *columns):
    return "\n".join([header, *(",".join(map(str, row)) for row in zip(*columns, strict=True)), ""])


def with_row(number, text):
    """Return the clean file with the line of this number, from 1, replaced."""
    lines = CLEAN.split("\n")
    return "\n".join([*lines[: number - 1], text, *lines[number:]])


@given(
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    delimiter=st.sampled_from([",", ";", "\t", " ", "   ", ", ", "|"]),
    names=st.sampled_from([("time_s", "rssi_dbm"), ("TIME (S)", "RSSI (DBM)"), ("Zeit [s]", "Dämpfung [dB]"), ()]),
    title=st.sampled_from(["", "Drive test 7", "# rate 100, gain 3"]),
    flags=st.tuples(*[st.booleans()] * 5),
)
@pytest.mark.parametrize("repeat", range(5))
def test_files_as_people_save_them_read_like_the_clean_one(
    tmp_path_factory, repeat, encoding, end, delimiter, names, title, flags
):
    comma, minus, trailing, gaps, ended = flags[repeat:] + flags[:repeat]
    rows = [row.split(",") for row in ROWS]
    if comma and "," not in delimiter:
        rows = [[cell.replace(".", ",") for cell in row] for row in rows]
    if minus and encoding != "cp1252":
        rows = [[cell.replace("-", "\u2212") for cell in row] for row in rows]
    lines = [delimiter.join(row) + delimiter * trailing for row in ([names] if names else []) + rows]
    if gaps:
        lines[50:50] = ["", delimiter]
    path = tmp_path_factory.mktemp("text") / "trace.txt"
    path.write_bytes((end.join([title] * bool(title) + lines) + end * ended).encode(encoding))
    assert_trace(read_trace(path))


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        (",".join(map(str, DECIBELS)), {"sample_rate": 100}),
        (";".join(map(str, DECIBELS)).replace(".", ",") + "\n", {"sample_rate": 100}),
        ("\n".join(map(str, DECIBELS)), {"sample_rate": 100}),
        (table("rssi", DECIBELS).replace(".", ","), {"sample_rate": 100}),
        (table("power_mw", POWER), {"sample_rate": 100}),
        (table("amplitude", POWER**0.5), {"sample_rate": 100}),
        (table("x", POWER**0.5), {"sample_rate": 100, "unit": "envelope"}),
        (table("index,t (ms),RSRP", range(400), range(0, 4000, 10), DECIBELS), {}),
        (table("t (µs),RSRP", range(0, 4_000_000, 10_000), DECIBELS), {}),
        (table("t,RSRP", range(0, 4000, 10), DECIBELS), {"time_unit": "ms"}),
        (table("timestamp,RSRP", 1_700_000_000_000_000_001 + 10**7 * np.arange(400), DECIBELS), {}),
        (table("when,RSRP", pd.date_range("2024-01-31 23:59:58", periods=400, freq="10ms"), DECIBELS), {}),
        (table("time_s,a_dbm,b_dbm", np.arange(400) / 100, DECIBELS - 3, DECIBELS), {"column": "B_dBm"}),
        (table("time_s,a_dbm,b_dbm", np.arange(400) / 100, DECIBELS - 3, DECIBELS), {"column": 2}),
        (gzip.compress(CLEAN.encode(), mtime=0), {}),
    ],
    ids=lambda value: str(value)[:25],
)
def test_layouts_units_and_times(read, content, keys):
    assert_trace(read(content, **keys))


def test_complex_gains_from_every_container(read, tmp_path):
    power = abs(GAIN) ** 2
    assert_trace(read(table("Q,I", GAIN.imag, GAIN.real), sample_rate=100), power)
    assert_trace(read(table("h", [str(value).strip("()").replace("j", "i") for value in GAIN]), sample_rate=100), power)
    assert_trace(read_trace(torch.tensor(GAIN), 100), power)
    np.save(tmp_path / "a.npy", GAIN)
    assert_trace(read_trace(tmp_path / "a.npy", 100), power)
    np.savez_compressed(tmp_path / "a.npz", time_s=np.arange(400) / 100, h=GAIN)
    scipy.io.savemat(tmp_path / "a.mat", {"h": GAIN, "Fs": 100, "comment": "text"})
    GAIN.astype(np.complex64).tofile(tmp_path / "a.sigmf-data")
    recording = sigmf.SigMFFile(
        data_file=tmp_path / "a.sigmf-data", global_info={"core:datatype": "cf32_le", "core:sample_rate": 100}
    )
    recording.add_capture(0)
    recording.tofile(tmp_path / "a.sigmf-meta")
    recording.archive(str(tmp_path / "b"))
    for name in ("a.npz", "a.mat", "a.sigmf-meta", "a.sigmf-data", "b.sigmf"):
        assert_trace(read_trace(tmp_path / name), power)
    GAIN[:300].astype(np.complex64).tofile(tmp_path / "a.sigmf-data")
    with pytest.raises(ValueError, match="cut off"):
        read_trace(tmp_path / "a.sigmf-meta")


def test_the_notes_say_what_was_taken_as_what(read):
    assert read(CLEAN).notes[0].startswith("Took column 'rssi_dbm' as power in dB: 400 samples at 100 Hz, from column")


def test_irregular_rows_are_counted_and_a_gap_stays_a_gap(read):
    rows = [*ROWS[:10], ROWS[11], ROWS[10], *ROWS[12:20], ROWS[19], *ROWS[25:30], "0.30,NaN", "0.31,", *ROWS[32:]]
    trace = read("\n".join(["time_s,rssi_dbm", *rows, ""]))
    expected = POWER.copy()
    expected[20:25] = expected[30:32] = np.nan
    assert_trace(trace, expected)
    assert "2 missing values, 1 gaps (5 samples), 1 repeated and 1 unordered times, jitter 0.0%" in trace.notes[-1]


def test_jitter_is_measured(read):
    times = np.arange(400) / 100 + 0.0005 * (np.arange(400) % 2)
    assert read(table("time_s,rssi", times, DECIBELS)).irregularities.jitter == pytest.approx(0.05, rel=0.01)


def test_one_link_of_several_with_its_marker(read):
    values = np.column_stack([DECIBELS - 9, np.where(np.arange(400) % 50 == 7, -120, DECIBELS)]).ravel()
    content = table("time_s,link,rssi", np.arange(800) // 2 / 100, ["ap0", "ap1"] * 400, values)
    with pytest.raises(ValueError, match="trace.where='link:ap0'"):
        read(content)
    with pytest.raises(ValueError, match=r"matches no row.*\['ap0', 'ap1'\]"):
        read(content, where="link:ap9")
    with pytest.raises(ValueError, match="trace.missing=-120"):
        read(content, where="link:ap1")
    assert_trace(read(content, where="link:ap1", missing=-120), np.where(np.arange(400) % 50 == 7, np.nan, POWER))


def test_a_deep_fade_that_is_held_is_no_marker(read):
    values = np.repeat([-80, -81, -84, -98, -99, -105, -99, -82], 20)
    assert_trace(read(table("rsrp", values), sample_rate=100), 10 ** (values / 10))


def packed(save, *arguments, **keys):
    buffer = io.BytesIO()
    save(buffer, *arguments, **keys)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", "", "empty"),
        ("a.csv", " \n\n", "empty"),
        ("a.npy", "", "empty"),
        ("a.csv", "time,rssi\n", "no rows of numbers"),
        ("a.csv", _RANDOM.bytes(5000), "binary"),
        ("a.csv", "\n".join([*ROWS[:20], ""]), "too short"),
        ("a.csv", CLEAN[:-9], "cut off in row 401"),
        ("a.csv", CLEAN[:-5], "cut off in row 401"),
        ("a.csv", gzip.compress(CLEAN.encode(), mtime=0)[:-50], "cut-off"),
        ("a.csv", with_row(7, "0.05,oops"), "row 7 of column 'rssi_dbm' holds 'oops'"),
        ("a.csv", with_row(2, "about 0,-70"), "row 2 of column 'time_s' holds 'about 0'"),
        ("a.csv", with_row(9, "#DIV/0!,-70"), "row 9 of column 'time_s' holds '#DIV/0!'"),
        ("a.csv", table("timestamp,rssi", 45376 + np.arange(400) / 86400, DECIBELS), "trace.time_unit"),
        ("a.tsv", "time_ms\trssi\n" + "".join(f"{1000 + 10 * n:,}\t{-70 - n % 9}\n" for n in range(400)), "thousands"),
        ("a.csv", with_row(300, "2.98,-70,1"), "row 300 has more than 2 values"),
        ("a.csv", with_row(401, "1e9,-70"), "row 401 follows a gap"),
        ("a.csv", table("time_s,rssi", np.arange(400) / 100, [-70] * 400), "constant"),
        ("a.csv", table("rssi", DECIBELS), "trace.sample_rate"),
        ("a.csv", table("t,rssi", range(0, 4000, 10), DECIBELS), "trace.time_unit"),
        ("a.csv", table("time_s,x", np.arange(400) / 100, POWER), "trace.unit"),
        ("a.csv", table("time_s,a_dbm,b_dbm", np.arange(400) / 100, DECIBELS, DECIBELS), "trace.column"),
        ("a.npy", packed(np.save, GAIN)[:-100], "cut off"),
        ("a.npz", packed(np.savez, GAIN)[:-100], "cut off"),
        ("a.mat", packed(scipy.io.savemat, {"h": GAIN})[:-100], "cut off"),
        ("a.sigmf-meta", "{", "damaged"),
    ],
    ids=lambda value: ascii(value)[:20],
)
def test_a_bad_or_doubtful_file_gets_one_line_with_the_cause(read, name, content, message):
    with pytest.raises(ValueError, match=message) as error:
        read(content, name)
    assert "\n" not in str(error.value) and name in str(error.value)


def test_nothing_is_unpickled(read, tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "sprung").touch, ()

    objects = np.array([Trap()], dtype=object)
    for name, content in (
        ("a.npy", packed(np.save, objects)),
        ("a.npz", packed(np.savez, objects)),
        ("b.npy", pickle.dumps(Trap())),
    ):
        with pytest.raises(ValueError, match="pickled|not an .npy"):
            read(content, name, sample_rate=1)
    assert not (tmp_path / "sprung").exists()


def test_the_size_limit_holds_packed_and_unpacked(read, monkeypatch):
    monkeypatch.setattr(options, "MAX_BYTES", 100_000)
    zeros = np.zeros(50_000)
    lying = io.BytesIO()
    with zipfile.ZipFile(lying, "w") as archive:
        archive.writestr("h.npy", packed(np.save, zeros)[:200])
    for name, content in (
        ("a.csv", "1\n" * 60_000),
        ("a.csv.gz", gzip.compress(b"1\n" * 60_000)),
        ("a.npy", packed(np.save, zeros)[:200]),
        ("a.npz", packed(np.savez_compressed, zeros)),
        ("b.npz", lying.getvalue()),
        ("a.mat", packed(scipy.io.savemat, {"h": zeros}, do_compression=True)),
    ):
        with pytest.raises(ValueError, match="over the limit"):
            read(content, name, sample_rate=1)


@pytest.mark.parametrize(
    ("header", "time", "level"),
    [
        ("time,level", "{:.2f} s", "{:.6f} dBm"),
        ("time (ms),level", "{:.2f}s", "{:.6f}dB"),
        ("time_s,rssi_dbm", "{:.2f}", "{:.6f}"),
    ],
)
def test_units_in_cells_a_code_fence_and_other_spellings_of_digits(read, header, time, level):
    levels = [level.format(each) for each in DECIBELS]
    if level.endswith("}"):
        wide = str.maketrans("0123456789.-", "０１２３４５６７８９．－")
        levels = [each.translate(wide) if n % 2 else each[1:] + "-" for n, each in enumerate(levels)]
    text = table(header, [time.format(n / 100) for n in range(len(levels))], levels)
    assert_trace(read(f"```csv\n{text}```\n"))


def test_a_cell_in_another_unit_is_refused(read):
    times = [f"{n / 100} s" if n != 350 else "3500 ms" for n in range(len(DECIBELS))]
    with pytest.raises(ValueError, match="row 352 .*'3500 ms'"):
        read(table("time,rssi", times, DECIBELS))
