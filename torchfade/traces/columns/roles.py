"""Which column is what, and in which unit. Where there is real doubt, the error names the key that settles it."""

import itertools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchfade.support import checks
from torchfade.traces.formats.numbers import is_numeric
from torchfade.traces.formats.table import Table
from torchfade.traces.options import UNITS, ReadOptions, as_list

TIME = {"t", "ts", "time", "times", "timestamp", "timestamps", "systime", "datetime", "date", "epoch", "elapsed"}
TIME |= {
    "stamp",
    "utc",
    "gmt",
    "clock",
    "unix",
    "datenum",
    "zeit",
    "zeitstempel",
    "uhrzeit",
    "temps",
    "tiempo",
    "tempo",
}
COUNTER = {"index", "idx", "n", "sample", "samples", "row", "id", "seq", "unnamed"}
_LOG_POWER = {"rssi", "rsrp", "rss", "rsl", "rscp", "dbm", "dbw"}
_POWER = {"power", "pwr", "mw", "w", "watt", "watts"}
_ENVELOPE = {"envelope", "amplitude", "amp", "magnitude", "mag", "abs"}
_LEVEL = {"gain", "level", "signal"}
_DECIBEL = {"db", "dbfs", "dbu", "dbuv", "dbv", "decibel", "decibels"}
_LOSS = {"loss", "pathloss", "pl", "attenuation", "atten", "att", "depth"}
_NOT_RECEIVED = {
    "tx",
    "transmit",
    "transmitted",
    "eirp",
    "noise",
    "interference",
    "agc",
    "battery",
    "threshold",
    "sensitivity",
}
_RECEIVED = {"rx", "received", "signal", "carrier", "ratio", "snr", "sinr", "rssi", "rsrp"}
_PAIRS = (("i", "q"), ("re", "im"), ("real", "imag"), ("real", "imaginary"), ("inphase", "quadrature"))


def words(name: str) -> list[str]:
    """Split a name at punctuation and at camelCase, in lower case."""
    # Upper-casing turns the micro sign into a Greek mu, and a wrong code page puts a stray letter before it.
    name = re.sub("(?i)db", "db", re.sub("Â?[µμΜ]", "u", name))
    name = re.sub(r"(?i)(?<![a-z])([mun][sw]|dbm)(?![a-z])", lambda unit: unit[0].lower(), name)
    return re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower())


def find_column(table: Table, wanted: Any, key: str) -> int:
    """Return the column given by its name (in any case, with or without its unit) or by its number from 0."""
    text = str(wanted).strip()
    bare = [re.sub(r"\s*[(\[].*", "", name).casefold() for name in table.names]
    for matches in (
        [name == text for name in table.names],
        [text.casefold() in (name.casefold(), short) for name, short in zip(table.names, bare, strict=True)],
    ):
        if sum(matches) == 1 and not isinstance(wanted, int):
            return matches.index(True)
    if text.isdigit() and int(text) < len(table.names):
        return int(text)
    raise ValueError(
        f"{key}={text!r} matches no single column. Give a number from 0, or one of {listed_columns(table)}."
    )


def listed_columns(table: Table, indices: Sequence[int] | None = None) -> str:
    """Name every column, but of a long run that is only numbered its ends."""
    names = [table.label(index).removeprefix("column ") for index in indices or range(len(table.names))]
    runs = (list(run) for _, run in itertools.groupby(names, lambda name: re.sub(r"\d+", "", name)))
    return ", ".join(f"{run[0]} to {run[-1]}" if len(run) > 12 else ", ".join(run) for run in runs)


def rises(cells: np.ndarray) -> bool:
    cells = cells[cells == cells] if cells.dtype.kind == "f" else cells
    return cells.dtype.kind in "fiu" and len(cells) > 2 and bool((cells[1:] > cells[:-1]).mean() > 0.95)


