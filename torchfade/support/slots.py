"""Any two of `window`, `steps` and `slot` fix the third. Nothing here imports torch."""

import math
from typing import Any, NamedTuple

from torchfade.support import checks


class _DefaultWindow(float):
    pass


class _DefaultSteps(int):
    pass


# Defaults that can be told from the same values given by a caller, so that `slot` may take the place of either.
WINDOW: float = _DefaultWindow(0.1)
STEPS: int = _DefaultSteps(100)


class Slots(NamedTuple):
    window: float
    steps: int
    slot: float
    notes: tuple[str, ...] = ()


def _precision(*times: float) -> float:
    return sum(map(checks.precision_of, times))


def whole_slots(time: float, slot: float) -> int:
    """Return how many whole slots fit in `time`."""
    # A time on a slot's edge must not fall below it by rounding.
    ratio = min(time / slot, 1e18)
    return math.floor(ratio + min(0.5, max(1e-9, (1e-14 + _precision(time, slot)) * ratio)))


def is_whole(time: float, slot: float) -> bool:
    return math.isclose(whole_slots(time, slot) * slot, time, rel_tol=1e-9 + _precision(time, slot))


def resolve_slots(window: Any, steps: Any, slot: Any) -> Slots:
    """Return all three. `slot` alone keeps the default window if that is whole slots, and else the default steps."""
    has_window, has_steps = (
        not (each is None or each is default) for each, default in ((window, WINDOW), (steps, STEPS))
    )
    window = checks.real("window", window if has_window else WINDOW, above=0)
    steps = checks.whole("steps", steps if has_steps else STEPS, 1, checks.MAX_STEPS)
    if slot is None:
        return Slots(window, steps, checks.with_precision(window / steps, _precision(window)))
    slot, notes = checks.real("slot", slot, above=0), []
    if has_window and has_steps:
        if not math.isclose(window, steps * slot, rel_tol=1e-9 + _precision(window, slot)):
            raise ValueError(
                f"window={window:g}, steps={steps} and slot={slot:g} disagree: {steps} such slots last "
                f"{steps * slot:g} s. Give only two of them."
            )
    elif has_window or (not has_steps and is_whole(window, slot)):
        steps = whole_slots(window, slot)
        if not 1 <= steps <= checks.MAX_STEPS:
            raise ValueError(
                f"window={window:g} holds {window / slot:.3g} slots of {slot:g} s, and must hold 1 to "
                f"{checks.MAX_STEPS:,}. Check that both are in seconds."
            )
        if not is_whole(window, slot):
            notes.append(
                f"window={window:g} is no whole number of slots, so it is cut to {steps}, or {steps * slot:g} s."
            )
    return Slots(float(f"{steps * slot:.15g}"), steps, slot, tuple(notes))
