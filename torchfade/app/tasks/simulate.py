"""task=simulate: paths saved for other tools."""

import numpy as np

from torchfade import plots, simulate, simulate_gain
from torchfade.app.keys.config import LEVELS
from torchfade.app.run.context import Context
from torchfade.app.run.report import Report
from torchfade.problem import pose
from torchfade.support import checks
from torchfade.support.files import whole_file

_DEFAULT_PATHS = 1000


def _write_rows(context: Context, times: np.ndarray, values: np.ndarray) -> None:
    """Write paths.csv, a row for each path, branch, subband and slot."""
    is_gain = np.iscomplexobj(values)
    values = values[:, None] if is_gain and values.ndim == 2 else values
    names = ("path", "branch", *["sender"] * (values.ndim == 5), "subband")[: values.ndim - 1]
    with whole_file(context.folder / "paths.csv") as file:
        file.write(f"{','.join(names)},time,{'i,q' if is_gain else 'power'}\n")
        for place in np.ndindex(values.shape[:-1]):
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
    notes = list(channel.notes)
    if config.dynamics == "iq" and single:
        drawn, what = simulate_gain(channel, **arguments), "complex gain"
    else:
        drawn, what = simulate(channel, dynamics=config.dynamics, substeps=config.substeps, **arguments), "power"
        notes += [f"dynamics={config.dynamics} keeps the law of R at each time, not that of the whole path."] * (
            config.dynamics != "iq"
        )
    values = drawn.cpu().numpy()
    times = np.arange(values.shape[-1]) * (config.window / config.steps)
    context.claim()
    if config.save_as == "csv":
        _write_rows(context, times, values)
    else:
        with whole_file(context.folder / "paths.npy", binary=True) as file:
            np.save(file, values, allow_pickle=False)
    if config.has_link or config.snr_db is not None:
        lost = (
            (simulate(channel, dynamics=config.dynamics, substeps=config.substeps, **arguments) < level**2)
            .cpu()
            .numpy()
        )
        with whole_file(context.folder / f"lost.{config.save_as}", binary=True) as file:
            np.save(file, lost) if config.save_as == "npy" else np.savetxt(file, lost, fmt="%d", delimiter=",")
        notes.append(f"lost.{config.save_as} marks the lost packets, {lost.mean():.3g} of all, by path and slot.")
    shown = {**arguments, "paths": min(3, len(values))}
    power = simulate(channel, **shown).cpu().numpy() if config.dynamics == "iq" else values
    name = f"paths.{config.save_as}"
    return Report(
        f"{context.describe()}\n{name} holds the {what}, {' x '.join(map(str, values.shape))}\n{context.understood()}",
        result={"file": name, "quantity": what, "shape": list(values.shape), "slot": config.window / config.steps},
        figures={"paths": plots.paths_figure(times, power, level, context.describe())},
        notes=notes,
        warnings=list(channel.cautions),
    )
