"""A run in which each packet may be lost to a fade or, in a strong channel, to a floor of the loss curve.

No one tilt finds both causes. So each pattern of faded slots has a tilt of its own, and a path is weighed against all.
"""

import itertools

import numpy as np
import scipy
import torch

from torchfade.methods.tilt.draws import Points, Shadowed
from torchfade.methods.tilt.proposal import Proposal
from torchfade.methods.tilt.tuning import Tilt
from torchfade.simulation.random import Purpose, normal_pairs, path_counters, uniforms
from torchfade.support.devices import CPU
from torchfade.support.numerics import doubles

MOST_SLOTS = 12
_ALL_PATTERNS = 5  # Slots. In a longer run the faded ones are taken to lie together.
_STRENGTH = 0.7


def _patterns(slots: int) -> list[tuple[bool, ...]]:
    if slots <= _ALL_PATTERNS:
        return list(itertools.product((False, True), repeat=slots))
    spans = [(0, 0), *itertools.combinations(range(slots + 1), 2)]
    return [tuple(first <= slot < end for slot in range(slots)) for first, end in spans]


class Patterns:
    unit, layout, least_paths, reaches_up = 100, "by patterns of fades", 20_000, False

    def __init__(self, proposal: Proposal, device: torch.device) -> None:
        tuner, self.proposal, self.device = proposal.tuner, proposal, device
        self.run, reception, patterns = tuner.run.to(device), tuner.run.form.reception, _patterns(tuner.run.slots)
        assert reception.curve is not None
        usual = doubles(tuner.plain.mean[1] * reception.snr / proposal.raised, CPU)
        log_floor = reception.needs * reception.curve.log_chance(usual).item()
        settled = [tuner.settle(proposal.raised, np.array(each)) for each in patterns]
        logs = np.array(
            [
                each.log_probability + log_floor * faded.count(False)
                for each, faded in zip(settled, patterns, strict=True)
            ]
        )
        shares = 0.9 * scipy.special.softmax(0.8 * logs) + 0.1 / len(logs)
        thetas = [_STRENGTH * each.theta for each in settled]
        self.thetas, self.shares = doubles(np.array(thetas), device), doubles(shares, device)
        self.log_masses = doubles([tuner.moments(theta).log_mass for theta in thetas], device)
        self.laws = []
        for tilt in (Tilt.of(tuner, theta) for theta in thetas):
            centre, deviation, _ = (part[..., 0] for part in tilt.law(torch.ones(1, dtype=torch.float64, device=CPU)))
            back = tuner.run.factor.mT @ tilt.run.factor / tuner.run.factor.square().sum(1)[..., None]
            self.laws.append([part.to(device) for part in (centre[..., None], deviation[..., None], back[:, None])])

    def draw(self, seed: int, purpose: Purpose, first: int, paths: int) -> Points:
        run, counters, gains = self.run, path_counters(first, paths, self.device), self.run.sight[0].numel()
        noise = torch.stack(
            normal_pairs(seed, purpose, 0, gains + run.form.reception.needs * (run.slots + 1), counters)
        )
        chosen = torch.searchsorted(
            self.shares.cumsum(0)[:-1], uniforms(seed, Purpose.RESAMPLE, 0, 1, counters)[0].double()
        )
        y = noise[:, :gains].unflatten(1, run.sight.shape[1:]).double()
        for index, (centre, deviation, back) in enumerate(self.laws):
            own = (chosen == index).nonzero()[:, 0]
            y[..., own] = back @ (centre + deviation * y[..., own])
        assert self.proposal.needs is not None
        needs, logs = self.proposal.needs(noise[0, gains:].unflatten(0, (-1, run.slots + 1)))
        densities = (self.shares.log() - self.log_masses)[:, None] - self.thetas @ run.summed(y)
        fields = (y, logs.sum((0, 1)) - densities.logsumexp(0), *run.powers(y, needs), torch.ones_like(densities[0]))
        return Shadowed(*fields, run.form.shadowing) if run.form.shadowing else Points(*fields)
