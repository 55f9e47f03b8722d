"""Whole links from recordings of antennas and subcarriers, and the logs of Wi-Fi cards."""

import contextlib
import struct

import numpy as np
import pandas as pd
import pytest
import wideband
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

from torchfade import Link, fit, link_reliability, load_channel, load_result, read_trace

KEYS = {"axes": "time,antenna,subcarrier", "bandwidth": "20MHz"}
QUESTION = {"unavailability": 1e-6, "margin_error_db": 0.15}


@pytest.mark.slow
@pytest.mark.parametrize(("number", "errors", "powers"), [(0, False, False), (3, True, False), (21, True, True)])
def test_a_fitted_link_has_the_true_margin_within_its_band(number, errors, powers):
    link, gains = wideband.recording(number, errors)
    fitted = fit(abs(gains) ** 2 if powers else gains, wideband.RATE, **KEYS, extrapolate=errors, steps=20)
    found, true = (link_reliability(each, **QUESTION) for each in (fitted.channel, link))
    assert fitted.trusted and abs(found.margin_db - true.margin_db) < min(1, 2 * found.std_error["margin_db"])
    assert fitted.arguments["max_doppler"] == pytest.approx(wideband.DOPPLER, rel=0.05)
    # Steps that are even over ±2 dB.
    assert fitted.model.step_db == pytest.approx(errors * 2 / 3**0.5, abs=0.2)


@pytest.mark.slow
def test_a_link_is_stored_and_serves_the_next_command(cli, tmp_path):
    np.save(tmp_path / "csi.npy", wideband.recording(0, True, 500)[1][..., 1::2].transpose(2, 0, 1))
    keys = ("trace.axes=subcarrier,time,antenna", "trace.bandwidth=20MHz", "trace.sample_rate=200", "steps=20")
    folder = cli("task=fit", f"trace.path={tmp_path}/csi.npy", *keys).folder
    link = load_channel(folder)
    assert isinstance(link, Link) and link.branches == 2 and repr(load_result(folder).channel) == repr(link)
    asked = (
        "unavailability=1e-6",
        "margin_error_db=0.15",
        "link.spectral_efficiency=2",
        f"hydra.run.dir={tmp_path}/next",
    )
    run = cli("task=reliability", f"channel_file={folder}", *asked)
    own = link_reliability(link.changed(spectral_efficiency=2), **QUESTION)
    assert run.result["margin_db"] == pytest.approx(own.margin_db, abs=1e-6) and "The fit leaves the margin" in run.out
    assert run.result["std_error"]["margin_db"] == pytest.approx(own.std_error["margin_db"], rel=1e-3)
    with pytest.raises(ValueError, match="fitted with 2 antennas"):
        load_channel(folder, branches=3)


def test_columns_of_levels_are_antennas_of_any_strength():
    noise = np.random.default_rng(0).normal(0, 0.5**0.5, (2, 60_000, 2)) @ [1, 1j]
    left, right = 20 * np.log10(abs(lfilter([(1 - 0.9**2) ** 0.5], [1, -0.9], noise)))
    frame = pd.DataFrame({"left_dbm": left - 60, "right_dbm": right - 66})
    fitted = fit(frame, 100, antennas=["left_dbm", "right_dbm"], steps=20)
    # Two branches of the powers a and b lie under x as often as x² / 2ab.
    true = 10 * np.log10((2e-6 * 1e-6 * 10**-6.6) ** 0.5)
    assert 20 * np.log10(link_reliability(fitted.channel, **QUESTION).threshold) == pytest.approx(true, abs=0.7)
    assert fitted.trusted and fitted.channel.unit == "dBm"


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"axes": "time,antenna,subcarrier"}, "need trace.bandwidth"),
        ({"axes": "time,subcarrier", "bandwidth": 2e7}, "names 2 axes"),
        ({"axes": "antenna,subcarrier,sender"}, "must name time"),
        ({"axes": "time,antenna,tone"}, "subcarrier"),
        ({**KEYS, "model": "rain"}, "whole link"),
    ],
)
def test_bad_axes_get_one_line(keys, message):
    with pytest.raises(ValueError, match=message):
        fit(np.random.default_rng(0).normal(size=(300, 2, 8, 2)) @ [1, 1j], 100, **keys)


