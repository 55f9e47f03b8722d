"""The keys of the command line: their types, defaults and help. Nothing here imports torch."""

import dataclasses
import json
import os
import re
import textwrap
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, cast

from hydra.core.config_store import ConfigStore
from omegaconf import MISSING, OmegaConf

from torchfade.app.keys.presets import preset_names
from torchfade.app.run.folder import flatten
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
_IMMATERIAL = ("checkpoint_seconds", "threads", "time_limit")
# One of them sets the threshold: the first three directly, and the rest as targets.
LEVELS = ("threshold", "threshold_db", "snr_db", "mtbf", "availability", "unavailability")


def key(default: Any, text: str) -> Any:
    return dataclasses.field(default=default, metadata={"help": text})


@dataclass
class ChannelConfig:
    kind: str = MISSING
    branches: int = "${branches}"  # type: ignore[assignment]

    def described(self) -> dict[str, Any]:
        """Return the keys for a title, in which None hides one."""
        return dataclasses.asdict(self)

    def ccdf_method(self) -> str:
        """Return the command's method for a CCDF: the paper's, where it serves."""
        return "is"


@dataclass
class RayleighConfig(ChannelConfig):
    kind: str = "rayleigh"
    power: Any = key(1.0, "mean power of one branch; linear, or as -60dBm")
    correlation_time: float = key(0.02, "seconds for the gain to decorrelate to 1/e")
    start: Any = key(None, "[I,Q] at time 0; null for the stationary law")


@dataclass
class RiceConfig(RayleighConfig):
    kind: str = "rice"
    k_factor: float = key(4.0, "line-of-sight power over scattered power, linear")


@dataclass
class HoytConfig(RayleighConfig):
    kind: str = "hoyt"
    q: float = key(0.5, "standard deviation of Q over that of I")


@dataclass
class OUConfig(ChannelConfig):
    kind: str = "ou"
    rate: Any = key(50.0, "1/s; this and the next two are a number or [I,Q]")
    mean: Any = key(0.0, "the line of sight")
    diffusion: Any = key(50**0.5, "amplitude per root second")
    start: Any = key(None, "[I,Q] at time 0; null for the stationary law")


@dataclass
class DopplerConfig(ChannelConfig):
    kind: str = "doppler"
    max_doppler: float | None = key(None, "Hz; 50 unless it, or the next two, are given")
    speed: float | None = key(None, "m/s")
    carrier_frequency: float | None = key(None, "Hz")
    k_factor: float = key(0.0, "line-of-sight power over scattered power, linear")
    los_doppler: float = key(0.0, "Doppler shift of the line of sight, Hz")
    power: Any = key(1.0, "mean power of one branch; linear, or as -60dBm")
    spectrum: str = key("clarke", "clarke, flat or gaussian")
    autocorrelation: Any = key(None, "your own, in place of a spectrum: [1,0.9,...]")
    lag_step: float | None = key(None, "seconds between the values of autocorrelation")

    def described(self) -> dict[str, Any]:
        shown = {**super().described(), "los_doppler": self.los_doppler or None}
        if self.autocorrelation is not None:
            return {**shown, "autocorrelation": "own", "spectrum": None}
        return {**shown, "max_doppler": 50.0} if self.speed is None and self.max_doppler is None else shown

    def ccdf_method(self) -> str:
        return registry.AUTO


@dataclass
class NakagamiConfig(ChannelConfig):
    kind: str = "nakagami"
    m: float = key(1.5, "the shape of the power's gamma law, from 0.5; 1 is Rayleigh")
    correlation_time: float = key(0.02, "seconds, as for rayleigh")
    power: Any = key(1.0, "mean power of one branch; linear, or as -60dBm")


@dataclass
class LognormalConfig(ChannelConfig):
    kind: str = "lognormal"
    deviation_db: float = key(4.0, "of the level")
    correlation_time: float = key(2.0, "seconds for the level to decorrelate to 1/e")
    power: Any = key(1.0, "the median; linear, or as -60dBm")


@dataclass
class RainConfig(ChannelConfig):
    kind: str = "rain"
    attenuation_db: Any = key(None, "the site's attenuations: [24,9.5,2.6]")
    percents: Any = key(None, "the percentages of the time that exceed them: [0.01,0.1,1]")
    rain_probability: float | None = key(None, "the fraction of the time with rain")
    latitude: float | None = key(None, "degrees north; this and the next three replace those, with the extra rain")
    longitude: float | None = key(None, "degrees east")
    frequency: float | None = key(None, "Hz")
    elevation: float | None = key(None, "degrees")
    correlation_time: float = key(5000.0, "seconds")
    power: Any = key(1.0, "under a clear sky; linear, or as -60dBm")

    def described(self) -> dict[str, Any]:
        return {**super().described(), "power": None if self.power == 1 else self.power}

    def ccdf_method(self) -> str:
        return registry.AUTO


