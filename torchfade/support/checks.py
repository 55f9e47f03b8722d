"""Argument checks. Every message is one line that names the key and the remedy. Nothing here imports torch."""

import contextlib
import difflib
import math
import numbers
from collections.abc import Iterable
from typing import Any

from torchfade.support.units import plain_number

MAX_STEPS = 10**10
MAX_STEPPED = 10**7  # Steps of a path that is drawn whole.
MAX_COMBINATIONS = 10_000  # In a table of margins.
MAX_PATHS = 10**13
MAX_BRANCHES = 64
MAX_DURATIONS = 100_000
MAX_SUBSTEPS = 10_000

DYNAMICS = ("iq", "projected", "affine")
STATISTICS = ("total", "longest")


class FadeWarning(UserWarning):
    """A result that needs care: a bound in place of a value, or an error bar that cannot be trusted."""


class Coarse(float):
    """A number that came in fewer digits than a float has, such as a float32. `precision` is relative."""

    precision: float


def precision_of(value: Any) -> float:
    """Return how far rounding may have moved a number, an array or a tensor, relatively: 0 for a float."""
    kind = str(getattr(value, "dtype", "")).removeprefix("torch.")
    return getattr(value, "precision", {"float32": 2**-22, "float16": 2**-10, "bfloat16": 2**-7}.get(kind, 0.0))


def with_precision(number: float, precision: float) -> float:
    if not precision:
        return number
    coarse = Coarse(number)
    coarse.precision = precision
    return coarse


def real(
    key: str, value: Any, *, above: float | None = None, least: float = -math.inf, most: float = math.inf
) -> float:
    """Return `value` as a finite float within the given bounds. Text may have a unit."""
    precision = precision_of(value)
    if hasattr(value, "item") and math.prod(getattr(value, "shape", (2,))) == 1:
        value = value.item()
    if isinstance(value, str):
        text = plain_number(key, value)
        with contextlib.suppress(ValueError):
            value = float(text)
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise ValueError(f"{key} must be a finite number, not {value!r}.")
    number = float(value)
    if above is not None and number <= above:
        raise ValueError(f"{key} must be greater than {above:g}, not {number:g}.")
    if number < least:
        raise ValueError(f"{key} must be at least {least:g}, not {number:g}.")
    if number > most:
        raise ValueError(f"{key} must be at most {most:g}, not {number:g}.")
    return with_precision(number, precision)


def whole(key: str, value: Any, least: int, most: int) -> int:
    """Return `value` as an int in [least, most]. A float such as 1e6 passes."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        value = real(key, value)
    if value != int(value) or not least <= int(value) <= most:
        raise ValueError(f"{key} must be a whole number from {least:,} to {most:,}, not {value:g}.")
    return int(value)


def flag(key: str, value: Any) -> bool:
    if not isinstance(value, bool) and str(getattr(value, "dtype", "")) not in ("bool", "torch.bool"):
        raise ValueError(f"{key} must be true or false, not {value!r}.")
    return bool(value)


def suggestion(word: object, options: Iterable[str]) -> str:
    """Return " Did you mean x?" for the option nearest to `word`, or nothing."""
    near = difflib.get_close_matches(str(word).lower(), list(options), n=1)
    return f" Did you mean {near[0]}?" if near else ""


def choice(key: str, value: Any, options: Iterable[str]) -> str:
    options = list(options)
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{key} must be one of {', '.join(options)}, not {value!r}.{suggestion(value, options)}")
    return value


def compile_mode(value: Any) -> bool | str:
    if not isinstance(value, bool) and value != "auto":
        raise ValueError(f"compile must be auto, true or false, not {value!r}.")
    return value


def seed(value: Any) -> int:
    return whole("seed", value, 0, 2**64 - 1)