def packed(numbers, bits, lead=0):
    """Return numbers of so many bits as one stream, the lowest bit first, with `lead` empty bits before each row."""
    stream = (numbers[..., None] >> np.arange(bits) & 1).reshape(len(numbers), -1)
    return np.packbits(np.pad(stream, ((0, 0), (lead, 0))).ravel(), bitorder="little").tobytes()


def card_log(card, packets=150):
    """Return a log's bytes, and its powers [packets, antennas, subcarriers], by rising frequency."""
    tones = {"intel": 30, "atheros": 56}.get(card, 64)
    parts = np.random.default_rng(0).integers(-100, 100, (packets, tones, 2 if tones < 64 else 1, 2))
    if tones == 64:
        parts[:, [0, 1, *range(27, 38)]] = 0
    powers, records = (parts**2).sum(3).transpose(0, 2, 1), []
    for number, each in enumerate(parts):
        if card == "intel":
            gains = packed(each.reshape(30, -1), 8, lead=3)
            body = (
                struct.pack(
                    "<BIHxxBBBBBbBBHH", 0xBB, 10_000 * number, number, 2, 1, 40, 40, 0, -90, 30, 4, len(gains), 0x101
                )
                + gains
            )
            records.append(struct.pack(">H", len(body)) + body)
        elif card == "atheros":
            gains = packed(each.reshape(1, -1), 10)
            body = (
                struct.pack("<QHH11BH", 10_000 * number, len(gains), 2437, 0, 0, 128, 0, 56, 2, 1, 50, 50, 50, 50, 4)
                + gains
            )
            records.append(struct.pack("<H", len(body) + 4) + body + bytes(4))
        elif card == "nexmon":
            frame = (
                b"\xff" * 6
                + b"NEXMON"
                + bytes(30)
                + struct.pack("<I6sHHHH", 0x11111111, b"abcdef", number, 0, 0x1006, 0x65)
            )
            records.append(struct.pack("<4I", 7, 1000 * number, 316, 316) + frame + each.astype("<i2").tobytes())
        else:
            records.append(f"CSI_DATA,-50,{10_000 * number},[{' '.join(map(str, each.ravel()))} ]\n".encode())
    head = {
        "nexmon": struct.pack("<IHH4I", 0xA1B2C3D4, 2, 4, 0, 0, 2**18, 1),
        "esp32": b"type,rssi,timestamp_us,CSI_DATA\n",
    }
    return head.get(card, b"") + b"".join(records), powers[
        ..., [*range(38, 64), *range(2, 27)]
    ] if tones == 64 else powers


@pytest.mark.parametrize("card", ["intel", "atheros", "nexmon", "esp32"])
def test_a_cards_log_gives_all_its_subcarriers_up_to_a_cut(card, tmp_path):
    data, powers = card_log(card)
    (tmp_path / "log.dat").write_bytes(data if card == "esp32" else data[:-9])
    trace = read_trace(tmp_path / "log.dat")
    found, powers = trace.parts.powers, powers[: len(trace.power)]
    # An Intel card's gains are scaled to each packet's RSSI.
    np.testing.assert_allclose(*(each / each.mean((1, 2), keepdims=True) for each in (found, powers)), atol=1e-9)
    assert len(found) == 150 - (card != "esp32") and ("cut off" in " ".join(trace.notes)) == (card != "esp32")
    assert 16e6 < trace.parts.bandwidth < 19e6 and trace.sample_rate == pytest.approx(1000 if card == "nexmon" else 100)


@settings(max_examples=60, suppress_health_check=list(HealthCheck))
@given(
    st.sampled_from(["intel", "atheros", "nexmon"]),
    st.lists(st.tuples(st.integers(0, 700), st.integers(0, 255)), max_size=6),
)
def test_a_damaged_log_is_read_or_refused(tmp_path, card, edits):
    data = bytearray(card_log(card, 110)[0])
    for place, value in edits:
        data[place] = value
    (tmp_path / "log.dat").write_bytes(data)
    with contextlib.suppress(ValueError):
        assert read_trace(tmp_path / "log.dat").parts.values.shape[2] >= 30