@dataclass
class SteadyConfig(ChannelConfig):
    kind: str = "steady"
    power: Any = key(1.0, "of one branch, which does not fade; linear, or as -60dBm")

    def ccdf_method(self) -> str:
        return registry.AUTO


CHANNELS: dict[str, type] = {
    "rayleigh": RayleighConfig,
    "rice": RiceConfig,
    "hoyt": HoytConfig,
    "ou": OUConfig,
    "doppler": DopplerConfig,
    "nakagami": NakagamiConfig,
    "lognormal": LognormalConfig,
    "rain": RainConfig,
    "steady": SteadyConfig,
}


@dataclass
class LinkConfig:
    profile: str | None = key(
        None, "TDL-A to -E, TDLA10, TDLA30, TDLB100, TDLC60, TDLC300, TDLD10, TDLD30, EPA, EVA, ETU"
    )
    delay_spread: float | None = key(None, "seconds; scales TDL-A to TDL-E")
    delays: Any = key(None, "your own taps, in place of a profile: [0,50e-9] seconds")
    powers_db: Any = key(None, "their powers: [0,-3]")
    bandwidth: float | None = key(None, "Hz; without it the channel is flat")
    subbands: int | None = key(None, "parts of the band; null for enough")
    spectral_efficiency: float = key(1.0, "bit/s/Hz that a slot must carry")
    antenna_correlation: Any = key(0.0, "of the outermost antennas, by 3GPP's rule; or a matrix")
    combining: str = key("mrc", "mrc, mmse or selection")
    shadowing_db: float = key(0.0, "deviation of lognormal shadowing")
    modulation: str | None = key(None, "qpsk, 16qam, 64qam or 256qam; null for Shannon's bound")
    mcs: int | None = key(None, "a 5G MCS, in place of modulation and spectral_efficiency")
    mcs_table: int = key(1, "its table: 1, 2 or 3")
    packet_bits: int | None = key(None, "a packet's size, for the best code of that length")
    error_curve: Any = key(None, "or the modem's block error rate: a CSV file, or [[dB,rate],...]")
    transmissions: int = key(1, "copies of each packet")
    transmission_interval: float | None = key(None, "seconds between them")
    harq: str = key("chase", "how they are joined: chase, incremental or none")
    transmit_antennas: int = key(1, "which share the power")
    transmit_correlation: Any = key(0.0, "as antenna_correlation")
    transmit_scheme: str = key("diversity", "diversity, beamforming or multiplexing")
    feedback_delay: float = key(0.0, "the age of the beam, in seconds")
    interferers_db: Any = key(None, "each interferer's power over the noise: [10,3]")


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
    margin_error_db: float | None = key(None, "a margin's 95% half-width; 0.05 unless paths or rel_error is given")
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


EXAMPLES = """\
Tasks:
  ccdf         how likely is a fade longer than each duration? This is the default.
               torchfade channel=rice channel.k_factor=6dB threshold_db=-15 rel_error=5%
  reliability  how often does the link fail, or what margin makes that rare enough?
               torchfade task=reliability channel=doppler channel.max_doppler=25 branches=2 survival_time=2ms mtbf=10yr
  compare      what does each change buy? The margin over lists of any keys.
               torchfade task=compare channel=doppler mtbf=10yr branches=1,2,4 survival_time=1ms,2ms,5ms
  margin       what margin makes a long fade in one window as rare as a target?
               torchfade task=margin statistic=longest duration=5ms target=1e-9
  simulate     paths for other tools
               torchfade task=simulate channel=doppler channel.speed=120km/h channel.carrier_frequency=3.5GHz
  failures     channels drawn given that the link fails, as .npz and .mat
               torchfade task=failures channel=doppler survival_time=2ms snr_db=30
  inspect      how is a recording understood?
               torchfade task=inspect trace.path=drive.csv
  fit          a channel, or a whole link, from a recording
               torchfade task=fit trace.path=drive.csv
  merge        one estimate from its shards
               torchfade task=merge shards_dir=outputs/shards
  summary      the table and the plot of a sweep, such as torchfade -m channel=rayleigh,rice threshold_db=-10,-20
               torchfade task=summary sweep_dir=outputs/DATE/TIME
  study        a preset, such as the paper's figures
               torchfade experiment=paper/table1

Times, frequencies, speeds and levels may have units, as above. Plain numbers are in s, Hz and m/s."""


