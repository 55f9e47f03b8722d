"""Rain attenuation, by the time series model of Recommendation ITU-R P.1853-1."""

import importlib
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfade.channels.axis import AxisChannel
from torchfade.channels.base import arguments_in, refuse_gradients
from torchfade.channels.lognormal import NormalChannel
from torchfade.channels.ou import Number
from torchfade.support import checks
from torchfade.support.devices import CPU
from torchfade.support.numerics import finite, scalar
from torchfade.support.warning import filtered

CORRELATION_TIME = 5000.0
PERCENTS = (0.01, 0.02, 0.03, 0.05, 0.1, 0.2, 0.3, 0.5, 1, 2, 3, 5, 10)  # Those that the Recommendation suggests.
# The model does not describe a site if it misses an attenuation by more than both of these, in dB and as a share.
_MISFIT_DB, _MISFIT = 1.5, 0.1
_CROOKED = 0.25  # Nor if the fitted line, before the offset, misses one by this share, however shallow it is.


class Rain(NormalChannel):
    """The attenuation in dB is max(exp(`mu` + `sigma` X) - `offset`, 0), where -X is the normal."""

    family = "rain"

    def __init__(self, attenuation_db: Any, percents: Any, rain_probability: Any, *shared: Any) -> None:
        super().__init__(*shared)
        device = attenuation_db.device if isinstance(attenuation_db, Tensor) else CPU
        depths, shares = finite("attenuation_db", attenuation_db, device), finite("percents", percents, device) / 100
        if depths.ndim != 1 or depths.shape != shares.shape or len(shares.unique()) < max(2, len(shares)):
            raise ValueError("attenuation_db and percents must list two or more pairs, each for another percentage.")
        if (depths <= 0).any() or not ((shares > 0) & (shares < 1)).all():
            raise ValueError("attenuation_db must be above 0, as a loss, and percents between 0 and 100.")
        if (depths[shares.argsort()].diff() >= 0).any():
            raise ValueError(
                "attenuation_db must fall as percents rise: a deeper fade is exceeded for less of the time. Check the "
                "order of the two lists."
            )
        raining = scalar("rain_probability", rain_probability, above=0).to(device)
        if raining >= 1:
            raise ValueError(f"rain_probability is a fraction, not a percentage. Did you mean {raining / 100:g}?")
        if shares.max() >= raining:
            raise ValueError(
                f"percents must be under rain_probability, which is {100 * raining:g}% of the time. Leave out the "
                "higher ones, or check that it is a fraction."
            )
        places, logs = -torch.special.ndtri(shares), depths.log()
        self.sigma = (places - places.mean()) @ logs / (places - places.mean()).square().sum()
        self.mu = logs.mean() - self.sigma * places.mean()
        self.offset = (self.mu - self.sigma * torch.special.ndtri(raining)).exp()
        self._misfits = self._check_fit(depths, shares)
        self._on_one_device()

    def _check_fit(self, depths: Tensor, shares: Tensor) -> tuple[str, ...]:
        """Return a warning if the model's attenuations, with the offset, are not the site's."""
        own = -self.level_db(torch.special.ndtri(shares))
        misses, crooked = (own - depths).abs(), ((own + self.offset) / depths).log().abs().expm1() > _CROOKED
        if not (missed := crooked | (misses > _MISFIT_DB) & (misses > _MISFIT * depths)).any():
            return ()
        worst, percents = (misses * missed).argmax(), (100 * shares[missed]).tolist()
        others = f" It misses from {min(percents):g}% to {max(percents):g}% of the time." * (len(percents) > 1)
        return (
            f"The law of rain misses an attenuation of the site: it has {own[worst]:.1f} dB for {depths[worst]:.1f} dB "
            f"at {100 * shares[worst]:g}% of the time.{others} Correct a margin there by the difference.",
        )

    def level_db(self, normal: Tensor) -> Tensor:
        return (self.offset - (self.mu - self.sigma * normal).clamp(max=9).exp()).clamp(max=0)

    def normal_at(self, level_db: Tensor) -> Tensor:
        return ((self.mu - (self.offset - level_db.clamp(max=0)).log()) / self.sigma).where(level_db < 1e-9, math.inf)

    @property
    def notes(self) -> tuple[str, ...]:
        return (
            "The rain model knows no seasons and no wet years: the worst month is worse than its months, and real "
            "years differ more than its years.",
            *super().notes,
        )

    @property
    def cautions(self) -> tuple[str, ...]:
        return (*self._misfits, *super().cautions)


def _at_site(latitude: Any, longitude: Any, frequency: Any, elevation: Any) -> tuple[list[float], list[float], float]:
    """Return the attenuations, their percentages and the probability of rain, from ITU's maps."""
    place = (
        checks.real("latitude", latitude, least=-90, most=90),
        checks.real("longitude", longitude, least=-180, most=360),
    )
    gigahertz, degrees = (
        checks.real("frequency", frequency) / 1e9,
        checks.real("elevation", elevation, least=5, most=90),
    )
    if not 4 <= gigahertz <= 55:
        raise ValueError(
            f"frequency must be from 4 to 55 GHz for rain, not {1e9 * gigahertz:g} Hz. Write it as in 20GHz."
        )
    with filtered(category=Warning), np.errstate(all="ignore"):
        try:
            models = importlib.import_module("itur").models
        except ImportError:
            raise ValueError(
                "latitude needs the maps of itur: pip install '.[rain]'. Or give attenuation_db, percents and "
                "rain_probability."
            ) from None
        raining = float(models.itu837.rainfall_probability(*place).value) / 100
        percents = [float(each) for each in PERCENTS if each < 100 * raining]
        depths = [float(models.itu618.rain_attenuation(*place, gigahertz, degrees, p=each).value) for each in percents]
    if len(depths) < 2 or not min(depths) > 1e-6:
        raise ValueError("latitude and longitude give a site with next to no rain. Check their signs and their order.")
    return depths, percents, raining


def rain(
    attenuation_db: Sequence[float] | Tensor | None = None,
    percents: Sequence[float] | None = None,
    rain_probability: Number | None = None,
    *,
    latitude: float | None = None,
    longitude: float | None = None,
    frequency: float | str | None = None,
    elevation: float | None = None,
    correlation_time: Number = CORRELATION_TIME,
    power: Number = 1.0,
    branches: int = 1,
) -> AxisChannel:
    """Return the rain fading of a site. `power` is that under a clear sky, and a threshold in dB is relative to it.

    Args:
        attenuation_db, percents: attenuations, and the percentage of the time that exceeds each.
        rain_probability: the fraction of the time with rain.
        latitude, longitude, frequency, elevation: in place of those three, with the extra `rain`. Degrees north and
            east, Hz, and degrees above the horizon, for a satellite link with circular polarisation.
    """
    recipe = rain, arguments_in(locals())
    refuse_gradients(latitude=latitude, longitude=longitude, frequency=frequency, elevation=elevation)
    figures, site = (attenuation_db, percents, rain_probability), (latitude, longitude, frequency, elevation)
    given = [sum(each is not None for each in part) for part in (figures, site)]
    if given not in ([3, 0], [0, 4]):
        raise ValueError(
            "attenuation_db, percents and rain_probability describe a site, and so do latitude, longitude, frequency "
            "and elevation. Give all of one set, and none of the other."
        )
    return Rain(*(figures if given[0] else _at_site(*site)), correlation_time, power, branches)._with(recipe=recipe)
