"""The entry point. It imports nothing slow until the keys have been checked."""

import contextlib
import gc
import math
import os
import sys
import traceback
from collections.abc import Iterator, Sequence
from pathlib import Path

import hydra
from hydra.conf import HydraConf
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.types import RunMode
from omegaconf import DictConfig

import torchfade
from torchfade.app.command.arguments import is_sweep, prepared
from torchfade.app.command.console import forgiving_streams
from torchfade.app.keys.errors import EXPECTED, explain, from_launcher, out_of_time
from torchfade.app.keys.presets import CONF
from torchfade.app.keys.registration import register
from torchfade.app.keys.settings import given_keys, settings
from torchfade.app.run.folder import prepare_folder
from torchfade.app.run.painter import start_helper
from torchfade.app.sweeps import slurm, summary


def _varied_keys(arguments: Sequence[str]) -> set[str]:
    overrides = [argument for argument in arguments if "=" in argument and not argument.startswith("-")]
    parsed = OverridesParser.create().parse_overrides(overrides)
    return {override.key_or_group for override in parsed if override.is_sweep_override()}


def _thread_share(hydra_config: HydraConf) -> int | None:
    """Return a job's share of the cores under a launcher that runs several jobs on this machine."""
    launcher = hydra_config.launcher
    if hydra_config.mode != RunMode.MULTIRUN:
        return None
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if "n_jobs" in launcher:
        return max(1, cores // (launcher.n_jobs if launcher.n_jobs > 0 else max(1, cores + 1 + launcher.n_jobs)))
    return launcher.cpus_per_task or 1 if "cpus_per_task" in launcher else None


@contextlib.contextmanager
def _importing(paints: bool) -> Iterator[None]:
    """Spare the collector's passes over all that torch and matplotlib define: a fifth of their time to load."""
    first = "torch" not in sys.modules
    if first:
        # Threads that spin while they wait starve each other, and all else, on a busy machine.
        os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
        os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
        gc.disable()
        if paints:
            start_helper()
    try:
        yield
    finally:
        if first:
            gc.freeze()
            gc.enable()


def _run(composed: DictConfig, hydra_config: HydraConf, folder: Path) -> float | None:
    given, sweeps = given_keys(hydra_config.overrides.task), hydra_config.mode == RunMode.MULTIRUN
    # With hydra.job.chdir=true, relative paths still mean what they did when they were typed.
    with contextlib.chdir(hydra_config.runtime.cwd if hydra_config.job.chdir else "."):
        config = settings(composed, given)
        if config.task == "summary":
            summary.summarise_later(config.sweep_dir, folder)
            return None
        config.threads = config.threads or _thread_share(hydra_config)
        if sweeps and (kept := summary.finished_before(folder, config)):
            print("This job was finished before, and is kept.")
            return kept.get("objective")
        prepare_folder(folder)
        with _importing(paints=config.task in ("ccdf", "reliability") and not sweeps):
            from torchfade.app.run.job import run

        return run(config, folder, given)


@hydra.main(config_path=str(CONF), config_name="config", version_base="1.3")
def run_job(composed: DictConfig) -> float | None:
    """Return the task's main figure, for a sweeper such as Optuna's: NaN if the job failed."""
    hydra_config = HydraConfig.get()
    folder, overrides = Path(hydra_config.runtime.output_dir), hydra_config.overrides.task
    if hydra_config.mode != RunMode.MULTIRUN:
        # Hydra would add a line of its own to an exception, though not to an exit.
        with _one_line_errors():
            return _run(composed, hydra_config, folder)
    print(f"\n[{folder.name}]", flush=True)
    summary.record_job(folder, overrides, "unfinished")
    try:
        objective = _run(composed, hydra_config, folder)
    except Exception as error:
        # One job's failure must not cost the others their results.
        if not (isinstance(error, EXPECTED) or out_of_time(error)):
            traceback.print_exc()
        summary.record_job(folder, overrides, f"{'unfinished' if out_of_time(error) else 'failed'}: {explain(error)}")
        slurm.fail_at_exit(explain(error))
        return math.nan
    summary.record_job(folder, overrides, "done")
    return objective


@contextlib.contextmanager
def _one_line_errors() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if os.environ.get("TORCHFADE_DEBUG") or not (isinstance(error, EXPECTED) or from_launcher(error)):
            raise
        sys.exit(f"error: {explain(error)}")
    except KeyboardInterrupt:
        print("Stopped.", file=sys.stderr)
        sys.exit(130)


def main() -> None:
    if "--version" in sys.argv[1:]:
        print(f"torchfade {torchfade.__version__}")
        return
    # Hydra's own report is a traceback or several lines, so have it raise instead.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    with forgiving_streams(), _one_line_errors():
        sys.argv[1:] = prepared(sys.argv[1:])
        register(_varied_keys(sys.argv[1:]))
        try:
            with slurm.watching(summary.started, is_sweep(sys.argv[1:])):
                run_job()
        finally:
            folder = summary.started.pop() if summary.started else None
            # A sweep that was refused before any job began has its own error to show.
            refused = sys.exception() and folder and not any(folder.rglob("job.json"))
            complete = summary.summarise(folder) if folder and not refused else True
    if not complete:
        sys.exit(1)
