"""A short run, drawn at once."""

import copy
import math
from dataclasses import replace
from typing import Any, Self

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
_FOLLOWING = 0.38  # On a ladder. A stronger tilt hides the failures of strong channels from the moves.
_RUNG = math.log(2) / 2  # Between the strengths of a mixture.


def _mixture(proposal: Proposal) -> tuple[np.ndarray, np.ndarray]:
    """Return strengths of the tilt and their shares: the shadowing moves a failure's level, and so its best tilt."""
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
    layout = "at once, by scores"
    least_paths = 2000  # For an error bar to go by. The heavier the weights, the more.
    reaches_up = True  # Whether its paths also serve a higher threshold.

    def __init__(self, proposal: Proposal, device: torch.device, opened: bool = False) -> None:
        theta = proposal.tuner.opened(_STRENGTH * proposal.settled.theta, proposal.raised) if opened else None
        self.tilt, self.device = proposal.tilt(theta), device
        self.run, self.centred = self.tilt.run.to(device), not (self.tilt.run.sight.any() or self.tilt.pull.any())
        self.bend, self.pull = (part.flatten().to(device) for part in (self.tilt.bend, self.tilt.pull))
        self.of_signal = torch.ones_like(self.run.sight)
        self.of_signal[:, self.run.signal :] = 0
        self.gains, self.needs = self.run.sight[0].numel(), self.run.form.reception.needs * (self.run.slots + 1)
        self._aim(proposal, *(([1.0], [1.0]) if opened else _mixture(proposal)))

    def _aim(self, proposal: Proposal, strengths: Any, shares: Any) -> None:
        self.proposal, strengths = proposal, doubles(strengths, CPU)
        self.centres, self.deviations, self.log_masses, self.strengths, self.shares = (
            part.to(self.device) for part in (*self.tilt.law(strengths), strengths, doubles(shares, CPU))
        )

    def following(self, proposal: Proposal | None, tilted: bool = True) -> Self:
        """Return a draw for another proposal, or the plain one, in which the same noise means much the same path."""
        other, strength = copy.copy(self), 0.0
        if proposal and tilted:
            strength = _FOLLOWING * proposal.settled.theta.sum() / self.tilt.theta.sum().item()
        other._aim(proposal or replace(self.proposal, needs=None), [strength], [1.0])
        return other

    def ratio(self, drawn: Points, shares: Tensor | None = None) -> float:
        """Return how far the paths' summed power lies above their received power, apart from what packets need."""
        highest = self.run.powers(drawn.y, None)[1] if self.needs else drawn.highest
        logs = (self.run.summed(drawn.y)[1:].amax(0) / highest).log()
        return (logs.mean() if shares is None else shares @ logs).exp().item()

    def noise(self, seed: int, purpose: Purpose, counters: Words, turn: int = 0) -> Tensor:
        """Return standard noise [2, draws, paths]. Each `turn` is a fresh draw for the same paths."""
        draws = self.gains + self.needs + bool(self.run.form.shadowing)
        return torch.stack(normal_pairs(seed, purpose, turn * draws, draws, counters))

    def weigh(self, noise: Tensor) -> Points:
        run, rungs, needs = self.run, slice(None), None
        if len(self.shares) > 1:
            rungs = torch.searchsorted(self.shares.cumsum(0)[:-1], torch.special.ndtr(noise[0, -1].double()))  # type: ignore[assignment]
        y = noise[:, : self.gains].unflatten(1, run.sight.shape[1:]) * self.deviations[..., rungs]
        if not self.centred:
            y += self.centres[..., rungs]
        flat = y.flatten(0, 2)
        square, tilted = torch.stack([self.of_signal.flatten(), self.bend]) @ (flat * flat)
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
