"""A finished run is never overwritten by another job: it is kept in earlier/N."""

import itertools
import os
import shutil
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from omegaconf.errors import OmegaConfBaseException

from torchfade.app.keys.stored_config import difference
from torchfade.app.run.folder import shown
from torchfade.support.files import read_result

EARLIER = "earlier"
_WRITTEN_FIRST = ("channel.yaml", "paths.npy", "paths.csv", "lost.npy", "lost.csv", "failures.npz", "failures.mat")
_SECONDS_TO_WRITE = 120


def finished_as(folder: Path, settings: Mapping[str, Any]) -> dict[str, Any] | None:
    """Return the folder's result if it is finished and has these settings."""
    try:
        result = read_result(folder / "result.json", "")
        return None if result.get("stopped") or difference(result["settings"], settings) else result
    except (ValueError, KeyError, TypeError, OmegaConfBaseException):
        return None


def keep_earlier(folder: Path, settings: Mapping[str, Any]) -> None:
    result = folder / "result.json"
    if (
        not result.exists()
        or finished_as(folder, settings)
        or (folder / "checkpoint.json").exists()
        and _stopped(result)
    ):
        return
    kept = next(path for number in itertools.count(1) if not (path := folder / EARLIER / str(number)).exists())
    kept.mkdir(parents=True)
    written = result.stat().st_mtime
    for path in folder.iterdir():
        # A run writes its tables and figures just after its result.
        beside = path.suffix in (".csv", ".png", ".pdf") and -2 <= path.stat().st_mtime - written < _SECONDS_TO_WRITE
        if path == result or beside or path.name in _WRITTEN_FIRST:
            # Files are replaced, never written over, so a second name keeps the old content.
            try:
                os.link(path, kept / path.name)
            except OSError:
                shutil.copy2(path, kept)
    print(f"note: The folder held the result of another job, which is kept in {shown(kept)}.", file=sys.stderr)


def _stopped(path: Path) -> bool:
    try:
        return bool(read_result(path, "").get("stopped"))
    except ValueError:
        return False
