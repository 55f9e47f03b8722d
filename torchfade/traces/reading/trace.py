"""A recording, from a file or an array, as evenly spaced powers."""

import itertools
import math
import os
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np

from torchfade import plots
from torchfade.results import Result, plain
from torchfade.support import checks
from torchfade.support.files import user_path
from torchfade.traces.columns import roles
from torchfade.traces.columns.clock import Clock, time_columns
from torchfade.traces.columns.grid import Parts, grid_of, live_parts
from torchfade.traces.columns.labels import Labels
from torchfade.traces.columns.markers import stuck
from torchfade.traces.columns.values import UNIT_NAMES, Rows, as_level, as_power, check_values, link_rows
from torchfade.traces.formats import open_table
from torchfade.traces.formats.arrays import given_table
from torchfade.traces.formats.numbers import with_units_in_names
from torchfade.traces.formats.table import Table
from torchfade.traces.options import MIN_SAMPLES, TIME_UNITS, ReadOptions, check_samples, check_size
from torchfade.traces.reading.averaging import averaged, without_shadowing
from torchfade.traces.reading.timing import Irregularities, on_even_slots

_AVERAGE = "Set trace.average, or cut out the part that you need."


@dataclass(frozen=True, repr=False)
class Trace(Result):
    """A recording on even slots.

    Attributes:
        power: linear power [samples] in the file's own unit (mW for dBm), with NaN where nothing was measured.
        sample_rate: Hz.
        held_share: the share of samples that equal the one before.
        step_db: the usual step between neighbouring levels.
        notes: what was taken as what.
        unit: "dBm" if the power is known to be in mW, and "dBW" if in W.
        parts: the antennas and subcarriers, if there are several. `power` is then the mean over them.
    """

    power: np.ndarray
    sample_rate: float
    irregularities: Irregularities
    held_share: float
    step_db: float
    shadow_window: float | None
    notes: tuple[str, ...]
    unit: str | None = None
    parts: Parts | None = None

    drawn_by = staticmethod(plots.plot_trace)

    def to_record(self) -> dict[str, Any]:
        """Return all but the parts."""
        return plain(replace(self, parts=None))

    def columns(self) -> dict[str, Any]:
        return {"time": np.arange(len(self.power)) / self.sample_rate, "power": self.power}


class _Even(NamedTuple):
    """Powers on even slots. `rows` is how many were read, in `unit`, at `rate`, which `source` tells.

    With several antennas or subcarriers they are [slots, antennas, subcarriers], and may be complex gains.
    """

    power: np.ndarray
    rows: int
    unit: str
    rate: float
    source: str
    found: Irregularities
    held: float | None = None  # The share of rows that repeat the last, where slots do so too.


