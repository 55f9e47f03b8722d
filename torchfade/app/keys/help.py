"""The text of --help."""

import dataclasses
import textwrap

from omegaconf import MISSING

from torchfade.app.keys.channel_keys import CHANNELS, LinkConfig, RayleighConfig
from torchfade.app.keys.config import Config, TraceConfig
from torchfade.app.keys.presets import preset_names
from torchfade.methods import registry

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
