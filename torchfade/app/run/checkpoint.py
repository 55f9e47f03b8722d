"""Saving a sampling job's progress, and going on from it."""

import contextlib
import dataclasses
import hashlib
import json
import shutil
import sys
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from torchfade.app.keys.stored_config import difference
from torchfade.methods.registry import AUTO
from torchfade.methods.tally import Tally, stored_tallies
from torchfade.released import jobs
from torchfade.support.files import read_json, read_result, write_json

# Format 1 does not say what made its sums, and format 2 not at which threshold. Format 3 has another short-packet rule.
CHECKPOINT_FORMAT = 4


def dump_tallies(tallies: Sequence[Tally]) -> list[dict[str, Any]]:
    return [dataclasses.asdict(tally) for tally in tallies]


def _digest(content: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps([content["settings"], content["tallies"]], sort_keys=True).encode()).hexdigest()


class Checkpoint:
    """checkpoint.json in a run folder. `tallies` starts as what the file holds.

    `earlier` is whether an earlier release began the job, whose choice of subbands then holds to its end.
    """

    def __init__(self, folder: Path, settings: Mapping[str, Any]) -> None:
        self.path, self.settings, self.earlier = folder / "checkpoint.json", settings, False
        self.tallies: Sequence[Tally] = self._read() if self.path.exists() else ()
        self._saved_at = time.monotonic()

    def _read(self) -> list[Tally]:
        remedy = "It is left as it is: move it away, or set another hydra.run.dir."
        content = read_json(self.path, CHECKPOINT_FORMAT, remedy)
        if not {"settings", "tallies"} <= content.keys() or content.get("sha256") != _digest(content):
            raise ValueError(f"{self.path} is damaged: its checksum does not match. {remedy}")
        # The sums settle what "auto" takes.
        stored, free = content["settings"]["method"], self.settings["method"] == AUTO
        if differs := difference(content["settings"], self.settings, ignored=("method",) * free):
            raise ValueError(f"{self.path} comes from a job with {differs}. {remedy}")
        print(f"Going on from {self.path.name}.", file=sys.stderr)
        named = {} if stored == AUTO else {"method": stored}
        self.earlier = content["format"] < 3 or bool(content.get("earlier"))
        sums = self._migrated(content) if content["format"] < CHECKPOINT_FORMAT else content["tallies"]
        return [dataclasses.replace(tally, **named) for tally in stored_tallies(sums)]

    def _migrated(self, content: Mapping[str, Any]) -> Sequence[Mapping[str, Any]]:
        settings, sums, placed = content["settings"], content["tallies"], content["format"] >= 3
        if cause := jobs.why_packets_void(settings) if placed else jobs.why_void(settings, sums):
            shutil.copy2(self.path, kept := self.path.with_name("checkpoint.void.json"))
            print(f"note: The stored sums are set aside in {kept.name}, as {cause}.", file=sys.stderr)
            return []
        if placed:
            return sums
        result = None
        with contextlib.suppress(ValueError):
            result = read_result(self.path.with_name("result.json"), "")
        return jobs.placed(sums, sums, result if result and result.get("stopped") else None)

    def save(self) -> None:
        if self.tallies:
            content = {"format": CHECKPOINT_FORMAT, "settings": self.settings, "tallies": dump_tallies(self.tallies)}
            write_json(self.path, {**content, "earlier": self.earlier, "sha256": _digest(content)})
        self._saved_at = time.monotonic()

    def note(self, tallies: Sequence[Tally]) -> None:
        # A margin's search reports no sums.
        self.tallies = tallies or self.tallies
        if time.monotonic() - self._saved_at >= self.settings["checkpoint_seconds"]:
            self.save()
