"""Turns what Hydra, OmegaConf and the file system raise into one line that names the key and the remedy."""

import dataclasses
import difflib
import re
import traceback

from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf.errors import OmegaConfBaseException, ValidationError

from torchfade.app.keys.channel_keys import CHANNELS
from torchfade.app.keys.config import known_keys
from torchfade.app.keys.presets import preset_names
from torchfade.support import checks

EXPECTED = (ValueError, OSError, MemoryError, HydraException, OmegaConfBaseException)
_SEE_HELP = "torchfade --help lists the keys."


def unknown_key(name: str) -> str:
    short = name.removeprefix("channel.")
    owners = [kind for kind, schema in CHANNELS.items() if short in {f.name for f in dataclasses.fields(schema)}]
    if owners and short != name:
        return f"{name} is not a key of this channel. Add channel={owners[0]}."
    if name in ("margin_db", "antennas"):
        return f"{name} is not a key here. Use {'branches' if name == 'antennas' else 'threshold_db, its negative'}."
    nested = next((key for key in known_keys() if key.endswith(f".{short}")), None)
    by_leaf = {key.rpartition(".")[2]: key for key in reversed(known_keys())}
    leaf = difflib.get_close_matches(name.rpartition(".")[2].lower(), list(by_leaf), n=1, cutoff=0.75)
    nested = nested or (by_leaf[leaf[0]] if leaf else None)
    near = f" Did you mean {nested}?" if nested else checks.suggestion(name, known_keys())
    return f"{name} is not a key.{near} {_SEE_HELP}"


def _first_line(error: BaseException) -> str:
    return (str(error).strip().splitlines() or [type(error).__name__])[0]


def from_launcher(error: BaseException) -> bool:
    """Say whether submitit or joblib raised it, as when Slurm is absent or a worker was killed."""
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    return bool(frames) and frames[-1].f_globals.get("__name__", "").startswith(("submitit.", "joblib."))


def out_of_time(error: BaseException) -> bool:
    """Say whether submitit ended the job at its time limit, with no requeue left."""
    return from_launcher(error) and str(error).startswith("Job not requeued because: timed-out")


def explain(error: BaseException) -> str:
    line = _first_line(error)
    if out_of_time(error):
        return (
            "the job ran out of time. Run the sweep again with the same hydra.sweep.dir to go on, "
            "or raise hydra.launcher.timeout_min or max_num_timeout."
        )
    if from_launcher(error) and not isinstance(error, OSError):
        return f"the launcher failed ({line}). Check the hydra.launcher keys, or use hydra/launcher=joblib."
    if isinstance(error, MemoryError):
        return "the job ran out of memory. Lower steps or paths, or give it more."
    if isinstance(error, OverrideParseException):
        return f"{error.override!r} is not a valid key=value. Quote a list, as in 'durations=[0.01,0.02]'."
    if isinstance(error, MissingConfigException) and error.missing_cfg_file:
        group, _, name = error.missing_cfg_file.partition("/")
        if group == "hydra":
            return f"{error.missing_cfg_file} is not installed. The extras joblib and slurm bring the launchers."
        options = {"channel": list(CHANNELS), "experiment": preset_names(), "cluster": ["slurm_gpu"]}.get(group, [])
        return f"{group}={name} does not exist.{checks.suggestion(name, options)} {_SEE_HELP}"
    if match := re.match(r"Could not override '([^']+)'", line):
        return unknown_key(match[1].removesuffix("."))
    if match := re.match(r"Ambiguous value for argument '(.+)'", line):
        return f"{match[1]} has several values. Add -m to sweep over them, or put a list in quoted brackets."
    cause = error if isinstance(error, OmegaConfBaseException) else error.__cause__ or error.__context__
    if isinstance(cause, OmegaConfBaseException):
        name = getattr(cause, "full_key", None) or line.removeprefix("Error merging override ").split("=")[0]
        if isinstance(cause, KeyError | AttributeError):
            return unknown_key(name)
        kind = "has the wrong type" if isinstance(cause, ValidationError) else "cannot be resolved"
        return f"{name} {kind}: {_first_line(cause).rstrip('.')}. {_SEE_HELP}"
    if isinstance(error, OSError):
        return (
            f"cannot write {error.filename or 'the run folder'}: {error.strerror or line}. "
            "Set hydra.run.dir (hydra.sweep.dir for a sweep) to a folder that you can write to."
        )
    return line
