"""task=simulate: paths saved for other tools."""

import functools

import numpy as np

from torchfade import plots, simulate, simulate_gain
from torchfade.app.keys.config import LEVELS
from torchfade.app.run.context import Context
from torchfade.app.run.report import Report
from torchfade.estimators.notes import default_snr_notes, path_shadowing_notes
from torchfade.problem import pose
from torchfade.support import checks
from torchfade.support.files import whole_file
from torchfade.support.tracking import watched

_DEFAULT_PATHS = 1000


def _write_rows(context: Context, times: np.ndarray, values: np.ndarray) -> None:
    """Write paths.csv, a row for each path, branch, subband and slot."""
    is_gain = np.iscomplexobj(values)
    values = values[:, None] if is_gain and values.ndim == 2 else values
    names = ("path", "branch", *["sender"] * (values.ndim == 5), "subband")[: values.ndim - 1]
    with whole_file(context.folder / "paths.csv") as file:
        file.write(f"{','.join(names)},time,{'i,q' if is_gain else 'power'}\n")
        for place in watched(np.ndindex(values.shape[:-1])):
            row, lead = values[place], ",".join(map(str, place))
            columns = (row.real, row.imag) if is_gain else (row,)
            np.savetxt(file, np.column_stack([times, *columns]), fmt=f"{lead},%.12g" + ",%.17g" * len(columns))


def run(context: Context) -> Report:
    config, channel = context.config, context.channel()
    checks.choice("save_as", config.save_as, ("npy", "csv"))
    levels = {name: getattr(config, name) for name in LEVELS[:3]}
    posed = pose(channel, config.window, config.steps, device="cpu", **levels)
    level, single = posed.threshold.item() * posed.amplitude, channel.has_gain
    arguments = {name: getattr(config, name) for name in ("window", "steps", "seed", "device", "compile")}
    arguments["paths"] = _DEFAULT_PATHS if config.paths is None else config.paths
    notes = [*channel.notes, *path_shadowing_notes(channel), *default_snr_notes(channel, levels)]
    power = functools.partial(simulate, channel, dynamics=config.dynamics, substeps=config.substeps, **arguments)
    if config.dynamics == "iq" and single:
        values, what = simulate_gain(channel, **arguments).cpu().numpy(), "complex gain"
    else:
        values, what = power().cpu().numpy(), "power"
        notes += [f"dynamics={config.dynamics} keeps the law of R at each time, not that of the whole path."] * (
            config.dynamics != "iq"
        )
    times = np.arange(values.shape[-1]) * (config.window / config.steps)
    marks_losses = config.has_link or config.snr_db is not None
    # All is drawn before any file is written, so that a time limit leaves no half of a result.
    powers = (
        values if what == "power" else power(paths=len(values) if marks_losses else min(3, len(values))).cpu().numpy()
    )
    context.claim()
    if config.save_as == "csv":
        _write_rows(context, times, values)
    else:
        with whole_file(context.folder / "paths.npy", binary=True) as file:
            np.save(file, values, allow_pickle=False)
    if marks_losses:
        lost = powers < level**2
        with whole_file(context.folder / f"lost.{config.save_as}", binary=True) as file:
            np.save(file, lost) if config.save_as == "npy" else np.savetxt(file, lost, fmt="%d", delimiter=",")
        notes.append(f"lost.{config.save_as} marks the lost packets, {lost.mean():.3g} of all, by path and slot.")
    name = f"paths.{config.save_as}"
    return Report(
        f"{context.describe()}\n{name} holds the {what}, {' x '.join(map(str, values.shape))}\n{context.understood()}",
        result={"file": name, "quantity": what, "shape": list(values.shape), "slot": config.window / config.steps},
        figures={"paths": plots.paths_figure(times, powers[:3], level, context.describe())},
        notes=notes,
        warnings=list(channel.cautions),
    )
