"""Every task on a hard input, against twice its `time_limit` plus two seconds. Imports are not counted."""

import contextlib
import functools
import importlib
import io
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import numpy as np

from benchmarks.common import ROOT, Row, timed
from torchfade import DopplerChannel, simulate
from torchfade.app.command.main import main

_LIMIT = 2
_ROBOT = "channel=doppler channel.max_doppler=25"
_WIDE = f"{_ROBOT} link.profile=TDL-C link.delay_spread=100ns link.bandwidth=20MHz"
_HARD = f"{_WIDE} branches=4 link.combining=mmse link.interferers_db=[10,3] link.mcs=10 link.packet_bits=256"
_LINK = "trace.path=link.npy trace.sample_rate=200 trace.axes=time,antenna,subcarrier trace.bandwidth=20MHz"
_SHARDS = f"task=reliability {_WIDE} branches=2 survival_time=2ms mtbf=10yr paths=2000 shards=2"
JOBS = {
    "ccdf, 1e11 paths": "paths=1e11",
    "ccdf, an exact method on 2,000 slots": "method=quadrature slot=1ms steps=2000 durations=all",
    "ccdf, MMSE on a wide band": _HARD,
    "ccdf, 8 copies and 500 slots": (
        f"{_ROBOT} link.transmissions=8 link.transmission_interval=0.1ms slot=1ms steps=500 statistic=longest "
        "durations=[0.4]"
    ),
    "margin, MMSE on a wide band": f"task=margin {_HARD} statistic=longest",
    "reliability, MMSE on a wide band": f"task=reliability {_HARD} survival_time=5ms mtbf=10yr",
    "reliability, a fitted link": "task=reliability channel_file=fitted survival_time=2ms mtbf=10yr",
    "compare, 200 rows": f"task=compare {_ROBOT} branches=range(1,5) channel.k_factor=range(0,50) survival_time=2ms",
    "compare, hard rows": f"task=compare {_HARD} survival_time=1ms,5ms,20ms",
    "compare, 9,000 rows": f"task=compare {_ROBOT} channel.k_factor=range(0,9000)",
    "compare, 200,000 rows": f"task=compare {_ROBOT} branches=range(1,200000)",
    "simulate, a million slots": "task=simulate steps=1e6 window=1000 paths=3",
    "simulate, a wide band": f"task=simulate {_HARD} paths=2000",
    "simulate, as text": "task=simulate paths=1e5 save_as=csv",
    "failures, a million": f"task=failures {_ROBOT} snr_db=30 paths=1e6",
    "failures, many": f"task=failures {_ROBOT} snr_db=30 paths=2e5",
    "failures, a wide band": f"task=failures {_WIDE} branches=2 survival_time=2ms snr_db=20 paths=4000",
    "failures, MMSE on a wide band": f"task=failures {_HARD} survival_time=5ms snr_db=20 paths=200",
    "inspect, 20 million samples": "task=inspect trace.unit=power trace.path=long.npy trace.sample_rate=1000",
    "inspect, 5 million rows of text": "task=inspect trace.path=long.csv trace.sample_rate=1000",
    "fit, 20 million samples": "task=fit trace.unit=power trace.path=long.npy trace.sample_rate=1000",
    "fit, 1e9 paths": "task=fit trace.unit=power trace.path=short.npy trace.sample_rate=1000 paths=1e9",
    "fit, a link": f"task=fit {_LINK}",
    "study, Table I": "experiment=paper/table1 paths=1e9",
    "study, a histogram": "experiment=paper/histogram_rice paths=1e9",
    "study, the projection's gap": "experiment=projection_gap",
    "study, a link's design": "experiment=urllc",
    "study, rain": "experiment=satellite_rain",
    "merge, a margin": "task=merge shards_dir=shards",
}


def _command(keys: str, folder: str) -> str:
    """Run the command in this process, and return how it ended."""
    arguments, said = ["torchfade", *keys.split(), f"hydra.run.dir={folder}"], io.StringIO()
    try:
        with mock.patch("sys.argv", arguments), contextlib.redirect_stdout(said), contextlib.redirect_stderr(said):
            main()
    except SystemExit as stop:
        print(keys, stop.code, sep="\n  ", file=sys.stderr)
        return "refused"
    return "answered"


def _write_inputs() -> None:
    sys.path.append(str(ROOT / "tests"))
    np.save("link.npy", importlib.import_module("wideband").recording(101, errors=True)[1])
    power = simulate(DopplerChannel(20), slot=1e-3, steps=50_000, paths=1)[0].numpy()
    np.save("short.npy", power)
    np.save("long.npy", np.tile(power, 400))
    Path("long.csv").write_text("rssi_dbm\n" + "".join(f"{level:.2f}\n" for level in 10 * np.log10(power) - 60) * 100)
    _command(f"task=fit {_LINK}", "fitted")
    for shard in range(2):
        _command(f"{_SHARDS} shard={shard}", f"shards/{shard}")


def run() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        _write_inputs()
        for number, (name, keys) in enumerate(JOBS.items()):
            seconds, end = timed(functools.partial(_command, f"{keys} time_limit={_LIMIT}", f"job{number}"))
            yield Row(f"{name}, with time_limit={_LIMIT}: {end}", seconds, "s", most=2 * _LIMIT + 2)