class _Reading:
    """One table, with the roles of its columns."""

    def __init__(self, table: Table, options: ReadOptions, default_unit: str | None) -> None:
        self.table, self.options, self.default_unit = table, options, default_unit
        timing = time_columns(table, options)
        self.grid, self.notes = grid_of(table, options, timing), list[str]()
        self.columns = self.grid.columns if self.grid else np.array(roles.value_columns(table, options, timing))
        self.first, taken = int(self.columns.flat[0]), sorted(self.columns.ravel().tolist())
        self.label = " and ".join(map(table.label, taken[:2]))
        if len(taken) > 2:
            self.label = f"columns {roles.listed_columns(table, taken)}"
        self.unused = sorted(set(range(len(table.names))) - {*timing, *taken, *(table.listed if self.grid else ())})
        self.clock = Clock(table, options, timing) if timing else None
        self.labels = (
            None
            if options.where == "all"
            else Labels(
                table, timing + taken + table.listed, options, self.columns.ndim > 1 and self.columns.shape[1] > 1
            )
        )
        stated = table.sample_rate if options.sample_rate is None else options.sample_rate
        self.rate = None if stated is None else checks.real("trace.sample_rate", stated, above=0)
        self.source = "stated in the file" if options.sample_rate is None else "from trace.sample_rate"

    def _unit(self, rows: Rows) -> str:
        present = rows.values[np.isfinite(rows.values)]
        if not len(present):
            raise ValueError(f"{self.label} holds no values: every cell is empty or missing. Check trace.column.")
        if (count := min(len(present), len(rows.values))) < MIN_SAMPLES:
            raise ValueError(f"it is too short, with {count} measured values. At least {MIN_SAMPLES} are needed.")
        if (present == present[0]).all():
            raise ValueError(f"{self.label} is constant at {present[0]:g}, so it has no fades. Check trace.column.")
        if self.columns.shape == (2,):
            roles.check_pair(self.table, self.columns.tolist(), present[:100_000], self.options)
        return roles.value_unit(present, self.table.names[self.first], self.label, self.options, self.default_unit)

    def _check(self, rows: Rows, unit: str) -> None:
        """Refuse markers, and blank out padding. Subcarriers are judged later, against each other."""
        several = rows.values.ndim > 1 and rows.values.shape[2] > 1
        for series in () if several else rows.values.reshape(len(rows.values), -1).T:
            check_values(series, rows.numbers, self.table, unit, self.options)
            for run in stuck(series, self.options.missing):
                self.notes.append(
                    f"Rows {rows.numbers[run][0]} to {rows.numbers[run][-1]} all hold {series[run.start]:g}, and are "
                    "taken as padding. 'trace.missing=[]' keeps them."
                )
                series[run] = np.nan

    def _stated_rate(self) -> float:
        if self.rate is None:
            raise ValueError(
                "no column's name or form says that it is a time. Set trace.sample_rate, in Hz, or name the column in "
                "trace.time_column."
            )
        return self.rate

    def samples_averaged(self, rate: float) -> int:
        average = self.options.average
        return 1 if average is None else max(1, round(checks.real("trace.average", average, above=0, most=1e9) * rate))

    def streamed(self) -> _Even:
        """Average evenly spaced rows as they come, so that a recording of any size fits."""
        rate = self._stated_rate()
        samples = self.samples_averaged(rate)
        check_samples(self.table.length / samples, "Raise trace.average.")
        chunks = link_rows(self.table, self.options, self.columns, None, None)
        head = list(itertools.islice(chunks, 3))
        unit = self._unit(first := Rows(*map(np.concatenate, zip(*head, strict=True))))
        check_values(first.values, first.numbers, self.table, unit, self.options)
        powers = (as_power(rows.values, unit) for rows in itertools.chain(head, chunks))
        power = averaged(powers, samples, strict=self.table.breaks)
        return _Even(power, self.table.length, unit, rate, self.source, Irregularities(int(np.isnan(power).sum())))

    def whole(self) -> _Even:
        check_size("its data", self.table.size, _AVERAGE if not self.clock else "Cut out the part that you need.")
        check_samples(
            self.table.length * self.columns[..., 0].size, _AVERAGE if not self.clock else "Cut or decimate it."
        )
        chunks = link_rows(self.table, self.options, self.columns, self.clock, self.labels)
        rows = Rows(
            *map(np.concatenate, zip(*((each.numbers.astype(np.int32), each.values) for each in chunks), strict=True))
        )
        times, time_unit = self.clock.times() if self.clock else (None, None)
        try:
            unit = self._unit(rows)
        except ValueError:
            # That it holds several links is the first thing to know.
            if self.labels and rows.values.ndim == 1:
                self.labels.check_one_link(times, as_level(rows.values, None))
            raise
        if self.labels:
            self.labels.check_one_link(times, as_level(rows.values, unit))
        self._check(rows, unit)
        power = rows.values if self.grid and unit == "gain" else as_power(rows.values, unit)
        levels, numbers, held = as_level(rows.values, unit), rows.numbers, None
        missing = int(np.isnan(levels).sum())
        del rows
        if self.clock is None or times is None:
            rate, source, found = self._stated_rate(), self.source, Irregularities()
        else:
            if self.rate is None and time_unit is None:
                raise ValueError(
                    f"the unit of time in {self.clock.label} is not known. Set trace.time_unit to s, ms, us, ns or "
                    "days, or trace.sample_rate."
                )
            power, slot, found = on_even_slots(times, power, levels, numbers)
            held = float((levels[1:] == levels[:-1]).mean()) if found.resampled else None
            rate, source = self._clock_rate(self.clock.label, slot, time_unit)
        if (samples := self.samples_averaged(rate)) > 1:
            if self.grid:
                raise ValueError("trace.average serves one series. Leave it out, or thin the packets out.")
            power = averaged([power], samples, strict=self.table.breaks)
        return _Even(power, len(numbers), unit, rate, source, replace(found, missing_values=missing), held)

    def _clock_rate(self, label: str, slot: float, unit: tuple[str, str] | None) -> tuple[float, str]:
        if unit is None or (self.rate is not None and unit[1].startswith("assumed")):
            return self._stated_rate(), f"{self.source}, with the order and gaps of {label}"
        measured = float(f"{1 / (slot * TIME_UNITS[unit[0]]):.9g}")
        if self.rate is not None and abs(measured / self.rate - 1) > 0.05:
            raise ValueError(
                f"{label} gives {measured:.4g} Hz, not the {self.rate:g} Hz {self.source}. Drop one, or set "
                "trace.time_column=none."
            )
        return (
            self.rate or measured,
            f"from {label} ({unit[1] if unit[1].startswith('as ') and unit[0] == 'ns' else ' '.join(unit)})",
        )


