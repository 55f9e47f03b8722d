"""A sweep's summary: one table and one plot of all its jobs, by the keys that varied."""

import contextlib
import dataclasses
import itertools
import math
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from torchfade.app.keys.config import Config
from torchfade.app.run.earlier import finished_as
from torchfade.app.run.folder import shown, write_csv
from torchfade.app.run.painter import save_figure
from torchfade.app.sweeps import slurm
from torchfade.support.files import read_json, read_result, user_path, write_json

JOB_FORMAT = PLAN_FORMAT = 1
_COLUMNS = ("probability", "std_error", "lower", "upper", "paths")
_MARGIN = ("margin_db", "margin_std_error")
_FIGURES = ("failure_rate", "mtbf", "mean_down_time", "unavailability", "availability")
_MOST_JOBS = 100_000  # Hydra composes every job before it starts one, which takes hours for so many.

started: list[Path] = []


class NoteSweep(Callback):
    """Records a sweep's folder as it starts, so that its summary is written even if the launcher fails."""

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        planned = _planned(config.hydra)
        started.append(folder := Path(config.hydra.sweep.dir).absolute())
        # The sweeper reports a folder that cannot be written.
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            write_json(folder / "sweep.json", {"format": PLAN_FORMAT, "jobs": planned})


def _planned(hydra: DictConfig) -> list[list[str]]:
    """Return each job's overrides, where the sweeper knows them beforehand."""
    if not hydra.sweeper._target_.endswith("BasicSweeper"):
        return []
    listed = [f"{key}={value}" for key, value in (hydra.sweeper.params or {}).items()] + list(hydra.overrides.task)
    with contextlib.suppress(HydraException):
        parser = OverridesParser.create(GlobalHydra.instance().config_loader())
        overrides = parser.parse_overrides(listed)
        lists = (each.sweep_string_iterator() for each in overrides if each.is_discrete_sweep())
        if math.prod(len(list(itertools.islice(each, _MOST_JOBS + 1))) for each in lists) > _MOST_JOBS:
            sys.exit(f"error: This sweep has over {_MOST_JOBS:,} jobs. List fewer values, or split it.")
        return BasicSweeper.split_arguments(overrides, None)[0]
    return []


def finished_before(folder: Path, config: Config) -> dict[str, Any] | None:
    """Return the folder's result if this job would give it again."""
    result = finished_as(folder, dataclasses.asdict(config)) if config.task != "merge" else None
    # A job that was killed while it wrote its files has left a checkpoint, or no figure.
    if result is None or (folder / "checkpoint.json").exists() or not any(folder.glob("*.png")) and config.shards == 1:
        return None
    trace = user_path(config.trace.path or ".")
    changed = config.task == "fit" and (
        not trace.exists() or trace.stat().st_mtime > (folder / "result.json").stat().st_mtime
    )
    return None if changed else result


def record_job(folder: Path, overrides: Sequence[str], status: str) -> None:
    """Write job.json. `status` is "unfinished", "done" or "failed", with the cause after a colon if there is one."""
    write_json(folder / "job.json", {"format": JOB_FORMAT, "overrides": list(overrides), "status": status})


def _keys(overrides: Sequence[str]) -> dict[str, str]:
    return dict(each.lstrip("+~").partition("=")[::2] for each in overrides)


def _read_job(path: Path, sweep: Path) -> dict[str, Any]:
    job: dict[str, Any] = {"name": path.parent.relative_to(sweep).as_posix(), "keys": {}, "result": {}}
    try:
        record = read_json(path, JOB_FORMAT, "")
        job.update(status=record["status"], keys=_keys(record["overrides"]))
        if job["status"] == "done":
            job["result"] = read_result(path.with_name("result.json"), "")
    except (ValueError, KeyError) as error:
        job["status"] = f"failed: {error}"
    return job


def _ccdf(result: dict[str, Any]) -> dict[str, list[float]]:
    if "durations" not in result:
        return {}
    columns = {"duration": result["durations"], **{name: result[name] for name in _COLUMNS}}
    return {name: [math.nan if value is None else value for value in values] for name, values in columns.items()}


def _scalars(result: dict[str, Any]) -> dict[str, Any]:
    scalars = {name: result[name] for name in (*_MARGIN, *_FIGURES) if name in result and "varied" not in result}
    scalars |= {
        name: result[name] for name in ("mean_snr_db", "packet_error_rate") if scalars and result.get(name) is not None
    }
    if "mtbf" in result:
        scalars["margin_std_error"] = result["std_error"]["margin_db"]
        scalars.update({f"{name}_std_error": result["std_error"][name] for name in _FIGURES})
    return scalars


def _number(text: str) -> Any:
    try:
        return int(text) if text.lstrip("-").isdigit() else float(text)
    except ValueError:
        return text


def _jobs(folder: Path) -> list[dict[str, Any]]:
    """Return every job that the folder holds or that its sweep planned, in the plan's order."""

    def naturally(path: Path) -> list[Any]:
        return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", path.as_posix())]

    found = [_read_job(path, folder) for path in sorted(folder.rglob("job.json"), key=naturally)]
    plan = folder / "sweep.json"
    planned = read_json(plan, PLAN_FORMAT, "Delete it.").get("jobs", []) if plan.exists() else []
    jobs, states = [], None
    for number, keys in enumerate(map(_keys, planned)):
        job = next((each for each in found if each["keys"] == keys), None)
        if job:
            found.remove(job)
        jobs.append(job or {"name": str(number), "keys": keys, "result": {}, "status": "not begun"})
        if jobs[-1]["status"] in ("not begun", "unfinished"):
            states = slurm.states(folder) if states is None else states
            jobs[-1]["status"] += f" ({states[number]})" if number < len(states) else ""
    return jobs + found


def summarise_later(source: str | None, own_folder: Path) -> None:
    if source is None or not (folder := user_path(source)).is_dir() or not _jobs(folder):
        raise ValueError(f"sweep_dir must be the folder of a sweep, not {source!r}.")
    with contextlib.suppress(OSError):
        own_folder.rmdir()
    if not summarise(folder):
        sys.exit(1)


def summarise(folder: Path) -> bool:
    """Write summary.csv and summary.png. Return whether every job finished."""
    jobs = _jobs(folder) if folder.is_dir() else []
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
