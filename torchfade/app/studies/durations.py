"""Studies of the fade-duration CCDF: by dynamics, by parameter, and by channel model."""

import functools
import math

import numpy as np
import torch
from scipy.optimize import brentq

from torchfade import OUChannel, fade_statistics, plots, rice, simulate
from torchfade.app.run.report import Report
from torchfade.app.studies.common import DYNAMICS_NAMES, Study
from torchfade.channels.base import Channel
from torchfade.results import aligned


def ccdf_by_dynamics(study: Study) -> Report:
    figure, (linear, tail) = plots.panels(2, title=study.context.describe())
    study.expect(len(study.options("dynamics")))
    for index, dynamics in enumerate(study.options("dynamics")):
        table = study.ccdf(dynamics, dynamics=dynamics)
        for axes in (linear, tail):
            plots.draw_ccdf(axes, table, DYNAMICS_NAMES[dynamics], index, study.config.statistic, bounds=False)
    first = next(iter(study.curves.values()))
    summary = ""
    if 0 in first["duration"]:
        any_fade = first["probability"][first["duration"].index(0)]
        summary = f"The atom at 0, the probability of no fade at all, is {1 - any_fade:.4f}."
        linear.plot([0, 0], [any_fade, 1], color="black", marker="_", label=f"atom at 0: {1 - any_fade:.3f}")
    linear.set(yscale="linear", ylim=(0, 1.03))
    plots.legend(linear, tail)
    return study.finish("ccdf", figure, summary=summary)


def ccdf_by_parameter(study: Study) -> Report:
    base = study.ou_channel()
    if base.family != "rayleigh":
        raise ValueError("channel must be Rayleigh here, as B and sigma describe no other. Leave its mean at 0.")
    start = None if base.start is None else base.start.tolist()
    level = base.envelope_level(study.config.threshold, study.config.threshold_db).item()
    usual = {"B": 2 * base.rate[0].item(), "sigma": base.power.sqrt().item(), "gamma": level}
    symbols = {"B": "B", "sigma": "σ", "gamma": "γ"}
    figure, panels = plots.panels(3, title=study.context.describe())
    study.expect(sum(len(study.options(name)) for name in usual))
    for axes, name in zip(panels, usual, strict=True):
        for index, value in enumerate(study.numbers(name, above=0)):
            now = {**usual, name: value}
            channel = OUChannel(now["B"] / 2, 0, now["sigma"] * math.sqrt(now["B"] / 2), start, base.branches)
            table = study.ccdf(f"{name}={value:g}", channel, threshold=now["gamma"], threshold_db=None)
            plots.draw_ccdf(axes, table, f"{symbols[name]} = {value:g}", index, study.config.statistic, bounds=False)
        axes.set_title(", ".join(f"{symbols[other]} = {usual[other]:g}" for other in usual if other != name))
    plots.legend(*panels)
    return study.finish("ccdf", figure)


def _coherence_time(channel: Channel, window: float) -> float:
    """Return the first lag at which the scatter's autocorrelation is 1/e."""

    def excess(lag: float | np.ndarray) -> np.ndarray:
        return channel.correlation(torch.as_tensor(lag, dtype=torch.float64))[..., 0].numpy() - math.exp(-1)

    lags = np.concatenate([[0], np.geomspace(1e-6, 100 if channel.has_spectrum else 1, 2000) * window])
    below = np.flatnonzero(excess(lags) < 0)
    if not len(below):
        raise ValueError("channel hardly moves within the window, so it has no coherence time. Raise max_doppler.")
    return brentq(excess, lags[below[0] - 1], lags[below[0]], xtol=1e-12 * window)


def ou_vs_doppler(study: Study) -> Report:
    config, doppler = study.config, study.channel
    if doppler.markov_form() or config.has_link:
        raise ValueError("channel must be doppler here: the OU channel is derived from it.")
    coherence = _coherence_time(doppler, config.window)
    channels = {"OU": rice(doppler.k_factor, doppler.power, coherence, branches=doppler.branches), "Doppler": doppler}
    title = f"{study.context.describe()}; both decorrelate to 1/e in {coherence:.3g} s"
    figure, (correlation, paths, *tails) = plots.panels(2, 2, title)
    lags = torch.linspace(0, 6 * coherence if doppler.has_spectrum else min(6 * coherence, config.window), 300).double()
    rows: dict[str, list[str]] = {"model": list(channels), "fades a second": [], "mean length (s)": []}
    study.expect(3 * len(channels))
    for index, (name, channel) in enumerate(channels.items()):
        look = plots.style(index, markers=False)
        correlation.plot(lags, channel.correlation(lags)[:, 0], label=name, **look)
        path = simulate(channel, config.window, int(config.steps), 1, seed=config.seed)[0]
        paths.plot(np.arange(len(path)) * config.window / len(path), 10 * path.log10(), label=name, **look)
        for axes, statistic in zip(tails, ("total", "longest"), strict=True):
            durations = study.numbers(f"{statistic}_durations", least=0)
            table = study.ccdf(f"{name} {statistic}", channel, statistic=statistic, durations=durations)
            plots.draw_ccdf(axes, table, name, index, statistic)
        figures = study.in_share(functools.partial(fade_statistics, channel, **study.event))
        rows["fades a second"].append(f"{figures.fade_rate:.3g}")
        rows["mean length (s)"].append(f"{figures.mean_fade_length:.3g}")
    level = doppler.envelope_level(config.threshold, config.threshold_db).item()
    paths.axhline(20 * math.log10(level), color="black", linewidth=0.8, label="threshold")
    correlation.set(xlabel="lag (s)", ylabel="autocorrelation of the scatter")
    paths.set(xlabel="time (s)", ylabel="received power (dB)")
    plots.legend(correlation, paths, *tails)
    return study.finish("ou_vs_doppler", figure, summary=aligned(rows))
