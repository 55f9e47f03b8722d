"""Opening what was saved: results, run folders and fitted channels, of this release and of earlier ones."""

import dataclasses
import importlib
import math
import os
import typing
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch

from torchfade.channels.base import Channel
from torchfade.channels.origin import Origin
from torchfade.estimators.reliability_result import FIGURES, Availability
from torchfade.links.fitted import fitted_channel
from torchfade.methods.tally import stored_tallies
from torchfade.results import Result
from torchfade.storage.channel_file import read_channel_file
from torchfade.support.files import read_result, user_path

_MODULES = {
    "FadeCCDF": "estimators.results",
    "FadeMargin": "estimators.margin",
    "LinkReliability": "estimators.reliability_result",
    "RareProbability": "estimators.rare_events",
    "ReliabilityCurve": "estimators.reliability_curve",
    "ErrorRates": "estimators.error_rates",
    "Failures": "estimators.failure_samples",
    "MarginTable": "estimators.comparison",
    "FadeStatistics": "estimators.single_fades",
    "FadeLengths": "estimators.single_fades",
    "ValueFunction": "backward.value_function",
    "Measurement": "traces.fades.measuring",
    "Forecast": "traces.model.forecast",
    "Trace": "traces.reading",
}


def load_channel(path: str | os.PathLike, branches: int = 1) -> Channel:
    """Return the channel in a channel.yaml, or in the run folder of a fit. A fitted link keeps its own antennas."""
    kind, arguments, fit = read_channel_file(path)
    return fitted_channel(Origin(kind, arguments, **fit), branches)


class SavedResult(Result):
    """A fit, a study or a simulation as it was saved. The keys of its file are its attributes."""

    def __init__(self, record: dict[str, Any]) -> None:
        vars(self).update(record, record=record)
        if "parameters" in record:
            self.arguments = dict(record["channel"])
            self.kind = self.arguments.pop("kind")
            warnings = () if record["trusted"] else tuple(record["warnings"])
            intervals = tuple((name, each["lower"], each["upper"]) for name, each in record["parameters"].items())
            kept: dict[str, Any] = {"rivals": tuple(record.get("rivals", ())), "unit": record.get("unit")}
            kept |= {"link": record.get("link", {}), "replicates": tuple(record.get("replicates", ()))}
            self.channel = fitted_channel(Origin(self.kind, self.arguments, warnings, intervals, **kept))

    def columns(self) -> Mapping[str, list]:
        record = vars(self)["record"]
        shown = record.get("parameters") or record
        scalars = {name: each.get("value") if isinstance(each, dict) else each for name, each in shown.items()}
        return (
            record.get("table") or record.get("forecast") or {"figure": list(scalars), "value": list(scalars.values())}
        )

    def to_record(self) -> dict[str, Any]:
        return vars(self)["record"]


def _restored(kind: Any, value: Any) -> Any:
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        hints = typing.get_type_hints(kind)
        present = (field.name for field in dataclasses.fields(kind) if field.name in value)
        return kind(
            **{
                name: stored_tallies(value[name]) if name == "tallies" else _restored(hints[name], value[name])
                for name in present
            }
        )
    if kind is torch.Tensor or kind is np.ndarray or (isinstance(value, list) and np.ndarray in typing.get_args(kind)):
        array = np.array(value)
        array = array.astype(float) if array.dtype.kind == "O" else array
        return torch.from_numpy(array) if kind is torch.Tensor else array
    if value is None:
        return None if type(None) in typing.get_args(kind) else math.nan
    if kind == Sequence[float]:
        return tuple(math.nan if each is None else each for each in value)
    return tuple(value) if isinstance(value, list) else value


def _fields(record: dict[str, Any]) -> tuple[str | None, dict[str, Any]]:
    """Return the class of a result and its fields, which the command spreads over its settings and tables."""
    asked = {
        name: value for name, value in record.get("settings", {}).items() if name in ("statistic", "duration", "target")
    }
    if "margin_std_error" in record:
        curve = {**record["curve"], "margins_db": record["curve"]["margin_db"]}
        return "FadeMargin", {**asked, **curve, **record, "std_error": record["margin_std_error"]}
    if "mtbf" in record:
        figures = {name: math.nan if record[name] is None else record[name] for name in FIGURES}
        return "LinkReliability", {**record, **figures, "availability": Availability(figures["unavailability"])}
    return record.get("result", "FadeCCDF" if "durations" in record else None), {**asked, **record}


def load_result(path: str | os.PathLike) -> Any:
    """Return the result in a file that `save` or the command wrote, or in a run folder.

    It has the class that it was computed as, or for a fit, a study or a simulation `SavedResult`. Its attribute
    `record` holds the whole file.
    """
    place = user_path(path)
    place = place / "result.json" if place.is_dir() else place
    if not place.is_file():
        raise ValueError(f"{place} does not exist. Give a saved result, or the folder of one run.")
    record = read_result(place, "Save it again.")
    try:
        name, fields = _fields(record)
        if name not in _MODULES:
            return SavedResult(record)
        result = _restored(getattr(importlib.import_module(f"torchfade.{_MODULES[name]}"), name), fields)
        if name == "Failures":
            arrays = {
                key: torch.tensor(fields[key], dtype=torch.float64)
                for key in ("gains", "interferers", "interference_db")
                if fields[key] is not None
            }
            result = dataclasses.replace(
                result,
                **{key: each if key.endswith("db") else torch.view_as_complex(each) for key, each in arrays.items()},
            )
            result = dataclasses.replace(
                result, **{key: None for key in ("interferers", "interference_db") if fields[key] is None}
            )
        if name == "LinkReliability":
            packets: dict[str, Any] = {
                key: math.nan if each is None else each
                for key, each in record.items()
                if key.startswith(("packet_", "copy_"))
            }
            result = dataclasses.replace(
                result, trace_curve=dict(record.get("curve", {})).copy, find_packets=packets.copy
            )
    except (KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"{place} is damaged, or is no result ({error}). Save it again.") from None
    vars(result)["record"] = record
    return result