def _read(table: Table, options: ReadOptions, default_unit: str | None) -> Trace:
    if len(table.head[0]) < 3:
        raise ValueError(f"it is too short, with {len(table.head[0])} rows. At least {MIN_SAMPLES} samples are needed.")
    reading = _Reading(with_units_in_names(table), options, default_unit)
    streams = (
        options.average is not None
        and table.length
        and not (reading.clock or reading.grid)
        and not (reading.labels and reading.labels.names)
    )
    even, label = reading.streamed() if streams else reading.whole(), reading.label
    power, samples, parts = even.power, reading.samples_averaged(even.rate), None
    if reading.grid:
        parts, remarks = live_parts(power, reading.grid, options)
        power, (_, antennas, subcarriers) = parts.powers.mean((1, 2)), parts.values.shape
        band = f", and {subcarriers} subcarriers over {parts.bandwidth / 1e6:.4g} MHz" * (subcarriers > 1)
        reading.notes += [f"It holds {antennas} antenna{'s' * (antennas > 1)}{band}.", *remarks]
    pairs, rate = np.isfinite(power[1:]) & np.isfinite(power[:-1]), even.rate / samples
    if pairs.sum() < MIN_SAMPLES - 1:
        remedy = "Lower trace.average." if samples > 1 else "Check trace.missing and the times."
        raise ValueError(f"it is too short, with {pairs.sum()} samples that follow another. {remedy}")
    if not 1e-50 <= np.nanmean(power) <= 1e50:
        raise ValueError(
            f"as {UNIT_NAMES[even.unit]}, {label} has a mean power of {np.nanmean(power):g}. Check trace.unit."
        )
    if np.nanstd(power) < 1e-6 * np.nanmean(power):
        raise ValueError(f"the power in {label} is constant, so it has no fades. Check trace.column.")
    held = float((power[1:] == power[:-1]).sum() / pairs.sum()) if even.held is None else even.held
    levels = np.unique(power[power > 0][:200_000])
    step = float(np.median(np.diff(10 * np.log10(levels)))) if len(levels) > 1 else math.inf
    notes = [
        f"Took {label} as {UNIT_NAMES[even.unit]}: {even.rows:,} samples at {even.rate:.6g} Hz, {even.source}.",
        *table.notes,
        *reading.notes,
    ]
    if reading.clock and reading.clock.blank:
        notes.append(f"{reading.clock.blank:,} rows have no time, and are left out.")
    if samples > 1:
        notes.append(f"The power is averaged over {samples:,} samples, which leaves {len(power):,} at {rate:.6g} Hz.")
    if reading.unused:
        checked = " None of them splits the rows into several links." * bool(reading.labels)
        notes.append(f"Other columns: {roles.listed_columns(reading.table, reading.unused)}.{checked}")
    notes.append(f"Found {even.found}.")
    absolute = roles.absolute_unit(reading.table.names[reading.first], even.unit, options)
    if options.shadow_window is not None:
        shadowed = power
        power = without_shadowing(
            power, round(checks.real("trace.shadow_window", options.shadow_window, above=0) * rate)
        )
        factor = (power / shadowed)[:, None, None] ** (0.5 if even.unit == "gain" else 1)
        parts = parts and parts._replace(values=parts.values * factor)
        notes.append(f"Shadowing is divided out by the mean over {options.shadow_window:g} s.")
    return Trace(
        power,
        rate,
        even.found,
        held,
        step,
        options.shadow_window,
        tuple(notes),
        None if options.shadow_window else absolute,
        parts if parts and parts.values[0].size > 1 else None,
    )


def read_trace(source: Any, sample_rate: float | None = None, **options: Any) -> Trace:
    """Read a recording from a file, or take it from an array, a tensor, or a pandas Series or DataFrame.

    An array of numbers that are never negative is a linear power, unless `unit` says otherwise. The other keyword
    arguments are the fields of `ReadOptions`; messages name them as the command line does, as in trace.column.
    """
    for name in options:
        checks.choice("a keyword", name, [field.name for field in fields(ReadOptions)])
    settings = ReadOptions(sample_rate, **options)
    is_file = isinstance(source, str | os.PathLike)
    try:
        # Values that overflow are refused by their size, with no need of NumPy's warning.
        with np.errstate(all="ignore"):
            if is_file:
                return _read(open_table(user_path(source), settings), settings, None)
            return _read(given_table(source, settings), settings, "power")
    except OSError as error:
        raise ValueError(f"{source} cannot be read: {error.strerror}. Check trace.path.") from None
    except ValueError as error:
        raise ValueError(f"{source if is_file else 'The array'}: {error}") from None
