"""Files of the run folder, each written whole or not at all."""

import contextlib
import csv
import json
import math
import os
import tempfile
import uuid
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any

Table = Mapping[str, Sequence[Any]]

RESULT_FORMAT = 1


def prepare_folder(folder: Path) -> None:
    """Fail now, not after the work, if the folder cannot be written."""
    folder.mkdir(parents=True, exist_ok=True)
    try:
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(folder)) from None


@contextlib.contextmanager
def whole_file(path: Path, binary: bool = False) -> Iterator[IO[Any]]:
    """Open a file that takes the place of `path` only once it is complete."""
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.part")
    try:
        with draft.open("wb") if binary else draft.open("w", encoding="utf-8", newline="") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def abandoned_drafts(path: Path) -> list[Path]:
    """Return what `whole_file` left behind in processes that were killed while they wrote `path`."""
    return list(path.parent.glob(f".{path.name}.*.part"))


def _strict(value: Any) -> Any:
    """Replace NaN and infinity, which JSON lacks, by null."""
    if isinstance(value, Mapping):
        return {name: _strict(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    with whole_file(path) as file:
        json.dump(_strict(content), file, indent=1, allow_nan=False)
        file.write("\n")


def read_json(path: Path, newest: int, remedy: str) -> dict[str, Any]:
    """Return a stored record whose `format` is at most `newest`."""
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
        version = content["format"]
        known = 1 <= version <= newest
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        raise ValueError(f"{path} is damaged or cannot be read. {remedy}") from None
    if not known:
        raise ValueError(f"{path} has format {version}, and this torchfade reads up to {newest}. Upgrade torchfade.")
    return content


def flatten(settings: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Return nested settings under dotted keys."""
    flat: dict[str, Any] = {}
    for name, value in settings.items():
        flat.update(flatten(value, f"{prefix}{name}.") if isinstance(value, Mapping) else {prefix + name: value})
    return flat


def shown(path: Path) -> Path:
    """Return the path as short as the working folder allows."""
    return path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path


def _cell(value: Any) -> Any:
    # A spreadsheet would run text that starts like a formula.
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")) else value


def write_csv(path: Path, table: Table) -> None:
    with whole_file(path) as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(_cell, table))
        writer.writerows(map(_cell, row) for row in zip(*table.values(), strict=True))
