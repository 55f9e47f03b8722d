"""A tilt that is fitted to sampled failures, for a run whose summed power does not tell of them.

Each class of modes gets a weight of its own, so the tilt narrows some variances and widens others. Failures that were
found without it then show how heavy its weights are.
"""

import math
from dataclasses import replace

import numpy as np
import torch

from torchfade.methods.tilt.aims import Remap
from torchfade.methods.tilt.direct import Direct
from torchfade.methods.tilt.guided import Guided
from torchfade.methods.tilt.tuning import Tilt

_WIDEST, _NARROWEST = -7.0, 60.0  # The log of a class's largest precision.


def fit(unit: Tilt, classes: np.ndarray, mean: np.ndarray, square: np.ndarray) -> Tilt:
    """Return the likeliest tilt for paths whose y has this `mean` and mean `square`, each [2, modes, rank]."""
    bend, pull, line_of_sight = (part.numpy() for part in (unit.unit_bend, unit.unit_pull, unit.run.line_of_sight))
    along, members = bend * line_of_sight + pull, np.eye(classes.max() + 1)[classes]

    def total(values: np.ndarray) -> np.ndarray:
        return values.sum((0, 2)) @ members

    def by_mode(values: np.ndarray) -> np.ndarray:
        return values[classes][:, None]

    largest = (bend.max((0, 2))[:, None] * members).max(0).clip(min=1e-300)
    low, high, lifts = np.full_like(largest, _WIDEST), np.full_like(largest, _NARROWEST), 0 * largest
    seen, sighted = total(bend * square + 2 * pull * mean), along.any()
    for _ in range(26):
        weights = np.expm1(middle := (low + high) / 2) / largest
        variance = 1 / (1 + by_mode(weights) * bend)
        expected = bend * variance
        if sighted:
            centre = variance * (line_of_sight - by_mode(weights) * pull)
            lifts = total(along * (centre - mean)) / total(along**2 * variance).clip(min=1e-300)
            centre -= by_mode(lifts) * along * variance
            expected += centre * (bend * centre + 2 * pull)
        wide = total(expected) > seen
        low, high = np.where(wide, middle, low), np.where(wide, high, middle)
    moving = largest > 1e-200
    return replace(unit, weights=torch.from_numpy((weights * moving)[classes]), lifts=torch.from_numpy(lifts[classes]))


def fitted_tilt(unit: Tilt, guided: Guided) -> tuple[Direct, float]:
    """Return the tilt that is fitted to the failures of a pilot, and about the relative variance of its weights."""
    y, decoding_noise, shares = guided.pilot_failures()
    mean, square, shifts = ((each @ shares).cpu().numpy() for each in (y, y * y, decoding_noise.mean(0).nan_to_num()))
    shifts[0] = 0
    tilt, shift = (
        fit(unit, unit.run.form.mode_classes(), mean, square),
        torch.as_tensor(shifts, device=y.device)[:, None],
    )
    direct = Direct(tilt, Remap.shifted(shifts), guided.log_probability, guided.steepness, y.device)
    direct.layout = "at once, by a fitted tilt"
    logs = direct.weigh(y, decoding_noise, shift * (shift / 2 - decoding_noise)).log_down(guided.level)
    # The mean square of the weights is the probability times their mean over failures.
    excess = (logs + shares.log()).nan_to_num(-math.inf).logsumexp(0).item() - guided.log_probability
    return direct, math.exp(min(50.0, excess))
