"""Nakagami and lognormal fits, and how a family is chosen among those and the ones with a complex gain."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from torchfade.channels.nakagami import MOST_M
from torchfade.traces.fades.bootstrap import Blocks, Interval
from torchfade.traces.model.fitted import FittedModel
from torchfade.traces.model.motion import fit_speed, observed_variogram
from torchfade.traces.model.parameters import Model, fit_model
from torchfade.traces.model.shape import binned, log_density
from torchfade.traces.reading import Trace

_BETTER, _RULED_OUT = 3.0, -2.0  # Standard errors of the difference between two laws' log likelihoods.
_LEAST_MISFIT = 0.05  # Of the motion. Smaller ones are all alike.


@dataclass(frozen=True, kw_only=True)
class AxisModel(FittedModel):
    """`values` holds each argument of the channel, [1 + replicates]. All are positive."""

    values: dict[str, np.ndarray]

    @property
    def points(self) -> np.ndarray:
        return np.log(np.column_stack(list(self.values.values())))

    def arguments_at(self, point: np.ndarray) -> tuple[str, dict[str, Any]]:
        pairs = zip(self.values, np.exp(point).tolist(), strict=True)
        return self.family, {name: float(_allowed(name, value)) for name, value in pairs}

    def intervals(self, blocks: Blocks) -> dict[str, Interval]:
        found = ((name, vars(blocks.positive(each)).values()) for name, each in self.values.items())
        return {name: Interval(*(float(_allowed(name, end)) for end in ends)) for name, ends in found}


def _allowed(name: str, value: Any) -> np.ndarray:
    return np.clip(value, *{"m": (0.5, MOST_M), "deviation_db": (1e-3, 30)}.get(name, (0, np.inf)))


def _moving(
    family: str, series: np.ndarray, trace: Trace, blocks: Blocks, like: Model, **values: np.ndarray
) -> AxisModel:
    """Return the model whose `series`, the power or its log, has an exponential autocorrelation."""
    lags = np.rint(like.lags * trace.sample_rate).astype(int)
    early = lags[(lags <= max(2, lags[0], 2 * blocks.memory)) & (lags >= min(blocks.memory / 20, lags[-1]))]
    early, variogram = observed_variogram(series, blocks, early if len(early) else lags[:2])
    motion = fit_speed("ou", early, variogram, np.zeros(len(variogram)))
    # A power forgets twice as fast as the gain behind it.
    values["correlation_time"] = 1 / (motion.speed * trace.sample_rate * (2 if family == "lognormal" else 1))
    shared: dict[str, Any] = {"lags": like.lags, "correlation": like.correlation, "criterion": ""}
    return AxisModel(family=family, motion="ou", misfit=math.sqrt(motion.misfit[0]), values=values, **shared)


def _candidates(trace: Trace, blocks: Blocks, gaussian: Model) -> dict[str, tuple[FittedModel, np.ndarray]]:
    """Return each family's fit, with the mean log likelihood of a sample, [1 + replicates]."""
    level = float(np.nanmean(trace.power))
    powers, counts = binned(trace.power / level, blocks)
    logs, shares = np.log(powers.clip(min=1e-7)), counts / counts.sum(1, keepdims=True)
    mean, centre = shares @ powers, shares @ logs
    spread, gap = np.sqrt((shares @ logs**2 - centre**2).clip(min=1e-12)), (np.log(mean) - centre).clip(min=1e-9)
    m = 0.5 / gap
    for _ in range(8):
        m = 1 / (1 / m + (np.log(m) - special.digamma(m) - gap) / (m - m * m * special.polygamma(1, m)))
    m, decibels = _allowed("m", m), 10 * np.log10(np.maximum(trace.power / level, 1e-7))
    own = log_density(powers / mean[:, None], np.array(gaussian.best[1]))
    nakagami = _moving("nakagami", trace.power / level, trace, blocks, gaussian, m=m, power=level * mean)
    shadowing = {"deviation_db": spread * 10 / math.log(10), "power": level * np.exp(centre)}
    return {
        gaussian.family: (gaussian, (shares * own).sum(1) - np.log(mean)),
        "nakagami": (nakagami, m * np.log(m / mean) - special.gammaln(m) + (m - 1) * centre - m),
        "lognormal": (
            _moving("lognormal", decibels, trace, blocks, gaussian, **shadowing),
            -np.log(spread * math.sqrt(2 * math.pi)) - 0.5 - centre,
        ),
    }


def best_model(trace: Trace, blocks: Blocks, model: str, motion: str) -> FittedModel:
    """Return the fit of `model`. Under "auto" a complex gain is kept, unless another law is clearly the likelier."""
    named = model in ("nakagami", "lognormal")
    if named and motion not in ("auto", "ou"):
        raise ValueError(f"trace.model={model} does not go with trace.motion={motion}. Leave one of them out.")
    gaussian = fit_model(trace, blocks, "auto" if named else model, motion)
    if not named and (model != "auto" or motion not in ("auto", "ou")):
        return gaussian
    fits = _candidates(trace, blocks, gaussian)
    if named:
        return replace(fits[model][0], criterion=f"The law is {model}, as asked.")

    def lead(family: str, over: str) -> float:
        difference = fits[family][1] - fits[over][1]
        return float(difference[0] / max(difference[1:].std() * blocks.quantile / 1.96, 1e-9))

    def moves_as_well(family: str) -> bool:
        return fits[family][0].misfit < 1.5 * max(gaussian.misfit, _LEAST_MISFIT)

    better = [each for each in fits if lead(each, gaussian.family) > _BETTER and moves_as_well(each)]
    chosen = max(better, key=lambda each: fits[each][1][0], default=gaussian.family)
    # Rayleigh is Nakagami with m = 1, and its band holds the laws on both sides of it already.
    close = [each for each in fits if each != chosen and chosen != "rayleigh" and lead(each, chosen) > _RULED_OUT]
    rivals = [fits[each][0] for each in close if moves_as_well(each) or lead(each, chosen) > _BETTER]
    leads = ", ".join(f"{each} {lead(each, gaussian.family):+.1f}" for each in fits if each != gaussian.family)
    criterion = f"{gaussian.criterion} Likelihood over {gaussian.family}, in standard errors: {leads}."
    criterion += f" The band also holds {' and '.join(each.family for each in rivals)}." * bool(rivals)
    return replace(fits[chosen][0], criterion=criterion, rivals=(*fits[chosen][0].rivals, *rivals))
