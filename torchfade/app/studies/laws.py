"""Studies of the power itself: its law, its paths, its drift and its moments."""

import numpy as np

from torchfade import plots, projected_coefficients
from torchfade.app.run.context import describe_channel
from torchfade.app.run.report import Report
from torchfade.app.studies.common import DYNAMICS_NAMES, Study, stacked

_POWER = "power $R$ (linear)"


def histogram(study: Study) -> Report:
    channel, end = study.channel, study.config.window
    top = (channel.power_mean(end) + 5 * channel.power_variance(end).sqrt()).item()
    edges = np.linspace(0, top, int(study.numbers("bins", least=2, most=10_000)[0]) + 1)
    # The exact mass of each bin, not the density at its centre, is what the counts estimate.
    exact = np.diff([0.0] + [channel.outage_probability(edge**0.5, time=end).item() for edge in edges[1:]]) / edges[1]
    figure, (axes, ratio) = plots.panels(2, title=study.context.describe(with_threshold=False))
    tables, centres = {}, (edges[1:] + edges[:-1]) / 2
    for index, dynamics in enumerate(study.options("dynamics")):
        counts = sum(np.histogram(power[:, -1], edges)[0] for power in study.powers(dynamics))
        density, error = (values / (study.paths * edges[1]) for values in (counts, np.sqrt(counts)))
        label = DYNAMICS_NAMES[dynamics]
        tables[label] = {"power": centres, "density": density, "std_error": error, "exact": exact}
        axes.stairs(density, edges, label=label, **plots.style(index, markers=False))
        plots.draw_interval(ratio, centres, density / exact, error / exact, label, index)
    fine = np.linspace(0, top, 300)
    axes.plot(fine, channel.power_density(fine, end), color="black", linewidth=0.8, label="exact density")
    axes.set(xlabel=f"{_POWER} at {end:g} s", ylabel="probability density (1 / power)")
    ratio.axhline(1, color="black", linewidth=0.8)
    ratio.set(xlabel=f"{_POWER} at {end:g} s", ylabel="histogram / exact")
    plots.legend(axes, ratio)
    return study.finish("histogram", figure, stacked(tables))


def sample_paths(study: Study) -> Report:
    power = np.concatenate(list(study.powers(study.config.dynamics)))
    times = np.linspace(0, study.config.window, power.shape[1])
    figure, (axes,) = plots.panels(title=study.context.describe(with_threshold=False))
    axes.plot(times, power[:500].T, color=plots.COLOURS[0], linewidth=0.5, alpha=0.5)
    axes.plot(times, study.channel.power_mean(times), label="exact mean", **plots.style(1, markers=False))
    axes.set(xlabel="time (s)", ylabel=_POWER)
    plots.legend(axes)
    table = {"time": times.tolist(), **{f"path_{index}": path.tolist() for index, path in enumerate(power)}}
    return study.finish("paths", figure, table)


def drift(study: Study) -> Report:
    channel, times = study.ou_channel(), study.numbers("times", above=0)
    figure, panels = plots.panels(min(2, len(times)), (len(times) + 1) // 2, describe_channel(study.config.channel))
    tables = {}
    for axes, time in zip(panels, times, strict=False):
        power = np.linspace(0, (channel.power_mean(time) + 5 * channel.power_variance(time).sqrt()).item(), 200)
        exact, affine = (projected_coefficients(channel, power, time, name)[0] for name in ("projected", "affine"))
        tables[f"t={time:g}"] = {"time": [time] * len(power), "power": power, "exact": exact, "affine": affine}
        axes.plot(power, exact, label="exact", **plots.style(0, markers=False))
        axes.plot(power, affine, label="affine", **plots.style(1, markers=False))
        axes.set(xlabel=_POWER, ylabel="drift $a$ (power / s)", title=f"$t$ = {time:g} s")
        plots.legend(axes)
    return study.finish("drift", figure, stacked(tables))


def moments(study: Study) -> Report:
    channel, config = study.channel, study.config
    times = np.linspace(0, config.window, int(config.steps) + 1)
    anchor = int(abs(times - study.numbers("anchor", least=0)[0]).argmin())
    exact = {
        "mean": channel.power_mean(times).numpy(),
        "variance": channel.power_variance(times).numpy(),
        "autocovariance": channel.power_autocovariance(times - times[anchor], times[anchor]).numpy(),
    }
    labels = ("mean of $R$ (power)", "variance of $R$ (power²)", f"covariance with $R$({times[anchor]:g} s) (power²)")
    figure, panels = plots.panels(3, title=study.context.describe(with_threshold=False))
    tables = {}
    for index, dynamics in enumerate(study.options("dynamics")):
        sums = np.zeros((2, 3, len(times)))
        for power in study.powers(dynamics):
            centred = power - exact["mean"]
            for kind, terms in enumerate((power, centred**2, centred * centred[:, anchor, None])):
                sums[:, kind] += terms.sum(0), (terms**2).sum(0)
        means, squares = sums / study.paths
        errors = np.sqrt((squares - means**2).clip(min=0) / study.paths)
        for axes, name, mean, error in zip(panels, exact, means, errors, strict=True):
            plots.draw_interval(axes, times, mean, error, DYNAMICS_NAMES[dynamics], index)
            tables[f"{dynamics} {name}"] = {"time": times, "value": mean, "std_error": error, "exact": exact[name]}
    for axes, formula, label in zip(panels, exact.values(), labels, strict=True):
        axes.plot(times, formula, color="black", linewidth=0.8, label="formula")
        axes.set(xlabel="time (s)", ylabel=label)
    plots.legend(*panels)
    return study.finish("moments", figure, stacked(tables))
