"""Studies of what importance sampling gains over plain Monte Carlo."""

import math
from typing import Any

import numpy as np

from torchfade import plots
from torchfade.app.run.folder import Table
from torchfade.app.run.report import Report
from torchfade.app.studies.common import Study, stacked
from torchfade.results import aligned

_PLAIN, _ALONE, _RESAMPLED = "Monte Carlo", "IS, control alone", "IS, with resampling"
_Z = 1.96

# Table I of the paper (arXiv:2402.09462), by w: estimates and variances of MC and IS. It prints no variance beside a 0.
_PRINTED = {
    2.5: (3e-3, 2.8e-3, 3.4e-3, 2.09e-5),
    3.0: (1.8e-4, 1.5e-4, 1.8e-4, 1.16e-7),
    3.25: (1.7e-5, 1.34e-5, 1.7e-5, 1.11e-9),
    3.5: (0.0, 6.048e-7, math.nan, 1.41e-11),
    3.75: (0.0, 2.58e-9, math.nan, 2.59e-15),
    3.83: (0.0, 7.5e-11, math.nan, 1.51e-17),
}


def _variance(table: Table) -> np.ndarray:
    """Return the variance of one path's estimate, or NaN where nothing was seen."""
    probability, error, paths = (np.array(table[name]) for name in ("probability", "std_error", "paths"))
    return np.where(probability > 0, paths * error**2, np.nan)


def _three_methods(study: Study) -> dict[str, Table]:
    study.expect(3)
    study.ccdf(_PLAIN, method="mc")
    study.ccdf(_ALONE, method="is", resample=False)
    study.ccdf(_RESAMPLED, method="is", resample=True)
    return study.curves


def monte_carlo_error(study: Study) -> Report:
    table = study.ccdf(_PLAIN, method="mc")
    probability, paths = np.array(table["probability"]), max(table["paths"])
    seen = np.where(probability > 0, probability, np.nan)
    error = _Z * np.sqrt((1 - seen) / (paths * seen))
    figure, (axes,) = plots.panels(title=f"{study.context.describe()}, {paths:,} paths")
    axes.plot(table["duration"], 100 * error, label=_PLAIN, markevery=5, **plots.style(0))
    if np.isnan(error).any():
        blind = np.array(table["duration"])[np.isnan(error)].min()
        axes.axvspan(blind, study.config.window, color="0.85", label="no path faded this long")
    axes.set(xlabel="duration $w$ (s)", ylabel="95% half-width (% of the value)", yscale="log")
    plots.legend(axes)
    return study.finish("error", figure, {**table, "rel_error": error.tolist()})


def tail(study: Study) -> Report:
    figure, (curve, error) = plots.panels(2, title=study.context.describe())
    for index, (label, table) in enumerate(_three_methods(study).items()):
        plots.draw_ccdf(curve, table, label, index, study.config.statistic)
        plots.draw_relative_error(error, table, label, index)
    plots.legend(curve, error)
    return study.finish("tail", figure)


def paths_needed(study: Study) -> Report:
    wanted = study.numbers("rel_error", above=0)[0]
    study.expect(2)
    best = study.ccdf(_RESAMPLED, method="is", resample=True)
    alone = study.ccdf(_ALONE, method="is", resample=False)
    # Plain sampling's variance follows from the probability, which it could not itself measure.
    probability = np.where(np.array(best["probability"]) > 0, best["probability"], np.nan)
    variances = {_PLAIN: probability * (1 - probability), _ALONE: _variance(alone), _RESAMPLED: _variance(best)}
    figure, (axes,) = plots.panels(title=study.context.describe())
    tables = {}
    for index, (label, variance) in enumerate(variances.items()):
        needed = variance * (_Z / (wanted * probability)) ** 2
        tables[label] = {"duration": best["duration"], "probability": probability, "paths_needed": needed}
        axes.plot(best["duration"], needed, label=label, **plots.style(index))
    axes.set(xlabel="duration $w$ (s)", ylabel=f"paths for a 95% half-width of {wanted:.0%}", yscale="log")
    plots.legend(axes)
    return study.finish("paths_needed", figure, stacked(tables))


def table1(study: Study) -> Report:
    study.expect(3)
    runs = {
        "mc": study.ccdf(_PLAIN, method="mc"),
        "is": study.ccdf(_ALONE, method="is", resample=False),
        "true": study.ccdf("true channel, default IS", method="is", resample=True, dynamics="iq"),
    }
    durations = runs["mc"]["duration"]
    printed = np.array([_PRINTED.get(duration, (math.nan,) * 4) for duration in durations]).T.tolist()
    table = {"duration": durations}
    table.update(zip(("paper_mc", "paper_is", "paper_mc_variance", "paper_is_variance"), printed, strict=True))
    for name, run in runs.items():
        table.update({name: run["probability"], f"{name}_std_error": run["std_error"]})
        table[f"{name}_variance"] = _variance(run).tolist()
    plain = np.array(table["mc"])
    table["mc_variance"] = np.where(plain > 0, plain * (1 - plain), np.nan).tolist()

    figure, (estimates, variances) = plots.panels(2, title=study.context.describe())
    for index, (name, label) in enumerate(zip(runs, study.curves, strict=True)):
        plots.draw_ccdf(estimates, runs[name], label, index)
        relative = np.array(table[f"{name}_variance"]) / np.square(np.where(table[name], table[name], np.nan))
        variances.plot(durations, relative, label=label, **plots.style(index))
    look: dict[str, Any] = {"label": "the paper's IS, as printed", "color": "black", "linestyle": "", "marker": "x"}
    estimates.plot(durations, table["paper_is"], **look)
    variances.plot(durations, np.array(table["paper_is_variance"]) / np.square(table["paper_is"]), **look)
    variances.set(xlabel="duration $w$ (s)", ylabel="variance of one path / probability²", yscale="log")
    plots.legend(estimates, variances)

    def block(heading: str, suffix: str) -> str:
        names = {"paper_mc": "paper MC", "mc": "our MC", "paper_is": "paper IS", "is": "our IS", "true": "true channel"}
        cells = {label: [f"{x:.2e}".replace("nan", "-") for x in table[name + suffix]] for name, label in names.items()}
        return f"{heading}\n" + aligned({"w (s)": [f"{duration:g}" for duration in durations], **cells})

    study.report.notes.append("The paper's columns are as printed, for its own parameters.")
    return study.finish(
        "table1", figure, table, f"{block('Estimates', '')}\n{block('Variance of one path', '_variance')}"
    )
