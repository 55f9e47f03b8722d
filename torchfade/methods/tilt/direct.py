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
    if proposal.fitted:
        return np.ones(1), np.ones(1)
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

    unit, reached, several_causes = 20, True, False
    layout = "at once, by scores"
    least_paths = 2000  # For an error bar to go by. The heavier the weights, the more.
    reaches_up = True  # Whether its paths also serve a higher threshold.

    def __init__(self, proposal: Proposal, device: torch.device, opened: bool = False) -> None:
        theta = proposal.tuner.opened(_STRENGTH * proposal.settled.theta, proposal.raised) if opened else None
        self.tilt, self.proposal, self.device = proposal.tilt(theta), proposal, device
        self.steepness, self.log_probability = proposal.steepness, proposal.log_probability
        self.run, self.centred = self.tilt.run.to(device), not (self.tilt.run.sight.any() or self.tilt.pull.any())
        self.gains, self.needs = self.run.sight[0].numel(), self.run.form.reception.needs * (self.run.slots + 1)
        mixture = ([1.0], [1.0]) if opened else _mixture(proposal)
        strengths, shares = (doubles(each, CPU) for each in mixture)
        self.centres, self.deviations, self.log_masses, self.shares = (
            part.to(device) for part in (*self.tilt.law(strengths), shares)
        )
        # Rows that weigh y² and y: those of the mixture's tilts, then their signal's part, then the plain signal's.
        (bend, pull), own = self.tilt.terms(strengths), torch.zeros_like(self.tilt.run.sight[..., None])
        own[:, : self.run.signal] = 1
        self.by_square, self.by_linear = (
            torch.cat([terms, terms * own, plain], 3).flatten(0, 2).T.contiguous().to(device)
            for terms, plain in ((bend, own), (-pull, own * self.tilt.run.sight[..., None]))
        )

    def ratio(self, drawn: Points, shares: Tensor | None = None) -> float:
        """Return how far the paths' summed power lies above their received power, apart from what packets need."""
        highest = self.run.powers(drawn.y, None)[1] if self.needs else drawn.highest
        logs = (self.run.summed(drawn.y)[1:].amax(0) / highest).log()
        return (logs.mean() if shares is None else shares @ logs).exp().item()

    def noise(self, seed: int, purpose: Purpose, counters: Words) -> Tensor:
        """Return standard noise [2, draws, paths]."""
        draws = self.gains + self.needs + bool(self.run.form.shadowing)
        return torch.stack(normal_pairs(seed, purpose, 0, draws, counters))

    def needed(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Return the normals that decide the packets' losses and their log weights, each [needs, 1 + slots, paths]."""
        own = noise[0, self.gains : self.gains + self.needs].unflatten(0, (-1, self.run.slots + 1)).double()
        return self.proposal.needs(own) if self.needs and self.proposal.needs else (own, own)

    def densities(self, y: Tensor) -> tuple[Tensor, Rays | None, Rays | None]:
        """Return the logs of the mixture's parts over the plain law, [parts, paths].

        Where the signal's radius is integrated out they lack its factor, and the parts' rays and the plain ones follow.
        """
        run, flat, parts = self.run, y.flatten(0, 2), len(self.shares)
        square = self.by_square @ (flat * flat)
        linear = torch.zeros_like(square) if self.centred else self.by_linear @ flat
        logs = (self.shares.log() - self.log_masses)[:, None] + linear[:parts] - square[:parts] / 2
        if not run.scales or run.form.shadowing:
            return logs, None, None
        kind, dimensions = CentredRays if self.centred else Rays, run.sight[:, : run.signal].numel()
        tilted = kind(dimensions, square[-1] + square[parts:-1], linear[-1] + linear[parts:-1])
        return logs - linear[parts:-1] + square[parts:-1] / 2, tilted, kind(dimensions, square[-1], linear[-1])

    def placed(self, noise: Tensor) -> Tensor:
        """Return y."""
        run, rungs = self.run, slice(None)
        if len(self.shares) > 1:
            rungs = torch.searchsorted(self.shares.cumsum(0)[:-1], torch.special.ndtr(noise[0, -1].double()))  # type: ignore[assignment]
        y = noise[:, : self.gains].unflatten(1, run.sight.shape[1:]) * self.deviations[..., rungs]
        return y if self.centred else y.add_(self.centres[..., rungs])

    def weigh(self, y: Tensor, needs: Tensor, log_weights: Tensor) -> Points:
        """Return paths with their weights. The last two arguments are as `needed` returns them."""
        run, (logs, tilted, rays) = self.run, self.densities(y)
        logs = logs + tilted.log_total() if tilted else logs
        log_weight = log_weights.sum((0, 1)) - (logs.logsumexp(0) if len(logs) > 1 else logs[0])
        fields = (y, log_weight, *run.powers(y, needs if self.needs else None), torch.ones_like(log_weight))
        if rays:
            return Directions(*fields, rays, run.signal)
        return Shadowed(*fields, run.form.shadowing) if run.form.shadowing else Points(*fields)

    def draw(self, seed: int, purpose: Purpose, first: int, paths: int) -> Points:
        noise = self.noise(seed, purpose, path_counters(first, paths, self.device))
        return self.weigh(self.placed(noise), *self.needed(noise))
