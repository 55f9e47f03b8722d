"""A reading is judged by its values: the faults under any name, and no false alarm."""

import json
import re
import shlex
import struct

import h5py
import numpy as np
import pandas as pd
import pytest
import yaml
from scipy.io import netcdf_file
from scipy.signal import lfilter
from support import ROOT

from torchfade import read_trace

SAMPLES = ROOT / "tests" / "traces" / "samples"
CASES = json.loads((SAMPLES / "more_expected.json").read_text())


def gain(random, size, kept=0.95):
    return lfilter([(1 - kept**2) ** 0.5], [1, -kept], [1, 1j] @ random.normal(0, 0.5**0.5, (2, size + 300)))[300:]


def levels(random, size, kept=0.95, mean=-70):
    return mean + 20 * np.log10(abs(gain(random, size, kept)))


def remedied(source, **keys):
    """Return the trace after pasting each refusal's first remedy, and the keys that took."""
    for _ in range(3):
        try:
            return read_trace(source, **keys), keys
        except ValueError as error:
            assert "\n" not in str(error)
            (argument,) = shlex.split(re.search(r"'trace\.\w+=.*?'|trace\.\w+=[^\s;,]+", str(error))[0])
            name, value = argument.removeprefix("trace.").split("=", 1)
            keys = {**keys, name: value if name == "where" and value[0] not in '["' else yaml.safe_load(value)}
            keys = {**keys, "column": None} if name == "antennas" else keys
    raise AssertionError(keys)


@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case['file']} {case['keys']}")
def test_a_sample_is_read_right_or_refused_with_a_remedy_that_works(case):
    path, keys = SAMPLES / case["file"], case["keys"]
    if names := case.get("refusal_names", case.get("or_refusal_names")):
        with pytest.raises(ValueError, match=names):
            read_trace(path, **keys)
    if path.suffix == ".pcap":
        return
    trace = remedied(path, **keys)[0]
    power = trace.parts.powers.sum((1, 2)) if trace.parts else trace.power
    faded = power < np.nanmean(power) / 10
    runs = np.diff(np.flatnonzero(np.diff(faded, prepend=False, append=False)))[::2]
    found = {"samples": len(faded), "missing": np.isnan(power).sum(), "faded": faded.sum(), "longest": runs.max()}
    assert len(faded) >= 100 and all(case.get(name, value) == value for name, value in found.items())
    assert trace.sample_rate == pytest.approx(case.get("sample_rate", trace.sample_rate), rel=0.005)
    if "longest_seconds" in case:
        assert runs.max() / trace.sample_rate == pytest.approx(case["longest_seconds"], rel=0.1)


