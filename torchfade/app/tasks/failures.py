"""task=failures: channels drawn given that the link fails, saved for other tools."""

import numpy as np
import scipy.io

from torchfade import plots, sample_failures
from torchfade.app.keys.config import LEVELS
from torchfade.app.run.context import Context
from torchfade.app.run.report import Report
from torchfade.support.files import whole_file

_DEFAULT_PATHS = 1000
_FORMAT = 1
_ARRAYS = ("gains", "delays", "times", "interferers", "slot_times", "signal_db", "interference_db", "margin_db")


def run(context: Context) -> Report:
    config = context.config
    arguments = {name: getattr(config, name) for name in (*LEVELS[:3], "survival_time", "seed", "device", "time_limit")}
    paths = _DEFAULT_PATHS if config.paths is None else config.paths
    found = sample_failures(context.channel(), config.slot_length, paths=paths, **arguments)  # type: ignore[arg-type]
    arrays = {name: each.cpu().numpy() for name in _ARRAYS if (each := getattr(found, name)) is not None}
    arrays |= {"format": _FORMAT, "run": found.run}
    context.claim()
    with whole_file(context.folder / "failures.npz", binary=True) as file:
        np.savez(file, **arrays)
    with whole_file(context.folder / "failures.mat", binary=True) as file:
        scipy.io.savemat(file, arrays)
    figure, (axes,) = plots.panels(title=context.describe_channel())
    found.plot(axes)
    shape = " x ".join(map(str, found.gains.shape))
    return Report(
        f"{context.describe_channel()}\nfailures.npz and failures.mat hold the gains, {shape}: paths, receive "
        f"antennas, transmit antennas, taps and times.\n{context.understood()}",
        result={"files": ["failures.npz", "failures.mat"], "shape": list(found.gains.shape), "table": found.columns()},
        tables={"failures": found.columns()},
        figures={"failures": figure},
        notes=list(found.notes),
        warnings=list(found.warnings),
    )
