"""Argument checks. Every message is one line that names the key and the remedy. Nothing here imports torch."""

import difflib
import math
import numbers
from collections.abc import Iterable
from typing import Any

MAX_STEPS = 10**10
MAX_STEPPED = 10**7  # Steps of a path that is drawn whole.
MAX_PATHS = 10**13
MAX_BRANCHES = 64
MAX_DURATIONS = 100_000
MAX_SUBSTEPS = 10_000

DYNAMICS = ("iq", "projected", "affine")
STATISTICS = ("total", "longest")


class FadeWarning(UserWarning):
    """A result that needs care: a bound in place of a value, or an error bar that cannot be trusted."""


def real(
    key: str, value: Any, *, above: float | None = None, least: float = -math.inf, most: float = math.inf
) -> float:
    """Return `value` as a finite float within the given bounds."""
    if getattr(value, "ndim", None) == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise ValueError(f"{key} must be a finite number, not {value!r}.")
    number = float(value)
    if above is not None and number <= above:
        raise ValueError(f"{key} must be greater than {above:g}, not {number:g}.")
    if number < least:
        raise ValueError(f"{key} must be at least {least:g}, not {number:g}.")
    if number > most:
        raise ValueError(f"{key} must be at most {most:g}, not {number:g}.")
    return number


def whole(key: str, value: Any, least: int, most: int) -> int:
    """Return `value` as an int in [least, most]. A float such as 1e6 passes."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        value = real(key, value)
    if value != int(value) or not least <= int(value) <= most:
        raise ValueError(f"{key} must be a whole number from {least:,} to {most:,}, not {value:g}.")
    return int(value)


def flag(key: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise ValueError(f"{key} must be true or false, not {value!r}.")
    return value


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
