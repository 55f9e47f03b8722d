"""A tilt that is fitted to sampled failures, for a run whose summed power does not tell of them.

Each class of modes gets a weight of its own, so the tilt narrows some variances and widens others. Failures that were
found without it then show how heavy its weights are.
"""

import math
from dataclasses import replace

import numpy as np
import torch

from torchfade.methods.tilt.direct import Direct
from torchfade.methods.tilt.guided import Guided
from torchfade.methods.tilt.proposal import Proposal, Remap
from torchfade.methods.tilt.tuning import Tilt

_CLASS_STEP, _CLASSES = 6.0, 3  # Modes within this factor in power share a weight.
_WIDEST, _NARROWEST = -7.0, 60.0  # The log of a class's largest precision.


def mode_classes(tilt: Tilt) -> np.ndarray:
    """Return a class [modes] by source, by whether a mode leads its array or its senders, and by its power."""
    keys = []
    for number, source in enumerate(tilt.run.form.sources):
        power = source.powers.view(source.layout.counts).cpu().numpy()
        size = power + 100 * source.sight.view(source.layout.counts).square().cpu().numpy()
        first, second = (size.sum(others) for others in ((1, 2), (0, 2)))
        places = np.indices(power.shape)
        leads = [
            (place == 0) & (len(sizes) > 1 and not math.isclose(sizes[0], sizes[1], rel_tol=1e-3))
            for place, sizes in zip(places, (first, second), strict=False)
        ]
        # Each interferer may be the one that grows.
        key = 2 * (places[1] + 1 if number else leads[1]) + leads[0] + 100 * number
        for each in np.unique(key):
            own = power[key == each].clip(min=1e-300)
            below = (np.log(own.max() / own) / math.log(_CLASS_STEP)).clip(max=_CLASSES - 1).astype(int)
            key[key == each] = -1 - _CLASSES * each - below
        keys.append(key.ravel())
    return np.unique(np.concatenate(keys), return_inverse=True)[1]


def fit(unit: Tilt, classes: np.ndarray, mean: np.ndarray, square: np.ndarray) -> Tilt:
    """Return the likeliest tilt for paths whose y has this `mean` and mean `square`, each [2, modes, rank]."""
    bend, pull, sight = (part.numpy() for part in (unit.unit_bend, unit.unit_pull, unit.run.sight))
    along, members = bend * sight + pull, np.eye(classes.max() + 1)[classes]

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
            centre = variance * (sight - by_mode(weights) * pull)
            lifts = total(along * (centre - mean)) / total(along**2 * variance).clip(min=1e-300)
            centre -= by_mode(lifts) * along * variance
            expected += centre * (bend * centre + 2 * pull)
        wide = total(expected) > seen
        low, high = np.where(wide, middle, low), np.where(wide, high, middle)
    moving = largest > 1e-200
    return replace(unit, weights=torch.from_numpy((weights * moving)[classes]), lifts=torch.from_numpy(lifts[classes]))


def fitted_tilt(first: Proposal, unit: Tilt, guided: Guided) -> tuple[Direct, float]:
    """Return the tilt that is fitted to the failures of a pilot, and about the relative variance of its weights."""
    y, needs, shares = guided.pilot_failures()
    mean, square, shifts = ((each @ shares).cpu().numpy() for each in (y, y * y, needs.mean(0).nan_to_num()))
    shifts[0] = 0
    found = replace(
        first,
        fitted=fit(unit, mode_classes(unit), mean, square),
        needs=Remap.shifted(shifts),
        steepness=guided.steepness,
        log_probability=guided.log_probability,
    )
    direct, shift = Direct(found, y.device), torch.as_tensor(shifts, device=y.device)[:, None]
    direct.layout = "at once, by a fitted tilt"
    logs = direct.weigh(y, needs, shift * (shift / 2 - needs)).log_down(guided.level)
    # The mean square of the weights is the probability times their mean over failures.
    excess = (logs + shares.log()).nan_to_num(-math.inf).logsumexp(0).item() - guided.log_probability
    return direct, math.exp(min(50.0, excess))
