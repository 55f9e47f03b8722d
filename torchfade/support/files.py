"""Stored records. Each is written whole or not at all, and has a format version."""

import codecs
import contextlib
import functools
import json
import math
import operator
import os
import re
import unicodedata
import uuid
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any

RESULT_FORMAT = 1
_WIDE = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_PLAIN = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "“": '"', "”": '"', "‘": "'", "’": "'"} | dict.fromkeys("\ufeff\u200b\x1a\0")
)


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


def write_result(path: Path, content: Mapping[str, Any]) -> None:
    """Write a result. Its nulls are NaN, but for those at the places that `infinite` lists."""
    write_json(path, {"format": RESULT_FORMAT, **content, "infinite": list(_infinite_places(content, []))})


def _infinite_places(value: Any, place: list[Any]) -> Iterator[list[Any]]:
    if isinstance(value, Mapping | list | tuple):
        for name, item in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from _infinite_places(item, [*place, name])
    elif value == math.inf:
        yield place


def read_result(path: Path, remedy: str) -> dict[str, Any]:
    content = read_json(path, RESULT_FORMAT, remedy)
    with contextlib.suppress(TypeError, KeyError, IndexError, ValueError):
        for *route, last in content.get("infinite", ()):
            functools.reduce(operator.getitem, route, content)[last] = math.inf
    return content


def user_path(given: Any) -> Path:
    """Return a path as a user means it: with ~, and with backslashes for slashes unless the name has them."""
    # Path.expanduser raises on a name such as ~draft.csv, which is no user's home.
    path, turned = (Path(os.path.expanduser(each)) for each in (given, str(given).replace("\\", "/")))  # noqa: PTH111
    return turned if turned.exists() and not path.exists() else path


def plain_text(path: Path, most: int = 100_000, tabs: bool = False) -> str:
    """Return a small file of settings, less what editors and mail programs do to one. `tabs` keeps those."""
    try:
        with path.open("rb") as file:
            raw = file.read(most + 1)
    except OSError as error:
        raise ValueError(f"cannot be read: {error.strerror}") from None
    if len(raw) > most:
        raise ValueError(f"is over {most:,} bytes, which is too long for a file of settings")
    try:
        text = raw.decode(next((name for mark, name in _WIDE.items() if raw.startswith(mark)), "utf-8"))
    except UnicodeDecodeError:
        text = raw.decode("cp1252", "replace")
    spaces = {ord(each): " " for each in set(text) if unicodedata.category(each) == "Zs"}
    text = re.sub(
        r"(?m)^```.*" + "|[ \t]+$" * (not tabs), "", "\n".join(text.translate(_PLAIN).translate(spaces).splitlines())
    )
    # YAML forbids tabs, which are clear enough if no line is indented by spaces.
    return text if tabs or re.search(r"(?m)^ +\S", text) and re.search(r"(?m)^\t", text) else text.replace("\t", "  ")
