"""Figures as a designer would say them. Nothing here imports torch."""

import decimal
import math

HOUR, DAY, YEAR = 3600.0, 86400.0, 365.25 * 86400

_SPANS = (
    ("year", YEAR),
    ("day", DAY),
    ("hour", HOUR),
    ("minute", 60.0),
    ("s", 1.0),
    ("ms", 1e-3),
    ("µs", 1e-6),
    ("ns", 1e-9),
)


def time_span(seconds: float, digits: int = 2) -> str:
    """Return a time such as "2.3 years" or "1.2 ms"."""
    if not 0 < seconds < math.inf:
        return "for ever" if seconds > 0 else "0 s" if seconds == 0 else "unknown"
    name, unit = next((span for span in _SPANS if seconds >= 0.9995 * span[1]), _SPANS[-1])
    value = float(f"{seconds / unit:.{digits}g}")
    number = f"{value:,g}" if value < 1e6 else f"{value:.{digits - 1}e}"
    return f"{number} {name}{'s' * (len(name) > 2 and value != 1)}"


def share_up(unavailability: float) -> str:
    """Return the availability as a percentage, down to two digits of what it lacks."""
    if not 1e-25 < unavailability <= 1:
        return f"1 - {unavailability:.2g}"
    with decimal.localcontext(prec=60):
        return f"{100 - decimal.Decimal(f'{100 * unavailability:.1e}'):f}%"


def above_mean(decibels: float) -> str:
    return (
        f"The threshold lies {decibels:.3g} dB above the mean power. For a margin of {decibels:.3g} dB, "
        f"set threshold_db={-decibels:.3g}."
    )
