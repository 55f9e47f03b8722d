"""A sweep's summary: one table and one plot of all its jobs, by the keys that varied."""

import math
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from torchfade.app.files import RESULT_FORMAT, read_json, shown, write_csv, write_json
from torchfade.app.painter import save_figure

JOB_FORMAT = 1
_COLUMNS = ("probability", "std_error", "lower", "upper", "paths")
_MARGIN = ("margin_db", "margin_std_error")
_FIGURES = ("failure_rate", "mtbf", "mean_down_time", "unavailability", "availability")

started: list[Path] = []


class NoteSweep(Callback):
    """Records a sweep's folder as it starts, so that its summary is written even if the launcher fails."""

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        started.append(Path(config.hydra.sweep.dir).absolute())


def record_job(folder: Path, overrides: Sequence[str], status: str) -> None:
    """Write job.json. `status` is "unfinished", "done", or "failed: " and the cause."""
    write_json(folder / "job.json", {"format": JOB_FORMAT, "overrides": list(overrides), "status": status})


def _read_job(path: Path) -> dict[str, Any]:
    job: dict[str, Any] = {"name": path.parent.name, "keys": {}, "result": {}}
    try:
        record = read_json(path, JOB_FORMAT, "")
        job.update(status=record["status"], keys=dict(o.lstrip("+~").partition("=")[::2] for o in record["overrides"]))
        if job["status"] == "done":
            job["result"] = read_json(path.with_name("result.json"), RESULT_FORMAT, "")
    except (ValueError, KeyError) as error:
        job["status"] = f"failed: {error}"
    return job


def _ccdf(result: dict[str, Any]) -> dict[str, list[float]]:
    if "durations" not in result:
        return {}
    columns = {"duration": result["durations"], **{name: result[name] for name in _COLUMNS}}
    return {name: [math.nan if value is None else value for value in values] for name, values in columns.items()}


def _scalars(result: dict[str, Any]) -> dict[str, Any]:
    scalars = {name: result[name] for name in (*_MARGIN, *_FIGURES) if name in result}
    if "mtbf" in result:
        scalars["margin_std_error"] = result["std_error"]["margin_db"]
        scalars.update({f"{name}_std_error": result["std_error"][name] for name in _FIGURES})
    return scalars


def _number(text: str) -> Any:
    try:
        return int(text) if text.lstrip("-").isdigit() else float(text)
    except ValueError:
        return text


def summarise(folder: Path) -> bool:
    """Write summary.csv and summary.png. Return whether every job finished."""
    paths = sorted(folder.glob("*/job.json"), key=lambda path: (len(path.parent.name.split("_")[0]), path.parent.name))
    jobs = [_read_job(path) for path in paths]
    if not jobs:
        return True
    names = dict.fromkeys(name for job in jobs for name in job["keys"])
    varied = [name for name in names if len({job["keys"].get(name) for job in jobs}) > 1]
    rows = []
    for job in jobs:
        job["label"] = ", ".join(f"{name}={job['keys'][name]}" for name in varied if name in job["keys"]) or job["name"]
        common = {"job": job["name"], **{name: _number(job["keys"].get(name, "")) for name in varied}}
        common.update(status=job["status"], **_scalars(job["result"]))
        table = _ccdf(job["result"])
        rows += [{**common, **dict(zip(table, row, strict=True))} for row in zip(*table.values(), strict=True)] or [
            common
        ]
    columns = dict.fromkeys(name for row in rows for name in row)
    write_csv(folder / "summary.csv", {name: [row.get(name, "") for row in rows] for name in columns})
    _plot(folder, jobs)
    failed = [job for job in jobs if job["status"] != "done"]
    print(f"\n{len(jobs) - len(failed)} of {len(jobs)} jobs done. Summary in {shown(folder / 'summary.csv')}")
    for job in failed:
        print(f"error: job {job['name']} {job['status']}", file=sys.stderr)
    return not failed


def _plot(folder: Path, jobs: list[dict[str, Any]]) -> None:
    from torchfade import plots  # The help should not wait for NumPy.

    if curves := [job for job in jobs if "durations" in job["result"]]:
        statistics = {job["result"]["settings"]["statistic"] for job in curves}
        tables = [(job["label"], _ccdf(job["result"])) for job in curves]
        figure = plots.overlay_figure(tables, "", statistics.pop() if len(statistics) == 1 else "either")
    elif links := [job for job in jobs if "mtbf" in job["result"] and "curve" in job["result"]]:
        figure, (axes,) = plots.panels()
        for job in links:
            plots.draw_mtbf(
                axes, job["result"]["curve"], job["label"], job["result"]["margin_db"], job["result"]["mtbf"]
            )
    elif margins := [job for job in jobs if "margin_std_error" in job["result"]]:
        figure = plots.margins_figure([(job["label"], *(job["result"][name] for name in _MARGIN)) for job in margins])
    else:
        return
    save_figure(folder / "summary", figure)
