"""Delay profiles: the standards', as data files that name their source, or a user's own."""

import functools
import json
import re
from dataclasses import dataclass
from importlib import resources
from typing import Any

import numpy as np

from torchfade.support import checks
from torchfade.support.devices import CPU
from torchfade.support.numerics import finite

_LONGEST_DELAY = 0.1  # Seconds: far more than any radio channel has, and less than a slip of unit gives.
_MOST_TAPS = 1000


@dataclass(frozen=True)
class Profile:
    """Taps, with their `delays` in seconds and `powers` that sum to 1, each [taps].

    `k_factor` is the power of the profile's own line of sight over that of all taps, and `los_doppler` its Doppler
    shift over the highest.
    """

    name: str
    delays: np.ndarray
    powers: np.ndarray
    k_factor: float = 0.0
    los_doppler: float = 0.0

    def spread(self, k_factor: float) -> float:
        """Return the root mean square spread of the delays in seconds, with a line of sight of this strength."""
        powers = self.powers / (1 + k_factor)
        return float(np.sqrt(max(0.0, powers @ self.delays**2 - (powers @ self.delays) ** 2)))


def _plain(name: str) -> str:
    return re.sub(r"[-_ ]", "", name).lower()


@functools.cache
def standard_profiles() -> dict[str, dict[str, Any]]:
    files = sorted((each for each in resources.files(__name__).iterdir() if each.name.endswith(".json")), key=str)
    return {content["name"]: content for content in (json.loads(each.read_text()) for each in files)}


def _standard(name: Any, delay_spread: Any) -> Profile:
    spelt = {_plain(each): each for each in standard_profiles()}
    if _plain(str(name)) not in spelt:
        near = checks.suggestion(_plain(str(name)), spelt)
        hint = f" Did you mean {spelt[near.split()[-1].rstrip('?')]}?" if near else ""
        raise ValueError(f"profile must be one of {', '.join(spelt.values())}, not {name!r}.{hint}")
    stored = standard_profiles()[spelt[_plain(name)]]
    name, scaled = stored["name"], stored["delay_unit"] == "delay_spread"
    if scaled and delay_spread is None:
        raise ValueError(f"profile={name} is scaled by its delay spread. Set delay_spread, as in 100e-9 seconds.")
    if not scaled and delay_spread is not None:
        raise ValueError(f"profile={name} has fixed delays. Leave delay_spread out, or take one of TDL-A to TDL-E.")
    unit = checks.real("delay_spread", delay_spread, least=0) if scaled else 1e-9
    if unit > _LONGEST_DELAY / 10:
        raise ValueError(f"delay_spread={unit:g} is in seconds, and no channel has that. Did you mean {unit:g}e-9?")
    powers = 10 ** (np.array(stored["powers_db"]) / 10)
    sight = 10 ** (stored.get("line_of_sight_db", -np.inf) / 10) / powers.sum()
    delays = unit * np.array(stored["delays"], dtype=float)
    return Profile(name, delays, powers / powers.sum(), float(sight), stored.get("los_doppler_over_max", 0.0))


def _own(delays: Any, powers_db: Any) -> Profile:
    if delays is None or powers_db is None:
        raise ValueError("delays (s) and powers_db go together. Give both, or a profile.")
    times, levels = (
        finite(key, values, CPU).detach().numpy().ravel()
        for key, values in (("delays", delays), ("powers_db", powers_db))
    )
    if len(times) != len(levels) or not 1 <= len(times) <= _MOST_TAPS:
        raise ValueError(
            f"delays has {len(times)} values and powers_db {len(levels)}. Give both for 1 to {_MOST_TAPS:,} taps."
        )
    if times.min() < 0 or times.max() > _LONGEST_DELAY:
        raise ValueError(f"delays are in seconds, and must lie from 0 to {_LONGEST_DELAY:g}. Write 50 ns as 50e-9.")
    powers = 10 ** ((levels - levels.max()) / 10)
    return Profile(f"{len(times)} taps", times, powers / powers.sum())


def delay_profile(profile: Any, delay_spread: Any, delays: Any, powers_db: Any) -> Profile:
    """Return the profile that these arguments of `Link` describe. With none of them it is one tap."""
    if profile is not None:
        if delays is not None or powers_db is not None:
            raise ValueError("profile is set beside delays or powers_db. Give it, or the other two.")
        return _standard(profile, delay_spread)
    if delay_spread is not None:
        raise ValueError("delay_spread scales a profile. Set one, as in profile=TDL-C, or leave it out.")
    return Profile("flat", np.zeros(1), np.ones(1)) if delays is None and powers_db is None else _own(delays, powers_db)