def value_columns(table: Table, options: ReadOptions, timing: list[int]) -> list[int]:
    """Return the one column of values, or those of I and Q."""
    if options.column is not None:
        wanted = as_list(options.column)
        if len(wanted) not in (1, 2):
            raise ValueError("trace.column must be one column, or the two of I and Q. Or set trace.antennas.")
        return [find_column(table, each, "trace.column") for each in wanted]
    numeric = [i for i, cells in enumerate(table.head) if i not in timing and is_numeric(cells, table.decimal)]
    if not numeric and len(table.names) == 1 + len(timing):
        # The first rows may all be missing.
        numeric = [index for index in range(len(table.names)) if index not in timing]
    empty = [index for index, cells in enumerate(table.head) if cells.dtype.kind == "f" and np.isnan(cells).all()]
    # So may those of the only column that holds no time.
    numeric += empty[:1] if all(rises(table.head[index]) for index in numeric) and not set(empty) & set(numeric) else []
    named = {index: set(words(table.names[index])) for index in numeric}
    for pair in _PAIRS:
        first, second = ([index for index in numeric if part in named[index]] for part in pair)
        if len(first) == len(second) == 1 and first != second:
            return first + second
    others = [
        index
        for index in numeric
        if len(numeric) == 1 or not (named[index] & (COUNTER | TIME) or rises(table.head[index]))
    ]
    strong = [index for index in others if named[index] & (_LOG_POWER | _POWER | _ENVELOPE | _LEVEL)]
    weak = [index for index in others if named[index] & (_DECIBEL | {"snr", "sinr"})]
    # A transmitter's power or the noise has a power's name, and none of the channel's fades.
    aside = {index for index in others if named[index] & _NOT_RECEIVED and not named[index] & _RECEIVED}
    tiers = (
        [index for index in others if table.head[index].dtype.kind == "c"],
        *([index for index in tier if index not in aside] for tier in (strong, weak)),
        [index for index in others if aside and named[index] & _RECEIVED],
        strong,
        weak,
        others,
    )
    if not others:
        raise ValueError(
            f"none of {listed_columns(table)} holds a signal's values. Set trace.column, or trace.delimiter."
        )
    candidates = next((tier for tier in tiers if tier), [])
    if len(candidates) == 1:
        return candidates
    if len(candidates) == 2 and options.unit == "gain":
        return candidates
    hint = " If the comma is a decimal mark, set trace.decimal=comma." if table.names == ["", ""] else ""
    raise ValueError(
        f"the values could be in any of {listed_columns(table, candidates)}. Set trace.column to one, or to [I,Q]; "
        f"list those of several antennas in trace.antennas, or name an array's axes in trace.axes.{hint}"
    )


def check_pair(table: Table, columns: list[int], values: np.ndarray, options: ReadOptions) -> None:
    """Refuse two columns of levels in dB that were given as I and Q."""
    named, parts = [set(words(table.names[index])) for index in columns], np.array([values.real, values.imag])
    if options.unit == "gain" or any(first in named[0] and second in named[1] for first, second in _PAIRS):
        return
    centres, spreads = parts.mean(1, keepdims=True), parts.std(1)
    # A level keeps its sign, is rounded, or has a long tail downward. The parts of a gain do not.
    rounded = np.allclose(parts, parts.round(1)) or (((parts - centres) ** 3).mean(1) < -0.4 * spreads**3).all()
    signed = ((parts * centres < 0).mean(1) < 0.02).all() and ((abs(centres) > 3) & (abs(centres) < 200)).all()
    if options.unit or any(each & (_DECIBEL | _LOG_POWER) for each in named) or (rounded and signed):
        names = ",".join(name if re.fullmatch(r"\w+", name := table.names[index]) else str(index) for index in columns)
        raise ValueError(
            f"{' and '.join(map(table.label, columns))} look like levels, not like I and Q. For two antennas, set "
            f"'trace.antennas=[{names}]' in place of trace.column; if they are I and Q, set trace.unit=gain."
        )


def value_unit(values: np.ndarray, name: str, label: str, options: ReadOptions, default: str | None) -> str:
    """Return "db", "loss", "power", "envelope" or "gain" for values, none of which is missing."""
    unit, named = _plain_unit(values, name, label, options, default), set(words(name))
    # A loss that is negative throughout has been written as a gain.
    is_loss = named & _LOSS and not named & (_LOG_POWER | _POWER) and (values.real < 0).mean() < 0.99
    return "loss" if unit == "db" and is_loss and str(options.unit).lower() != "dbm" else unit


def _plain_unit(values: np.ndarray, name: str, label: str, options: ReadOptions, default: str | None) -> str:
    given = options.unit and checks.choice("trace.unit", str(options.unit).lower(), UNITS).removesuffix("m")
    if np.iscomplexobj(values) != (given == "gain") and given:
        raise ValueError(
            f"trace.unit={options.unit} does not fit {label}: a gain is complex, or two columns, and nothing else is."
        )
    if given or np.iscomplexobj(values):
        return given or "gain"
    named = set(words(name))
    if named & (_DECIBEL | {"dbm", "dbw"}):
        return "db"
    if named & {"mw", "w", "watt", "watts"} or ("linear" in named and named & _POWER):
        return "power"
    if named & _LOG_POWER and "linear" not in named:
        return "db"
    # No power or envelope is negative, though one component of a gain is, about a mean of 0.
    if (values < 0).mean() > 0.01:
        if named & _POWER or values.mean() < -0.2 * values.std():
            return "db"
    elif unit := "envelope" if named & _ENVELOPE else "power" if named & _POWER else default:
        return unit
    raise ValueError(f"{label} could be in dB, a linear power or an envelope. Set trace.unit to db, power or envelope.")


def absolute_unit(name: str, unit: str, options: ReadOptions) -> str | None:
    """Return "dBm" if the powers are known to be in mW, and "dBW" if in W."""
    named = {*words(name), str(options.unit).lower()}
    if unit == "db":
        return "dBW" if "dbw" in named else "dBm" if named & {"dbm", "rssi", "rsrp"} else None
    return None if unit != "power" else "dBm" if "mw" in named else "dBW" if named & {"w", "watt", "watts"} else None
