"""Wi-Fi channel state, as the tools for Intel 5300, Atheros and Nexmon cards log it. `csiread` unpacks the gains.

That library trusts a file's lengths, so only records that have been checked here are handed to it.
"""

import struct
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torchfade.traces.formats.arrays import Refusal, array_table, parsing
from torchfade.traces.formats.table import Table
from torchfade.traces.options import ReadOptions, check_samples, check_size, reader

SPACING = 312_500.0  # Hz between subcarriers.
_INTEL_TONES = (np.r_[-28:0:2, -1:28:2, 28], np.arange(-58, 59, 4))  # At 20 and 40 MHz, by IEEE 802.11n, table 7-25f.
_CHIPS = {0x65: "43455c0", 0x4345: "43455c0", 1: "4339", 0x4339: "4339", 3: "4358", 0xDEAD: "4358", 0x4358: "4358"}
_CHIPS |= dict.fromkeys((0x6A, 0xE834, 0x4366), "4366c0")
_PCAP_ORDERS = {b"\xd4\xc3\xb2\xa1": "<", b"\x4d\x3c\xb2\xa1": "<", b"\xa1\xb2\xc3\xd4": ">", b"\xa1\xb2\x3c\x4d": ">"}

# Each yields where a whole record begins and ends, and its shape: None if it holds no gains.
Records = Iterator[tuple[int, int, Any]]


def _intel(data: bytes) -> Records:
    first = 0
    while first + 23 <= len(data) and (end := first + 2 + int.from_bytes(data[first : first + 2])) <= len(data):
        antennas, senders, size, rate = struct.unpack_from("<BB6xHH", data, first + 11)
        fits = 1 <= antennas <= 3 and 1 <= senders <= 3 and size == 60 * antennas * senders + 12 == end - first - 23
        if not (fits if data[first + 2] == 0xBB else data[first + 2] == 0xC1 and end > first + 2):
            return
        placed = sorted(data[first + 18] >> 2 * each & 3 for each in range(antennas))
        usable = data[first + 2] == 0xBB and len(set(placed)) == antennas and placed[-1] < 3
        yield first, end, (antennas, senders, bool(rate & 0x800)) if usable else None
        first = end


def _atheros(data: bytes) -> Records:
    first = 0
    while first + 27 <= len(data):
        length, size, tones, antennas, senders, payload = struct.unpack_from("<H8xH6xBBB4xH", data, first)
        fits = (
            tones in (56, 114)
            and 1 <= antennas <= 3
            and 1 <= senders <= 3
            and 2 * size >= 5 * tones * antennas * senders
        )
        if length != 25 + size + payload or (size and not fits) or first + 2 + length > len(data):
            return
        yield first, first + 2 + length, (antennas, senders, tones) if size and size <= 4000 else None
        first += 2 + length


def _nexmon(data: bytes) -> Records:
    first, order = 24, _PCAP_ORDERS.get(data[:4])
    while order and first + 16 <= len(data):
        size, sent = struct.unpack_from(f"{order}II", data, first + 8)
        if (end := first + 16 + size) > len(data):
            return
        ours = (
            sent >= size
            and size - 60 in (256, 260, 512, 516, 1024, 1028)
            and data[first + 22 : first + 28] == b"NEXMON"
        )
        yield (
            first,
            end,
            (int.from_bytes(data[first + 74 : first + 76], "little"), (size - 60) // 256 * 64) if ours else None,
        )
        first = end


def card_of(head: bytes) -> str | None:
    """Return the kind of log that begins with these bytes."""
    if head[:4] in (*_PCAP_ORDERS, b"\x0a\x0d\x0d\x0a"):
        return "Nexmon"
    return next((name for name in ("Intel", "Atheros") if any(each[2] for each in _RECORDS[name](head))), None)


def _unpacked(card: str, path: str, shape: Any, count: int) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """Return the gains [packets, subcarriers, antennas, senders], the subcarriers' numbers, and further columns."""
    library, quiet = reader("csiread"), {"if_report": False, "bufsize": count + 1}
    if card == "Nexmon":
        if shape[0] not in _CHIPS:
            raise Refusal(f"it comes from a Nexmon chip of the unknown version {shape[0]:#x}. Save its gains as .npy.")
        (log := library.Nexmon(path, _CHIPS[shape[0]], shape[1] * 5 // 16, **quiet)).read()
        columns = {
            "time (ns)": log.sec * 10**9 + log.usec * (1 if log.nano else 1000),
            "mac": np.array([bytes(each).hex() for each in log.src_addr.astype(np.uint8)]),
            "antenna": 4 * log.spatial + log.core,
            "channel": log.chan_spec,
        }
        return log.csi[..., None, None], np.fft.fftfreq(shape[1], 1 / shape[1]), columns
    if card == "Intel":
        (log := library.Intel(path, 3, shape[1], **quiet)).read()
        gains = log.get_scaled_csi()
        used = np.flatnonzero((abs(gains) > 0).any((1, 3)).mean(0) > 0.5)
        return gains[:, :, used], _INTEL_TONES[shape[2]], {"time (us)": log.timestamp_low}
    (log := library.Atheros(path, *shape[:2], tones=shape[2], **quiet)).read()
    side = np.arange(1, 29) if shape[2] == 56 else np.arange(2, 59)
    return log.csi, np.r_[-side[::-1], side], {"time (us)": log.timestamp}


def read(path: Path, options: ReadOptions) -> Table:
    check_size("it", path.stat().st_size)
    card = card_of((data := path.read_bytes())[: 2**16]) or ""
    records = list(_RECORDS[card](data))
    if not (shapes := Counter(shape for _, _, shape in records if shape)):
        raise Refusal(
            "it is a packet capture with no Nexmon CSI in it. Export its times and levels as CSV, as with tshark."
        )
    ((shape, count),) = shapes.most_common(1)
    check_samples(count * (shape[1] if card == "Nexmon" else 3 * shape[1] * (30 if card == "Intel" else shape[2])))
    with tempfile.TemporaryDirectory() as folder, parsing(f"a log of {card} CSI"):
        kept = (data[first:end] for first, end, own in records if own == shape)
        (clean := Path(folder) / "log").write_bytes(data[: records[0][0]] + b"".join(kept))
        gains, tones, columns = _unpacked(card, str(clean), shape, count)
    axes = ReadOptions(axes="time,subcarrier,antenna,sender", where=options.where)
    table = array_table({"csi": gains, **columns}, f"a log of {card} CSI", None, axes, tones * SPACING)
    table.notes.append(f"It is a log of {card} CSI, with {count:,} packets.")
    if others := shapes.total() - count:
        table.notes.append(f"{others:,} packets with other antennas or another bandwidth are left out.")
    if rest := len(data) - records[-1][1]:
        table.notes.append(f"It is cut off or damaged, so its last {rest:,} bytes are left out.")
    return table


_RECORDS: dict[str, Callable[[bytes], Records]] = {"Intel": _intel, "Atheros": _atheros, "Nexmon": _nexmon}
