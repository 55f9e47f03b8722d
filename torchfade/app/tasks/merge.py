"""task=merge: the shards of one estimate, joined into what a single job would have given."""

import dataclasses
from pathlib import Path
from typing import Any

from torchfade import Batch
from torchfade.app.keys.stored_config import config_from, difference
from torchfade.app.run.context import Context
from torchfade.app.run.earlier import EARLIER
from torchfade.app.run.report import Report
from torchfade.app.run.resumable import subbands_of
from torchfade.app.tasks import ccdf, reliability
from torchfade.methods.tally import Tally, stored_tallies
from torchfade.released import jobs
from torchfade.support.files import RESULT_FORMAT, read_json, user_path
from torchfade.support.tracking import Stopped, must_stop, watched

_TASKS: dict[str, Any] = {"ccdf": ccdf, "reliability": reliability}


def _read_shards(context: Context, source: Any) -> list[dict[str, Any]]:
    """Return the results of all shards in order, or name the first that is wrong."""
    folders = source if isinstance(source, list) else [source]
    if source is None or not all(user_path(str(folder)).is_dir() for folder in folders):
        raise ValueError(
            f"shards_dir must be the folder, or a list of the folders, that hold the shards, not {source!r}."
        )
    found: dict[int, tuple[Path, dict[str, Any]]] = {}
    for path in (path for folder in folders for path in watched(sorted(user_path(str(folder)).rglob("result.json")))):
        if path.parent.parent.name == EARLIER:
            continue
        result = read_json(path, RESULT_FORMAT, "Run that shard again.")
        settings = result.get("settings", {})
        if settings.get("task") not in _TASKS or settings.get("shards", 1) == 1:
            continue
        if cause := jobs.why_shard_void(result):
            raise ValueError(f"The sums in {path.parent} cannot be used, as {cause}. Run that shard again.")
        if (own := dataclasses.replace(context, config=config_from(settings))).config.has_link:
            settings["link"]["subbands"] = subbands_of(own, jobs.is_earlier(result))
        first_path, first = next(iter(found.values()), (path, result))
        shard = settings["shard"]
        # What auto chose counts, not that it was asked to choose.
        its, others = ({**each["settings"], "method": each["method"]} for each in (result, first))
        if differs := difference(its, others, ignored=("shard", "device", "compile")):
            remedy = "Move it away, or run it again to match."
            raise ValueError(f"shard {shard} in {path.parent} has {differs} as in {first_path.parent}. {remedy}")
        if shard in found:
            raise ValueError(f"shard {shard} is repeated, in {found[shard][0].parent} and {path.parent}. Keep one.")
        if result["stopped"]:
            raise ValueError(f"shard {shard} in {path.parent} is unfinished. Run its command again to finish it.")
        found[shard] = path, result
    if not found:
        raise ValueError(f"shards_dir={source} holds no finished shard. Run jobs with shards=N shard=0 … N-1 first.")
    count = next(iter(found.values()))[1]["settings"]["shards"]
    if missing := [str(shard) for shard in range(count) if shard not in found]:
        raise ValueError(f"shard {', '.join(missing[:20])} of {count} is missing from {source}. Run it, then merge.")
    return [found[shard][1] for shard in range(count)]


def run(context: Context) -> Report:
    shards = _read_shards(context, context.config.shards_dir)
    first = shards[0]
    sums = [
        jobs.placed(each["tallies"], first["tallies"], first if jobs.is_earlier(first) else None) for each in shards
    ]
    if "margin_db" in first and first["std_error"]["margin_db"] and len(set(map(jobs.is_earlier, shards))) > 1:
        raise ValueError("These shards of a margin come from two releases. Run the old ones again.")
    if len(set(map(len, sums))) > 1:
        raise ValueError("These shards hold different sums, as from two releases. Run them all with one.")
    tallies = [sum(parts, Tally()) for parts in zip(*map(stored_tallies, sums), strict=True)]
    merged = {"task": "merge", "shards_dir": context.config.shards_dir, "shard": 0, "shards": 1, "device": "cpu"}
    config, task = dataclasses.replace(config_from(first["settings"]), **merged), _TASKS[first["settings"]["task"]]
    # The sums name their method, but those of release 0.1.0 do not.
    method = "auto" if any(tally.method for tally in tallies) else first["method"]
    context.config = dataclasses.replace(config, durations=first.get("durations"), method=method)
    answer = task.ask(context, lambda _: None, Batch(resume=tallies, should_stop=lambda: True))
    context.config = config
    if answer.partial and must_stop():
        raise Stopped
    if answer.partial:
        raise ValueError(f"The shards in {config.shards_dir} hold too few paths. Run them again.")
    return task.describe(context, answer, f", from {len(shards)} shards")
