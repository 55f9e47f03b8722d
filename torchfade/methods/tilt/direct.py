"""A short run, drawn at once."""

import math

import numpy as np
import torch
from torch import Tensor

from torchfade.methods.tilt.draws import Directions, Points, Shadowed
from torchfade.methods.tilt.proposal import Proposal
from torchfade.methods.tilt.rays import CentredRays, Rays
from torchfade.simulation.random import Purpose, Words, normal_pairs, path_counters
from torchfade.support.devices import CPU
from torchfade.support.numerics import doubles

_STRENGTH = 0.8  # Too weak a tilt costs far less than too strong a one.
_RUNG = math.log(2) / 2  # Between the strengths of a mixture.


def _mixture(proposal: Proposal) -> tuple[np.ndarray, np.ndarray]:
    """Return strengths of the tilt and their shares: the shadowing moves a failure's level, and so its best tilt."""
    if proposal.strays:
        return np.zeros(1), np.ones(1)
    if proposal.shadows is None:
        return np.full(1, _STRENGTH), np.ones(1)
    logs = proposal.shadows.log_strengths - math.log(proposal.settled.theta.sum())
    rungs, places = np.unique((logs / _RUNG).round().clip(-16, 60), return_inverse=True)
    # The root keeps the rare ones in.
    shares = np.bincount(places, proposal.shadows.shares(0.6)) ** 0.8
    kept = shares > 1e-3 * shares.max()
    return _STRENGTH * np.exp(_RUNG * rungs[kept]), shares[kept] / shares[kept].sum()


class Direct:
    """Maps standard noise to tilted paths. With `opened`, the tilt also lifts the slot before the run."""

    unit = 20
    layout = "at once, with needs"
    least_paths = 2000  # For an error bar to go by. The heavier the weights, the more.
    reaches_up = True  # Whether its paths also serve a higher threshold.

    def __init__(self, proposal: Proposal, device: torch.device, opened: bool = False) -> None:
        self.proposal, self.device = proposal, device
        tilt = proposal.tilt(
            proposal.tuner.opened(_STRENGTH * proposal.settled.theta, proposal.raised) if opened else None
        )
        strengths, shares = (doubles(part, CPU) for part in (([1.0], [1.0]) if opened else _mixture(proposal)))
        self.centres, self.deviations, self.log_masses, self.strengths, self.shares = (
            part.to(device) for part in (*tilt.law(strengths), strengths, shares)
        )
        self.run, self.centred = tilt.run.to(device), not (tilt.run.sight.any() or tilt.pull.any())
        self.bend, self.pull = (part.flatten().to(device) for part in (tilt.bend, tilt.pull))
        self.of_signal = (
            torch.zeros_like(self.run.sight).index_fill_(1, torch.arange(self.run.signal, device=device), 1).flatten()
        )
        self.gains, self.needs = self.run.sight[0].numel(), self.run.form.reception.needs * (self.run.slots + 1)

    def noise(self, seed: int, purpose: Purpose, counters: Words, turn: int = 0) -> Tensor:
        """Return standard noise [2, draws, paths]. Each `turn` is a fresh draw for the same paths."""
        draws = self.gains + self.needs + (len(self.shares) > 1)
        return torch.stack(normal_pairs(seed, purpose, turn * draws, draws, counters))

    def weigh(self, noise: Tensor) -> Points:
        run, rungs, needs = self.run, slice(None), None
        if len(self.shares) > 1:
            rungs = torch.searchsorted(self.shares.cumsum(0)[:-1], torch.special.ndtr(noise[0, -1].double()))  # type: ignore[assignment]
        y = noise[:, : self.gains].unflatten(1, run.sight.shape[1:]) * self.deviations[..., rungs]
        if not self.centred:
            y += self.centres[..., rungs]
        flat = y.flatten(0, 2)
        square, tilted = torch.stack([self.of_signal, self.bend]) @ (flat * flat)
        log_weight = torch.zeros_like(square)
        if self.proposal.needs:
            needs, logs = self.proposal.needs(
                noise[0, self.gains : self.gains + self.needs].unflatten(0, (-1, run.slots + 1))
            )
            log_weight = logs.sum((0, 1))
        scores = (*run.powers(y, needs), torch.ones_like(square))
        if run.scales and not run.form.shadowing:
            kind, linear = (CentredRays, 0 * square) if self.centred else (Rays, run.sight.flatten() @ flat)
            dimensions = run.sight[:, : run.signal].numel()
            density = kind(dimensions, square + self.strengths * tilted, linear).log_total() - self.log_masses
            return Directions(y, log_weight - density, *scores, kind(dimensions, square, linear), run.signal)
        densities = (self.shares.log() - self.log_masses)[:, None] - self.strengths[:, None] * (
            tilted / 2 + self.pull @ flat
        )
        log_weight = log_weight - densities.logsumexp(0)
        return (
            Shadowed(y, log_weight, *scores, run.form.shadowing)
            if run.form.shadowing
            else Points(y, log_weight, *scores)
        )

    def draw(self, seed: int, purpose: Purpose, first: int, paths: int) -> Points:
        return self.weigh(self.noise(seed, purpose, path_counters(first, paths, self.device)))
