"""Reading each format: time in proportion to the rows, and raw I/Q in bounded memory."""

import json
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
from scipy.io import savemat, wavfile

from benchmarks.common import Row, check, in_process, timed
from torchfade import read_trace

_RATE = 1000
_AVERAGED = "import torchfade as t; print(t.read_trace({path!r}, 1e7, average=1e-3).power.mean())"


def _frame(gain: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame({"time_s": np.arange(len(gain)) / _RATE, "rssi_dbm": (20 * np.log10(abs(gain))).round(4)})


def _hdf5(path: Path, gain: np.ndarray) -> None:
    with h5py.File(path, "w") as file:
        file.update(_frame(gain).to_dict("series"))


def _sigmf(path: Path, gain: np.ndarray) -> None:
    gain.tofile(path.with_suffix(".sigmf-data"))
    path.write_text(json.dumps({"global": {"core:datatype": "cf32_le", "core:sample_rate": _RATE}}))


def _listed(path: Path, gain: np.ndarray) -> None:
    lists = [f"[{each.real:.4f},{each.imag:.4f}]" for each in gain]
    _frame(gain)[["time_s"]].assign(data=lists).to_csv(path, index=False)


# The file's name, the fewer rows, its writer, and the keys that it needs.
_FORMATS: tuple[tuple[str, int, Callable[[Path, np.ndarray], object], dict], ...] = (
    ("text.csv", 200_000, lambda path, gain: _frame(gain).to_csv(path, index=False), {}),
    ("text.csv.gz", 100_000, lambda path, gain: _frame(gain).to_csv(path, index=False), {}),
    ("lists.csv", 50_000, _listed, {"column": ["data_0", "data_1"]}),
    ("lines.jsonl", 50_000, lambda path, gain: _frame(gain).to_json(path, orient="records", lines=True), {}),
    ("sheet.xlsx", 10_000, lambda path, gain: _frame(gain).to_excel(path, index=False), {}),
    ("table.parquet", 500_000, lambda path, gain: _frame(gain).to_parquet(path), {}),
    ("table.h5", 500_000, _hdf5, {}),
    ("table.mat", 500_000, lambda path, gain: savemat(path, dict(_frame(gain).to_dict("series"))), {}),
    ("gain.npy", 500_000, np.save, {"sample_rate": _RATE}),
    ("gain.npz", 500_000, lambda path, gain: np.savez(path, gain=gain), {"sample_rate": _RATE}),
    ("gain.sigmf-meta", 500_000, _sigmf, {}),
    ("gain.cf32", 500_000, lambda path, gain: gain.tofile(path), {"sample_rate": _RATE}),
    ("gain.wav", 500_000, lambda path, gain: wavfile.write(path, _RATE, gain.view(np.float32).reshape(-1, 2)), {}),
)


def _gain(rows: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal(2 * rows, np.float32).view(np.complex64)


def _seconds(path: Path, rows: int, write: Callable[[Path, np.ndarray], object], keys: dict) -> float:
    write(path, gain := _gain(rows))
    seconds, trace = timed(lambda: read_trace(path, **keys), 3)
    check(path.name, trace.power.sum(), 1e-4 * rows, np.square(abs(gain), dtype=float).sum())
    return seconds


def run() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        for name, rows, write, keys in _FORMATS:
            few, many = (_seconds(Path(folder, name), count, write, keys) for count in (rows, 10 * rows))
            yield Row(f"`{name}`: {10 * rows:,} rows ({many:.2g} s) over a tenth of them", many / few, "times", most=12)
        piece, path = _gain(10**7), Path(folder, "long.cf32")
        with path.open("wb") as file:
            for _ in range(25):
                piece.tofile(file)
        _, memory, output = in_process("-c", _AVERAGED.format(path=str(path)))
        check("trace.average", float(output), 1e-5, np.square(abs(piece), dtype=float).mean())
        yield Row("Memory for 2 GB of raw I/Q with `trace.average`", memory, "GB", most=1)
