"""The command's jobs from a script or a notebook."""

import os
from pathlib import Path
from typing import Any

import hydra
from hydra.core.global_hydra import GlobalHydra
from omegaconf import DictConfig

from torchfade.app.command.arguments import for_hydra
from torchfade.app.keys.presets import CONF
from torchfade.app.keys.registration import register
from torchfade.app.keys.settings import settings
from torchfade.app.run.folder import prepare_folder


def compose(*overrides: str) -> DictConfig:
    """Return the config that the command would run for these keys, as in compose("channel=rice", "window=50ms")."""
    register()
    # The caller may be a Hydra application of its own.
    callers = GlobalHydra.instance().hydra
    GlobalHydra.instance().clear()
    try:
        with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
            return hydra.compose("config", [for_hydra(override, sweeps=False) for override in overrides])
    finally:
        GlobalHydra.instance().hydra = callers


def run(config: DictConfig, folder: str | os.PathLike) -> Any:
    """Run a composed config into a run folder, and return its result as `load_result` does."""
    from torchfade import load_result
    from torchfade.app.run import job

    place = Path(folder).expanduser().absolute()
    checked = settings(config, set())
    prepare_folder(place)
    job.run(checked, place)
    return load_result(place)
