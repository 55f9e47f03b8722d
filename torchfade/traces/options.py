"""How to read a recording, and the limits on its size. Nothing here imports torch."""

import importlib
import json
import re
import shlex
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

from torchfade.support import checks

MAX_BYTES = 10**9
MAX_SAMPLES = 50_000_000
MIN_SAMPLES = 100

UNITS = ("db", "dbm", "power", "envelope", "gain", "loss")
TIME_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0, "days": 86400.0}
MODELS = ("auto", "rayleigh", "rice", "hoyt", "doppler", "nakagami", "lognormal", "rain")
AXES = ("time", "antenna", "subcarrier", "sender")
MOTIONS = ("auto", "ou", "doppler", "clarke", "gaussian", "flat")


def _option(text: str) -> Any:
    return field(default=None, metadata={"help": text})


@dataclass
class ReadOptions:
    """What settles a doubt about a file. None leaves it to be worked out. A column is a name, or a number from 0."""

    sample_rate: float | None = _option("Hz; needed if there is no time column")
    column: Any = _option("the values' column, by name or by number from 0; [I,Q] for two")
    unit: str | None = _option("db, dbm, power, envelope, gain, or loss for an attenuation in dB")
    time_column: Any = _option("the times' column; none to take the rows as evenly spaced")
    time_unit: str | None = _option("s, ms, us, ns, min, h or days")
    time_format: str | None = _option("for dates, as in strptime: '%d/%m/%Y %H:%M:%S'")
    where: Any = _option("the rows of one link, as senderId:ap1; a list for several conditions; all for every row")
    missing: Any = _option("a value, or a list of values, that marks no measurement; [] for none")
    delimiter: str | None = _option("comma, semicolon, tab, space or bar")
    decimal: str | None = _option("point or comma")
    shadow_window: float | None = _option("seconds over which slow shadowing is averaged and divided out")
    average: float | None = _option("seconds over which the power is averaged into one sample")
    datatype: str | None = _option("of raw samples, by its SigMF name: cf32_le, ci16_le, cu8, rf32_le and so on")
    antennas: Any = _option("the columns of levels of several antennas, as [rssi_a,rssi_b]")
    axes: Any = _option("of an array of gains or powers, as time,antenna,subcarrier")
    bandwidth: Any = _option("Hz that its subcarriers span, null ones included")

    def axis_names(self) -> list[str]:
        given = self.axes.replace(",", " ").split() if isinstance(self.axes, str) else as_list(self.axes)
        names = [checks.choice("trace.axes", str(each).lower().removesuffix("s"), AXES) for each in given]
        if "time" not in names or len(set(names)) < len(names):
            raise ValueError("trace.axes must name time, and each axis once, as in time,antenna,subcarrier.")
        return names

    def conditions(self) -> list[tuple[Any, str]]:
        """Return `where` as pairs of a column and a value."""
        where = [] if self.where == "all" else self.where
        pairs = list(where.items()) if isinstance(where, dict) else [str(each).split(":", 1) for each in as_list(where)]
        if any(len(pair) != 2 for pair in pairs):
            raise ValueError(f"trace.where must be COLUMN:VALUE, as in senderId:ap1, not {where!r}.")
        return [(name, str(value).strip()) for name, value in pairs]

    def pick(self, kind: str, names: list[str]) -> str:
        """Return the one of a file's parts that `where` names, as in sheet:Drive. A lone part needs no naming."""
        wanted = next((value for name, value in self.conditions() if str(name).lower() == kind), None)
        found = [name for name in names if wanted is None or _same(name, wanted)]
        if len(found) != 1:
            problem = "it holds several links" if wanted is None else f"trace.where matches no {kind}"
            example = where_example(kind, names[0], self.conditions())
            raise ValueError(f"{problem}: by {kind}, {listing(names)}. Pick one with {example}.")
        return found[0]


def _same(name: str, wanted: str) -> bool:
    try:
        return float(name) == float(wanted)
    except ValueError:
        return name == wanted


def where_example(column: Any, value: Any, earlier: list[tuple[Any, str]]) -> str:
    """Return the argument that adds a condition to the `earlier` ones."""
    pairs = [f"{name}:{each}" for name, each in [*(pair for pair in earlier if pair[0] != column), (column, value)]]
    if len(pairs) == 1 and re.fullmatch(r"[\w:.+-]+", pairs[0]):
        return f"trace.where={pairs[0]!r}"
    return shlex.quote(f"trace.where={json.dumps(pairs if pairs[1:] else pairs[0], ensure_ascii=False)}")


def listing(names: list[str], most: int = 60) -> str:
    more = f" and {len(names) - most:,} more" * (len(names) > most)
    return f"{[name[:40] for name in names[:most]]}{more}"


def as_list(value: Any) -> list[Any]:
    value = value.tolist() if hasattr(value, "tolist") else value
    return [] if value is None else list(value) if isinstance(value, list | tuple) else [value]


def check_size(what: str, size: float, remedy: str = "Cut out the part that you need.") -> None:
    if size > MAX_BYTES:
        raise ValueError(f"{what} is over the limit of {MAX_BYTES / 1e9:g} GB. {remedy}")


def check_samples(count: float, remedy: str = "Cut or decimate it.") -> None:
    if count > MAX_SAMPLES:
        raise ValueError(f"it holds more than the limit of {MAX_SAMPLES:,} samples. {remedy}")


def reader(name: str) -> ModuleType:
    """Import a library of the extra `traces`."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise ValueError(
            f"reading it needs {name}. Install torchfade with its extra: pip install '.[traces]'."
        ) from None
