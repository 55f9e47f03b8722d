"""Equally likely failures, picked from tilted paths by their weights."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfade.methods.options import Effort, Options, Plans
from torchfade.methods.tilt.plan import plan
from torchfade.simulation.random import Purpose, path_counters, uniforms
from torchfade.simulation.runs import Run
from torchfade.support.tracking import seconds_left, track

_POOL = 5  # Effective paths to pick from, for each that is wanted: few are then picked twice.
_MOST_ROUNDS = 200


class Failing(NamedTuple):
    """The modes' `gain` [2, modes, times, paths], and the effective size of the pool that they were picked from."""

    gain: Tensor
    distinct: float


def draw_failures(run: Run, level: float, paths: int, seed: int, device: torch.device, plans: Plans) -> Failing:
    """Return runs that follow a clear slot. The run has as many slots after it as before it, that one included."""
    proposal = plan(run, level, device, Options(Effort(10**8, 1.0, thrift=4), plans=plans))
    size = proposal.unit * max(1, min(int(2**20 / run.path_values), 50 * paths) // proposal.unit)
    run, counters = proposal.run, path_counters(0, paths, device)
    y = run.line_of_sight.new_zeros(*run.line_of_sight.shape, paths)
    total, squares, spare = -math.inf, -math.inf, seconds_left() / 2
    for turn in track(range(_MOST_ROUNDS), "failures"):
        drawn = proposal.draw(seed, Purpose.STEP, turn * size, size)
        logs = drawn.log_weights(level)[1].nan_to_num(-math.inf)
        if (own := logs.logsumexp(0).item()) == -math.inf:
            continue
        total, squares = np.logaddexp(total, own), np.logaddexp(squares, (2 * logs).logsumexp(0).item())
        # Each path gives way to one of this round with the round's share of all weight so far.
        keep, place, radius = uniforms(seed, Purpose.CHOICE, 2**50 + 3 * turn, 3, counters).double()
        new = (keep <= math.exp(own - total)).nonzero()[:, 0]
        picks = torch.searchsorted(logs.softmax(0).cumsum(0), place[new].clamp(max=1 - 1e-9)).clamp(max=size - 1)
        y[..., new] = drawn.onsets(level, picks, radius[new])
        if math.exp(2 * total - squares) >= _POOL * paths or seconds_left() < spare:
            break
    if total == -math.inf:
        raise ValueError("No failure was seen to begin. Check the threshold, and that the channel moves.")
    around = run.surrounding_gain(y, seed, counters).unflatten(2, (-1, run.instants))
    before, after = around.tensor_split([run.surrounding // 2], 2)
    gain = torch.cat([before.flip(2).flatten(2, 3), run.gain(y, torch.float64), after.flatten(2, 3)], 2)
    return Failing(gain, math.exp(2 * total - squares))