def single_link(number):
    random = np.random.default_rng(number)
    size, kept = int(random.choice([150, 600, 3000])), random.choice([0, 0.5, 0.9, 0.99])
    scatter, sight = gain(random, size, kept), random.choice([0, 0, 1, 10]) ** 0.5
    level = 20 * np.log10(abs(scatter.real if number % 7 == 0 else scatter + sight)) + random.uniform(-90, -30)
    level += random.choice([0, 0, 6, 12]) * 2**0.5 * gain(random, size, 0.995).real
    step = random.choice([1e-3, 0.1, 1, 1, 2])
    level = (level.clip(min=np.quantile(level, random.choice([0, 0, 0.03]))) / step).round() * step
    others = {
        "txp": (-(level - level.mean()) / 4 + random.normal(0, random.choice([0, 0.3]), size)).round(),
        "quality": np.where(level > np.quantile(level, 0.2), "good", "weak"),
        "mcs": np.digitize(np.roll(level, 1), np.quantile(level, [0.1, 0.25, 0.5, 0.7, 0.9])),
        "retries": random.integers(0, 3, size),
        "seq": np.arange(size) % 16,
        "state": np.repeat(["idle", "busy", "idle"], size // 3),
        "freq": (5e6 + random.normal(0, 0.02, size)).round(3),
    }
    frame = pd.DataFrame({"time_s": np.arange(size) / 10, "rssi": level, **others})
    return frame[["time_s", "rssi", *random.choice(list(others), 3, replace=False)]]


@pytest.mark.slow
def test_no_single_link_is_refused_or_trimmed():
    faults = []
    for number in range(200):
        frame = single_link(number)
        try:
            np.testing.assert_allclose(10 * np.log10(read_trace(frame).power), frame.rssi)
        except (ValueError, AssertionError) as error:
            faults.append((number, str(error)[:150]))
    assert not faults


@pytest.mark.parametrize("number", range(24))
def test_mixed_links_are_refused_under_any_name(number):
    random = np.random.default_rng(number)
    count, size = int(random.integers(2, 7)), 3000
    turns = [
        np.arange(size) % count,
        random.integers(count, size=size),
        random.integers(count, size=size // 5).repeat(5),
    ]
    which, apart = turns[number % 3], random.choice([0, 5, 15])
    each = np.array([levels(random, size, 0.995, -60 - apart * link) for link in range(count)]).round()
    names = random.permutation(50)[:count] if number % 2 else np.array([f"z{link}" for link in range(count)])
    frame = pd.DataFrame({"qq": names[which], "time_s": np.arange(size) / 50, "rssi": each[which, np.arange(size)]})
    with pytest.raises(ValueError, match="several links: column 'qq'"):
        read_trace(frame)
    trace, keys = remedied(frame)
    own = frame.rssi[frame.qq.astype(str) == keys["where"][3:]]
    assert set(10 * np.log10(trace.power[np.isfinite(trace.power)]).round(7)) <= {*(10 * (own / 10).round(7))}


@pytest.mark.parametrize(
    ("marker", "count"), [(0, 1), (255, 2), (-128, 40), (-32768, 1), (-1, 5), (-999.9, 300), (-100, 60)]
)
def test_a_marker_is_found_whatever_its_value(marker, count):
    random = np.random.default_rng(count)
    level = levels(random, 2000, 0.99, -60).round(1)
    level[random.choice(2000, count, replace=False)] = marker
    trace, keys = remedied(level, sample_rate=10, unit="db")
    assert keys["missing"] == marker and np.array_equal(np.isnan(trace.power), level == marker)


@pytest.mark.parametrize("filler", [0j, 0.7 + 0.2j])
def test_padding_is_left_out_with_a_note(filler):
    values = np.append(gain(np.random.default_rng(0), 1000), np.full(200, filler))
    trace = read_trace(values, 10)
    assert np.isnan(trace.power).sum() == 200 and "padding" in " ".join(trace.notes)
    assert np.isfinite(read_trace(values, 10, missing=[]).power).all()


def test_unnamed_levels_are_no_i_and_q_and_a_strong_line_of_sight_is():
    random = np.random.default_rng(0)
    with pytest.raises(ValueError, match="trace.antennas=.0,1"):
        read_trace(np.column_stack([levels(random, 500), levels(random, 500)]), 10, column=[0, 1])
    strong = 30 + 20j + gain(random, 500)
    np.testing.assert_allclose(
        read_trace(np.column_stack([strong.real, strong.imag]), 10, column=[0, 1]).power, abs(strong) ** 2
    )


def test_errors_name_every_column_and_an_empty_one(tmp_path):
    names = [f"{letter}_dbm" for letter in "abcdefghijklmopr"]
    with pytest.raises(ValueError, match="'p_dbm', 'r_dbm'"):
        read_trace(pd.DataFrame(np.random.default_rng(0).normal(-70, 5, (200, 16)), columns=names), 10)
    (tmp_path / "log.csv").write_text("time_s,rssi\n" + "".join(f"{row / 10},\n" for row in range(300)))
    with pytest.raises(ValueError, match="'rssi' holds no values"):
        read_trace(tmp_path / "log.csv")


def test_bursts_end_no_fade_and_a_long_pause_does():
    random = np.random.default_rng(0)
    fine = levels(random, 200_000, 0.999)
    times = (np.arange(0, 200_000, 50)[:, None] + np.arange(4)).ravel()
    times = times[(times < 90_000) | (times > 100_000)]
    trace = read_trace(pd.DataFrame({"time_ms": times, "rssi": fine[times]}))
    assert trace.irregularities.gaps == 1 and np.isnan(trace.power).mean() == pytest.approx(0.05, rel=0.05)
    assert np.nanmean(trace.power) == pytest.approx(np.mean(10 ** (fine[times] / 10)), rel=0.01)


@pytest.mark.parametrize("classic", [False, True])
def test_netcdf_is_unpacked(classic, tmp_path):
    level = levels(np.random.default_rng(0), 400).round(2)
    stored, said = (
        ((level + 70) * 100).round().astype("i2"),
        {"scale_factor": 0.01, "add_offset": -70.0, "units": "dBm"},
    )
    stored[7], level[7], path = 32767, np.nan, tmp_path / "link.nc"
    variables = {
        "rx": (stored, {**said, "_FillValue": np.int16(32767)}),
        "obs": (np.arange(400.0), {"units": "minutes since 2020-1-1"}),
    }
    with netcdf_file(path, "w") if classic else h5py.File(path, "w") as file:
        if classic:
            file.createDimension("n", 400)
        for name, (values, attributes) in variables.items():
            made = (
                file.createVariable(name, values.dtype, ("n",))
                if classic
                else file.create_dataset(name, (400,), values.dtype)
            )
            made[:] = values
            (made._attributes if classic else made.attrs).update(attributes)
    trace = read_trace(path)
    np.testing.assert_allclose(10 * np.log10(trace.power), level, atol=1e-4)
    assert trace.unit == "dBm" and trace.sample_rate == pytest.approx(1 / 60)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(("code", "size"), [(1, 2), (1, 3), (1, 4), (3, 4), (3, 8)])
def test_a_wav_of_any_order_and_width_is_read_up_to_its_cut(order, code, size, tmp_path):
    values = gain(np.random.default_rng(0), 900) / 4
    numbers, ends = values.view(float), "little" if order == "<" else "big"
    whole = (round(each * 2 ** (8 * size - 1)).to_bytes(size, ends, signed=True) for each in numbers)
    data = b"".join(whole) if code == 1 else numbers.astype(f"{order}f{size}").tobytes()
    chunks = [(b"fmt ", struct.pack(f"{order}HHIIHH", code, 2, 8000, 16000 * size, 2 * size, 8 * size))]
    chunks += [(b"data", data[: 200 * size]), (b"note", b"abc"), (b"data", data[200 * size :])]
    body = b"".join(name + struct.pack(f"{order}I", len(each)) + each + bytes(len(each) % 2) for name, each in chunks)
    (tmp_path / "iq.wav").write_bytes(
        (b"RIFF" if order == "<" else b"RIFX") + b"\0\0\0\0WAVE" + body[: -200 * size - 1]
    )
    trace = read_trace(tmp_path / "iq.wav")
    np.testing.assert_allclose(trace.power**0.5, abs(values[:799]), atol=5e-5)
    assert "cut off" in " ".join(trace.notes)


def test_inspect_shows_how_a_file_was_understood(cli):
    run = cli("task=inspect", f"trace.path={SAMPLES / 'power_control.csv'}", "trace.column=rx", "trace.unit=dbm")
    assert "column 'time_s'" in run.out and "Other columns: 'tx'" in run.out and (run.folder / "trace.png").exists()
    assert run.result["trace"]["samples"] == 1200
