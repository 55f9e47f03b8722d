"""Numbers with units, such as "50ms" or "120km/h". Nothing here imports torch."""

import re
from decimal import Decimal

_TIMES = {"ns": "1e-9", "us": "1e-6", "ms": "1e-3", "s": "1", "sec": "1", "min": "60", "h": "3600", "hr": "3600"}
_TIMES |= dict.fromkeys(("d", "day", "days"), "86400") | dict.fromkeys(("y", "yr", "year", "years"), "31557600")
_TIMES |= {"hour": "3600", "hours": "3600", "minute": "60", "minutes": "60", "week": "604800", "weeks": "604800"}
_TIMES |= dict.fromkeys(("mo", "month", "months"), "2592000")
# For each kind: an example, its units with their factors, and its keys. A factor of None turns dB into a ratio.
_KINDS: dict[str, tuple[str, dict[str, str] | dict[str, None], str]] = {
    "time": (
        "5ms",
        _TIMES,
        "window slot duration durations survival_time mtbf correlation_time lag_step delay_spread delays "
        "shadow_window average checkpoint_seconds time lag total_durations longest_durations "
        "transmission_interval feedback_delay time_limit",
    ),
    "frequency": (
        "3.5GHz",
        {"hz": "1", "khz": "1e3", "mhz": "1e6", "ghz": "1e9", "thz": "1e12"},
        "max_doppler los_doppler frequency carrier_frequency bandwidth sample_rate sampling_frequency",
    ),
    "speed": ("120km/h", {"m/s": "1", "km/h": "1/3.6", "kmh": "1/3.6", "kph": "1/3.6", "mph": "0.44704"}, "speed"),
    "ratio": ("3dB", {"db": None}, "k_factor power"),
    "level in dB": (
        "-12dB",
        {"db": "1"},
        "threshold_db shadowing_db powers_db snr_db margin_db margin_error_db interferers_db offsets_db "
        "deviation_db attenuation_db",
    ),
    "share": ("5%", {"%": "0.01"}, "rel_error target availability unavailability rain_probability"),
}
QUANTITY = re.compile(
    r"(?<![\w.])([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d{1,3})?)(?![eE][+-]?\d) ?([a-zA-Zµμ%][a-zA-Z/]*)(?![\w.])"
)


ABSOLUTE_DB = {"dBm": 0.0, "dBW": 30.0}  # Over 1 mW.


def absolute_level(value: object) -> tuple[float, str] | None:
    """Return the number and the unit of text such as "-85dBm", or None for anything else."""
    match = QUANTITY.fullmatch(value.strip().replace("\u2212", "-")) if isinstance(value, str) else None
    return next(((float(match[1]), unit) for unit in ABSOLUTE_DB if match and unit.lower() == match[2].lower()), None)


def _kind_of(key: str) -> str | None:
    return next((kind for kind, (_, _, keys) in _KINDS.items() if key.rpartition(".")[2] in keys.split()), None)


def takes_units(key: str) -> bool:
    return _kind_of(key) is not None


def plain_number(key: str, text: str) -> str:
    """Return a number with a unit as the digits of the key's own unit. Any other text is returned as it is."""
    if not (match := QUANTITY.fullmatch(text.strip().replace("\u2212", "-"))):
        return text
    if key.rpartition(".")[2] == "power" and (level := absolute_level(text)):
        return repr(10 ** (min(level[0], 3000) / 10))
    number, unit, kind = Decimal(match[1]), re.sub("[µμ]", "u", match[2]).lower(), _kind_of(key)
    if kind is None or unit not in _KINDS[kind][1]:
        other = next((f"is a {name}" for name, (_, units, _) in _KINDS.items() if unit in units), "has no known unit")
        wanted = "takes a plain number" if kind is None else f"is a {kind}, as in {_KINDS[kind][0]}"
        raise ValueError(f"{key} {wanted}, and {text.strip()} {other}.")
    if (factor := _KINDS[kind][1][unit]) is None:
        return repr(10 ** (min(float(number), 3000) / 10))
    top, _, bottom = factor.partition("/")
    # Letter case does not matter, but for the one prefix that it changes.
    value = number * Decimal(top) / Decimal(bottom or 1) * (Decimal("1e-9") if match[2] == "mHz" else 1)
    return str(value) if kind == "share" else repr(float(value))


def unit_of(power: object) -> str | None:
    """Return "dBm" or "dBW" for a power that was given in it."""
    return level[1] if (level := absolute_level(power)) else None
