"""How to read a recording, and the limits on its size. Nothing here imports torch."""

import importlib
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

MAX_BYTES = 10**9
MAX_SAMPLES = 50_000_000
MIN_SAMPLES = 100

UNITS = ("db", "dbm", "power", "envelope", "gain")
TIME_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
MODELS = ("auto", "rayleigh", "rice", "hoyt", "doppler")


def _option(text: str) -> Any:
    return field(default=None, metadata={"help": text})


@dataclass
class ReadOptions:
    """What settles a doubt about a file. None leaves it to be worked out. A column is a name, or a number from 0."""

    sample_rate: float | None = _option("Hz; needed if there is no time column")
    column: Any = _option("the values' column, by name or by number from 0; [I,Q] for two")
    unit: str | None = _option("db, dbm, power, envelope or gain")
    time_column: Any = _option("the times' column; none to take the rows as evenly spaced")
    time_unit: str | None = _option("s, ms, us or ns")
    time_format: str | None = _option("for dates, as in strptime: '%d/%m/%Y %H:%M:%S'")
    where: Any = _option("the rows of one link, as senderId:ap1; a list for several conditions")
    missing: Any = _option("a value, or a list of values, that marks no measurement; [] for none")
    delimiter: str | None = _option("comma, semicolon, tab, space or bar")
    decimal: str | None = _option("point or comma")
    shadow_window: float | None = _option("seconds over which slow shadowing is averaged and divided out")


def check_size(what: str, size: float) -> None:
    if size > MAX_BYTES:
        raise ValueError(f"{what} is over the limit of {MAX_BYTES / 1e9:g} GB. Cut out the part that you need.")


def check_samples(count: float) -> None:
    if count > MAX_SAMPLES:
        raise ValueError(f"it holds more than the limit of {MAX_SAMPLES:,} samples. Cut or decimate it.")


def reader(name: str) -> ModuleType:
    """Import a library of the extra `traces`."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise ValueError(
            f"reading it needs {name}. Install torchfade with its extra: pip install '.[traces]'."
        ) from None
