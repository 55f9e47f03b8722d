"""The keys of the command line: their types, defaults and help. Nothing here imports torch."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from omegaconf import MISSING

from torchfade.app.keys.channel_keys import CHANNELS, LinkConfig, key
from torchfade.methods import registry
from torchfade.support import checks
from torchfade.traces.options import MODELS, MOTIONS, ReadOptions

TASKS = (
    "ccdf",
    "margin",
    "reliability",
    "compare",
    "simulate",
    "failures",
    "inspect",
    "fit",
    "merge",
    "summary",
    "study",
)
# One of them sets the threshold: the first three directly, and the rest as targets.
LEVELS = ("threshold", "threshold_db", "snr_db", "mtbf", "availability", "unavailability")


@dataclass
class TraceConfig(ReadOptions):
    path: str | None = key(None, "text, xlsx, Parquet, JSON, NumPy, MATLAB, HDF5, netCDF, SigMF, WAV, I/Q or CSI")
    model: str = key("auto", f"the law: {', '.join(MODELS)}")
    motion: str = key("auto", ", ".join(MOTIONS))


@dataclass
class Config:
    task: str = key("ccdf", ", ".join(TASKS))
    channel: Any = key(MISSING, ", ".join(CHANNELS))
    channel_file: str | None = key(None, "a channel.yaml from task=fit, in place of channel")
    branches: int = key(1, "antennas, joined by maximum-ratio combining")
    threshold: float | None = key(None, "fade level, as an envelope")
    threshold_db: Any = key(None, "fade level, in dB of one branch's mean power, or as -85dBm; -10 if none is given")
    snr_db: float | None = key(None, "in place of a fade level: the mean SNR at one antenna")
    window: float = key(0.1, "seconds observed; task=fit picks a span that suits the trace unless this is given")
    steps: int | float = key(100, "slots in the window")
    slot: float | None = key(None, "seconds; any two of window, steps and slot fix the third")
    durations: Any = key(None, "seconds, as [0.01,0.02]; all for every slot; null for about ten, down to 1e-12")
    duration: float = key(0.005, "for task=margin: the longest fade that the link survives, in seconds")
    target: float = key(1e-9, "for task=margin: the probability to meet")
    survival_time: float = key(0.0, "for task=reliability: the longest fade that the application survives, in seconds")
    mtbf: float | None = key(None, "for task=reliability: a target in seconds, in place of a threshold")
    availability: Any = key(None, "or this target, as 0.999999")
    unavailability: float | None = key(None, "or this one, as 1e-6")
    statistic: str = key("total", "total time in fade, or the longest unbroken fade")
    dynamics: str = key("iq", "iq (the true channel), projected or affine")
    substeps: int = key(1, "Euler steps in a slot, for projected and affine")
    method: str | None = key(None, "auto, or one listed below; null: is for an OU CCDF of up to 1000 slots, else auto")
    paths: int | float | None = key(None, "for each duration; null for 100000. With rel_error, the most to spend")
    rel_error: float | None = key(None, "stop when the 95% half-width is this fraction of the value")
    margin_error_db: float | None = key(None, "a margin's 95% half-width; null for 0.05, or up to 0.2 on a costly link")
    time_limit: float | None = key(None, "seconds, after which the best estimate so far is given; for any task")
    resample: bool = key(True, "false gives the paper's estimator, the control alone")
    seed: int = key(0, "the same seed gives the same result")
    device: str = key("cpu", "cpu, cuda or cuda:N")
    compile: bool | str = key("auto", "true, false, or auto to compile when the job repays it")
    save_as: str = key("npy", "for task=simulate: npy or csv")
    link: LinkConfig = dataclasses.field(default_factory=LinkConfig)
    links_file: str | None = key(None, "a YAML file of duplicated links, in place of channel and link")
    links: Any = key(None, "or what that file holds")
    vary: Any = key(None, "for task=compare: made from the keys that are given lists")
    trace: TraceConfig = dataclasses.field(default_factory=TraceConfig)
    study: Any = key(None, "what an experiment adds; see it with --cfg job")
    threads: int | None = key(None, "CPU threads of a job; null for all, or an even share under a parallel launcher")
    checkpoint_seconds: float = key(30.0, "how often a sampling job saves its progress")
    shards: int = key(1, "split the paths over this many jobs")
    shard: int = key(0, "which of them this job is, from 0")
    shards_dir: Any = key(None, "for task=merge: the folder, or folders, that hold the shards")
    sweep_dir: str | None = key(None, "for task=summary: the folder of a sweep")

    @property
    def has_link(self) -> bool:
        return self.link != LinkConfig() or bool(self.links)

    @property
    def slot_length(self) -> float:
        return self.slot or self.window / self.steps


def known_keys() -> list[str]:
    keys = [field.name for field in dataclasses.fields(Config) if field.name not in ("link", "trace")]
    keys += [f"link.{field.name}" for field in dataclasses.fields(LinkConfig)]
    keys += [f"trace.{field.name}" for field in dataclasses.fields(TraceConfig)]
    return keys + [f"channel.{field.name}" for schema in CHANNELS.values() for field in dataclasses.fields(schema)]


def check_words(config: Config) -> None:
    """Catch a misspelt choice before anything slow is imported."""
    checks.choice("task", config.task, TASKS)
    checks.choice("statistic", config.statistic, checks.STATISTICS)
    checks.choice("dynamics", config.dynamics, checks.DYNAMICS)
    checks.choice("method", "auto" if config.method is None else config.method, registry.names())
    checks.compile_mode(config.compile)
    checks.real("checkpoint_seconds", config.checkpoint_seconds, least=0)
    checks.whole("threads", 1 if config.threads is None else config.threads, 1, 4096)
    if config.shards != 1 and config.time_limit is not None and config.task != "merge":
        raise ValueError("time_limit would leave shards unfinished, and those do not merge. Give paths alone.")
    if config.shards != 1 and config.task not in ("ccdf", "reliability", "merge"):
        raise ValueError(f"shards serves task=ccdf and task=reliability only. Leave it out of task={config.task}.")


def changed_config(config: Config, changes: Mapping[str, Any]) -> Config:
    """Return the config with other values for these dotted keys."""
    for name, value in changes.items():
        group, _, own = name.rpartition(".")
        part = dataclasses.replace(getattr(config, group), **{own: value}) if group else None
        config = dataclasses.replace(config, **{group or own: part or value})
        config.channel = dataclasses.replace(config.channel, branches=value) if name == "branches" else config.channel
    return config
