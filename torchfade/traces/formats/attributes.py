"""What the attributes of an HDF5 or netCDF file say of its arrays: packing, fill values, units and the rate."""

import contextlib
from collections.abc import Iterator, Mapping
from fractions import Fraction
from typing import Any

import numpy as np

from torchfade.traces.formats.arrays import RATE_NAMES


def _text(value: Any) -> str:
    value = np.ravel(value)[0] if np.size(value) == 1 else ""
    return (value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)).strip()


def stated_rates(attributes: Mapping[str, Any]) -> Iterator[float]:
    """Yield each rate: a number, a fraction as text or as a pair, or a numerator with its denominator."""
    for key in attributes:
        with contextlib.suppress(ValueError, ZeroDivisionError, KeyError):
            if key.lower() in RATE_NAMES:
                pair = np.ravel(attributes[key]) if np.size(attributes[key]) == 2 else (_text(attributes[key]), 1)
                yield float(Fraction(str(pair[0])) / Fraction(str(pair[1])))
            elif key.lower().removesuffix("_numerator") in RATE_NAMES:
                yield float(Fraction(_text(attributes[key])) / Fraction(_text(attributes[key[:-9] + "denominator"])))


def with_unit(name: str, attributes: Mapping[str, Any]) -> str:
    """Return the name with its unit. Of "hours since 2020-01-01", only the hours count."""
    unit = _text(attributes.get("units", attributes.get("unit", ""))).split(" since ")
    if unit[1:] and "time" not in name.lower():
        name = f"{name} time"
    return f"{name} ({unit[0][:20].replace('/', ' per ')})" if unit[0] not in ("", "1") else name


class Unpacked:
    """An array by the CF conventions: a value is `scale_factor` times the stored one, plus `add_offset`."""

    def __init__(self, stored: Any, attributes: Mapping[str, Any]) -> None:
        self.stored, self.shape, self.dtype = stored, stored.shape, stored.dtype
        self.scale, self.offset = (
            float(_text(attributes.get(*each))) for each in (("scale_factor", 1), ("add_offset", 0))
        )
        self.fills = [each for key in ("_FillValue", "missing_value") for each in np.ravel(attributes.get(key, []))]
        ends = attributes.get(
            "valid_range", (attributes.get("valid_min", -np.inf), attributes.get("valid_max", np.inf))
        )
        self.low, self.high = (float(_text(each)) for each in ends)
        self.unsigned = _text(attributes.get("_Unsigned", "")).lower() == "true"

    def __getitem__(self, place: Any) -> np.ndarray:
        values = np.asarray(self.stored[place])
        if values.dtype.kind not in "fiu":
            return values
        values = values.astype(values.dtype.newbyteorder("="))
        absent = np.isin(values, self.fills)
        values = values.view(f"u{values.itemsize}") if self.unsigned and values.dtype.kind == "i" else values
        absent |= (values < self.low) | (values > self.high)
        if (self.scale, self.offset) == (1, 0) and not absent.any():
            return values
        return np.where(absent, np.nan, values.astype(float) * self.scale + self.offset)
