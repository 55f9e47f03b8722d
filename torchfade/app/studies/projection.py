"""Studies of the projected SDE's backward equation: its solution, and how far it is from the true channel."""

from typing import Any

import numpy as np

from torchfade import OUChannel, hoyt, plots, rayleigh, rice, value_function
from torchfade.app.run.report import Report
from torchfade.app.studies.common import Study, stacked
from torchfade.results import aligned


def value_maps(study: Study) -> Report:
    channel, config = study.ou_channel(), study.config
    solved = value_function(channel, dynamics=config.dynamics, **study.event)
    times, power = solved.times.cpu().numpy(), solved.power.cpu().numpy()
    shown = power <= study.numbers("max_power", above=0)[0]
    if shown.sum() < 2:
        raise ValueError("study.max_power leaves nothing to draw. Raise it.")
    value, control = (field.cpu().numpy()[..., shown] for field in (solved.value, solved.control))
    now, left = (int(abs(times - study.numbers(name, least=0)[0]).argmin()) for name in ("time", "remaining"))
    cuts: dict[str, tuple[str, Any]] = {
        f"at $t$ = {times[now]:g} s": ("further time in fade $z$ (s)", (now, slice(None))),
        f"for $z$ = {times[left]:g} s more in fade": ("time $t$ (s)", (slice(None), left)),
    }
    figure, panels = plots.panels(2, 2, study.context.describe())
    level = channel.envelope_level(config.threshold, config.threshold_db).item() ** 2
    tables = {}
    for row, (title, (label, cut)) in enumerate(cuts.items()):
        logs = np.log10(np.where(value[cut] > 0, value[cut], np.nan))
        fields = (("log₁₀ of the value $v$", logs, "viridis"), ("control ζ (1/√s)", control[cut], "cividis"))
        for axes, (name, field, colours) in zip(panels[2 * row :], fields, strict=False):
            # The last slots are far steeper than the rest, and would take up the whole scale.
            floor = np.nanquantile(field, 0.04) if np.isfinite(field).any() else None
            mesh = axes.pcolormesh(times, power[shown], field.T, cmap=colours, vmin=floor, rasterized=True)
            figure.colorbar(mesh, label=name, extend="min")
            axes.axhline(level, color=plots.COLOURS[1], linestyle="--", linewidth=1, label="threshold")
            axes.set(xlabel=label, ylabel="power $R$ (linear)", title=title)
            axes.grid(False)
        grids = np.broadcast_arrays(times[:, None, None], times[:, None], power[shown], value, control)
        columns = ("time", "remaining", "power", "value", "control")
        tables[("fixed time", "fixed remaining")[row]] = {
            name: grid[cut].ravel() for name, grid in zip(columns, grids, strict=True)
        }
    plots.legend(panels[0], loc="upper left")
    study.report.notes.append("Blank regions have a value of 0: too little of the window is left.")
    return study.finish("value_function", figure, stacked(tables))


def _gap(study: Study, channel: OUChannel, dynamics: str, label: str) -> dict[str, np.ndarray]:
    true = study.curves.get(label) or study.ccdf(label, channel, dynamics="iq", durations="all", statistic="total")
    solved = value_function(channel, dynamics=dynamics, **study.event)
    probability, error = np.array(true["probability"]), np.array(true["std_error"])
    kept = probability >= study.numbers("deepest", above=0)[0]
    ratio = solved.probability.cpu().numpy()[kept] / probability[kept]
    error = np.hypot(solved.std_error.cpu().numpy()[kept], ratio * error[kept]) / probability[kept]
    return {"duration": np.array(true["duration"])[kept], "true": probability[kept], "ratio": ratio, "std_error": error}


def projection_gap(study: Study) -> Report:
    base = study.ou_channel()
    shared: dict[str, Any] = {"power": base.power, "correlation_time": base.correlation_time, "start": base.start}
    flat = {"Rayleigh": rayleigh(**shared)}
    rices = {f"K = {k:g}": rice(k, **shared) for k in study.numbers("k_factors", above=0)}
    hoyts = {f"q = {q:g}": hoyt(q, **shared) for q in study.numbers("q", above=0)}
    groups = (
        ("Rice, exact drift", "projected", rices),
        ("Rice, affine drift", "affine", rices),
        ("Hoyt", "projected", hoyts),
    )
    figure, panels = plots.panels(3, title=study.context.describe().replace("Rayleigh", "Channels", 1))
    study.expect(len(flat | rices | hoyts))
    tables: dict[str, dict[str, np.ndarray]] = {}
    for axes, (title, dynamics, channels) in zip(panels, groups, strict=True):
        for index, (label, channel) in enumerate({**flat, **channels}.items()):
            name = label if channel is flat["Rayleigh"] else f"{title}, {label}"
            gap = tables[name] = tables.get(name) or _gap(study, channel, dynamics, label)
            plots.draw_interval(axes, gap["true"], gap["ratio"], gap["std_error"], label, index)
        axes.set(xlabel="true probability", ylabel="projected / true", xscale="log", yscale="log", title=title)
        axes.invert_xaxis()
    plots.legend(*panels)
    rows = {"projected / true at": list(tables)}
    for depth in (1e-3, 1e-6, 1e-9, 1e-12):
        logs = (
            np.interp(-np.log(depth), -np.log(t["true"]), np.log(t["ratio"]), np.nan, np.nan) for t in tables.values()
        )
        rows[f"{depth:g}"] = [f"{np.exp(log):.3g}".replace("nan", "-") for log in logs]
    return study.finish("projection_gap", figure, stacked(tables), aligned(rows))
