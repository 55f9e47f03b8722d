"""The entry point. It imports nothing slow until the keys have been checked."""

import contextlib
import gc
import os
import re
import sys
import traceback
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import cast

import hydra
from hydra.conf import HydraConf
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from torchfade.app import config as schema
from torchfade.app import sweep
from torchfade.app.channel_file import read_channel
from torchfade.app.errors import EXPECTED, explain, from_launcher
from torchfade.app.files import flatten, prepare_folder
from torchfade.app.painter import start_helper
from torchfade.app.presets import CONF, expand_presets
from torchfade.slots import resolve_slots

_SHORT = 1000  # Slots. Past that, a CCDF by the paper's method takes minutes.


def _varied_keys(arguments: Sequence[str]) -> set[str]:
    overrides = [argument for argument in arguments if "=" in argument and not argument.startswith("-")]
    parsed = OverridesParser.create().parse_overrides(overrides)
    return {override.key_or_group for override in parsed if override.is_sweep_override()}


def _register_resolvers(varied: set[str]) -> None:
    def folder_name(overrides: Sequence[str]) -> str:
        chosen = [override for override in overrides if override.lstrip("+").split("=")[0] in varied]
        return re.sub(r"[^\w=,.+-]+", "_", ",".join(chosen))[:120] or "job"

    OmegaConf.register_new_resolver("varied", folder_name, replace=True)
    # Two commands started in the same second must not share a folder.
    process = os.getpid()
    OmegaConf.register_new_resolver("process_id", lambda: process, replace=True)


def _settle_slots(config: schema.Config, given: set[str]) -> None:
    """Let `slot` fix whichever of window and steps is still at its default."""
    if config.slot is not None:
        chosen = {name: getattr(config, name) for name in ("window", "steps")}
        window, steps = (
            value if name in given or value != getattr(schema.Config, name) else None for name, value in chosen.items()
        )
        config.window, config.steps, _, notes = resolve_slots(window, steps, config.slot)
        for note in notes:
            print(f"note: {note}")


def _settings(composed: DictConfig, overrides: Sequence[str]) -> schema.Config:
    present = flatten(cast(dict, OmegaConf.to_container(composed)))
    if added := [
        name for name in present if name not in schema.known_keys() and not name.startswith(("study.", "trace.where."))
    ]:
        raise ValueError(f"{added[0]} is not a key. torchfade --help lists the keys.")
    config = cast(schema.Config, OmegaConf.to_object(composed))
    # A threshold or a target on the command line replaces a preset's, of whatever kind.
    given = {override.split("=")[0] for override in overrides if not override.endswith("=null")}
    for levels in (schema.LEVELS[:2], schema.LEVELS if config.task == "reliability" else ()):
        for dropped in set(levels) - given if given & set(levels) else ():
            setattr(config, dropped, None)
    if config.channel_file is not None:
        config.channel = read_channel(config.channel_file, config.channel, given)
    _settle_slots(config, given)
    if config.task == "fit" and not config.slot and "window" not in given and config.window == schema.Config.window:
        config.window = cast(float, None)
    if config.method is None:
        stepped = not config.has_link and config.steps <= _SHORT
        config.method = config.channel.ccdf_method() if config.task == "ccdf" and stepped else "auto"
    schema.check_words(config)
    return config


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


def _run(composed: DictConfig, hydra_config: HydraConf, folder: Path) -> None:
    config = _settings(composed, hydra_config.overrides.task)
    config.threads = config.threads or _thread_share(hydra_config)
    prepare_folder(folder)
    with _importing(paints=config.task in ("ccdf", "reliability") and hydra_config.mode != RunMode.MULTIRUN):
        from torchfade.app.job import run

    run(config, folder)


@hydra.main(config_path=str(CONF), config_name="config", version_base="1.3")
def run_job(composed: DictConfig) -> None:
    hydra_config = HydraConfig.get()
    folder, overrides = Path(hydra_config.runtime.output_dir), hydra_config.overrides.task
    if hydra_config.mode != RunMode.MULTIRUN:
        # Hydra would add a line of its own to an exception, though not to an exit.
        with _one_line_errors():
            _run(composed, hydra_config, folder)
        return
    print(f"\n[{folder.name}]", flush=True)
    sweep.record_job(folder, overrides, "unfinished")
    try:
        _run(composed, hydra_config, folder)
    except Exception as error:
        # One job's failure must not cost the others their results.
        if not isinstance(error, EXPECTED):
            traceback.print_exc()
        sweep.record_job(folder, overrides, f"failed: {explain(error)}")
    else:
        sweep.record_job(folder, overrides, "done")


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
    # Hydra's own report is a traceback or several lines, so have it raise instead.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    with _one_line_errors():
        schema.register()
        sys.argv[1:] = map(expand_presets, sys.argv[1:])
        _register_resolvers(_varied_keys(sys.argv[1:]))
        try:
            run_job()
        finally:
            complete = sweep.summarise(sweep.started.pop()) if sweep.started else True
    if not complete:
        sys.exit(1)