def _rows(schema: type, prefix: str = "", skip: tuple[str, ...] = ()) -> list[str]:
    rows = []
    for field in dataclasses.fields(schema):
        if "help" in field.metadata and field.name not in skip:
            default = "rayleigh" if field.default == MISSING else field.default
            shown = f"{default:g}" if isinstance(default, float) else str(default).lower().replace("none", "null")
            rows.append(f"  {prefix + field.name + '=' + shown:<34} {field.metadata['help']}")
    return rows


def help_text() -> str:
    shared = tuple(field.name for field in dataclasses.fields(RayleighConfig))
    lines = ["torchfade: how likely is a wireless link to stay in a fade for too long?", "", EXAMPLES]
    lines += ["", "Keys, with their defaults:", *_rows(Config)]
    lines.append(f"  {'hydra.run.dir=outputs/DATE/TIME':<34} the run folder; hydra.sweep.dir for a sweep (-m)")
    lines += ["", "method=auto takes the cheapest that is right of:"]
    lines += [f"  {name:<12} for {entry.use}; serves {entry.serves}" for name, entry in registry.ENTRIES.items()]
    for name, schema in CHANNELS.items():
        inherits = issubclass(schema, RayleighConfig) and schema is not RayleighConfig
        lines += ["", f"channel={name}{', beside the keys of rayleigh' if inherits else ''}:"]
        lines += _rows(schema, "channel.", shared if inherits else ())
    lines += [
        "",
        "A link over a Doppler, Rayleigh or Rice channel; the others take its modem only:",
        *_rows(LinkConfig, "link."),
    ]
    lines += ["", "task=inspect and task=fit:", *_rows(TraceConfig, "trace.")]
    lines += ["", "experiment=NAME, or -m 'experiment=glob(paper/*)':"]
    lines += textwrap.wrap(", ".join(preset_names()), 116, initial_indent="  ", subsequent_indent="  ")
    lines += ["", "Sweeps in parallel: -m hydra/launcher=joblib on this machine, cluster=slurm_gpu on Slurm."]
    return "\n".join(
        [
            *lines,
            "",
            "--config-name FILE takes keys from your YAML file, a result.json or a run folder.",
            "--cfg job prints the settings of a command, --version the version, and --hydra-help Hydra's own flags.",
        ]
    )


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


def config_from(settings: Mapping[str, Any]) -> Config:
    """Return the settings of a stored result as a config. Keys added since it was stored take their defaults."""
    blank = Config(channel=CHANNELS[settings["channel"]["kind"]]())
    return cast(Config, OmegaConf.to_object(OmegaConf.merge(blank, settings)))


def changed_config(config: Config, changes: Mapping[str, Any]) -> Config:
    """Return the config with other values for these dotted keys."""
    for name, value in changes.items():
        group, _, own = name.rpartition(".")
        part = dataclasses.replace(getattr(config, group), **{own: value}) if group else None
        config = dataclasses.replace(config, **{group or own: part or value})
        config.channel = dataclasses.replace(config.channel, branches=value) if name == "branches" else config.channel
    return config


def difference(stored: Mapping[str, Any], current: Mapping[str, Any], ignored: Sequence[str] = ()) -> str | None:
    """Name the first stored setting that bears on the result and differs. Keys added since count at their defaults."""
    now, then = (flatten(dataclasses.asdict(config_from(each))) for each in (current, stored))
    for name, value in then.items():
        if name not in (*_IMMATERIAL, *ignored) and now.get(name) != value:
            return f"{name}={json.dumps(value)}, not {json.dumps(now.get(name))}"
    return None


def register(varied: Collection[str] = ()) -> None:
    """Tell Hydra of the keys, and of what conf/ interpolates. A sweep's folders are named after the `varied` keys."""

    def folder_name(overrides: Sequence[str]) -> str:
        chosen = [override for override in overrides if override.lstrip("+").split("=")[0] in varied]
        # Windows drops a dot that ends a name.
        return re.sub(r"[^\w=,.+-]+", "_", ",".join(chosen))[:120].rstrip(".") or "job"

    OmegaConf.register_new_resolver("varied", folder_name, replace=True)
    # Two commands started in the same second must not share a folder.
    process = os.getpid()
    OmegaConf.register_new_resolver("process_id", lambda: process, replace=True)
    store = ConfigStore.instance()
    store.store(name="schema", node=Config)
    for name, schema in CHANNELS.items():
        store.store(group="channel", name=name, node=schema)
    # Hydra fills the template with string.Template.
    store.store(group="hydra/help", name="torchfade", node={"template": help_text().replace("$", "$$")})
