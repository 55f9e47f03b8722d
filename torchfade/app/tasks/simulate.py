"""task=simulate: paths saved for other tools."""

import numpy as np

from torchfade import checks, plots, simulate, simulate_gain
from torchfade.app.context import Context
from torchfade.app.files import whole_file
from torchfade.app.report import Report

_DEFAULT_PATHS = 1000


def _write_rows(context: Context, times: np.ndarray, values: np.ndarray) -> None:
    """Write paths.csv, a row for each path, branch and slot, from values [paths, branches, steps]."""
    is_gain = np.iscomplexobj(values)
    with whole_file(context.folder / "paths.csv") as file:
        file.write("path,branch,time,i,q\n" if is_gain else "path,time,power\n")
        for path, branch in np.ndindex(values.shape[:2]):
            row = values[path, branch]
            columns, lead = ((row.real, row.imag), f"{path},{branch}") if is_gain else ((row,), f"{path}")
            np.savetxt(file, np.column_stack([times, *columns]), fmt=f"{lead},%.12g" + ",%.17g" * len(columns))


def run(context: Context) -> Report:
    config, channel = context.config, context.channel()
    checks.choice("save_as", config.save_as, ("npy", "csv"))
    level = channel.envelope_level(config.threshold, config.threshold_db).item()
    arguments = {name: getattr(config, name) for name in ("window", "steps", "seed", "device", "compile")}
    arguments["paths"] = _DEFAULT_PATHS if config.paths is None else config.paths
    notes = []
    if config.dynamics == "iq":
        drawn, what = simulate_gain(channel, **arguments), "complex gain"
    else:
        drawn, what = simulate(channel, dynamics=config.dynamics, substeps=config.substeps, **arguments), "power"
        notes.append(f"dynamics={config.dynamics} keeps the law of R at each time, not that of the whole path.")
    values = drawn.cpu().numpy()
    times = np.arange(values.shape[-1]) * (config.window / config.steps)
    by_branch = values.reshape(len(values), -1, len(times))
    if config.save_as == "csv":
        _write_rows(context, times, by_branch)
    else:
        with whole_file(context.folder / "paths.npy", binary=True) as file:
            np.save(file, values, allow_pickle=False)
    power = (abs(by_branch[:3]) ** 2).sum(1) if config.dynamics == "iq" else values
    name = f"paths.{config.save_as}"
    return Report(
        f"{context.describe()}\n{name} holds the {what}, {' x '.join(map(str, values.shape))}",
        result={"file": name, "quantity": what, "shape": list(values.shape), "slot": config.window / config.steps},
        figures={"paths": plots.paths_figure(times, power, level, context.describe())},
        notes=notes,
    )
