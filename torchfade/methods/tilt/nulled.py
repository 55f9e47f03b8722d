"""A tilt for a receiver that nulls its interferers. It spares the part of the signal that is nulled with them.

That part may be as strong as ever in a failure, so a tilt of the whole signal's power would miss many of them. Given
the interferers the SINR is a quadratic form, and the signal's tilted law is still Gaussian.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchfade.channels.gains import Gains
from torchfade.methods.tilt.descent import Descent
from torchfade.methods.tilt.direct import Direct
from torchfade.methods.tilt.draws import Points
from torchfade.methods.tilt.proposal import Proposal
from torchfade.simulation.random import Purpose, path_counters

_MILD = 0.5  # A precision added to the plain law's 1. Below it, the weights are light without sparing.
_HELD_VALUES = 2**19
_PILOT_PATHS = 32


class Nulled(Direct):
    """In terms of the signal's scaled noise z, the tilt's precision falls from 1 to 1 - WᵀW, for each sender."""

    layout = "at once, sparing what is nulled"

    def __init__(self, proposal: Proposal, device: torch.device) -> None:
        super().__init__(proposal, device)
        run, tilt, layout = self.run, self.tilt, self.run.form.layout
        rows = torch.outer(tilt.theta, torch.from_numpy(proposal.tuner.heard)).flatten() * tilt.weights[0]
        self.rows = rows.nonzero()[:, 0].to(device)
        band = torch.ones(1, 1, dtype=torch.complex128, device=device) if layout.band is None else layout.band
        # No more is spared than the tilt takes.
        self.band = band / (torch.linalg.matrix_norm(band, 2) * (1 + 1e-10))
        scale = (run.spread[..., None] * self.deviations[..., 0])[:, : run.signal].unflatten(1, layout.counts)
        factor = (run.factor * (2 * rows.to(device)).sqrt()[:, None])[:, self.rows]
        self.to_gain = torch.einsum("pasbr,ptr->stpabr", scale, factor)

    @classmethod
    def of(cls, descent: Descent, most_products: float) -> "Nulled | None":
        """Return it, with the descent's tilt of the interferers, or None if it is needless or too costly."""
        proposal, run = descent.proposal, descent.unit.run
        form, tilt, own = run.form, proposal.tilt(), slice(0, run.signal)
        if not (form.reception.nulls and form.others) or tilt.bend[:, own].max() < _MILD:
            return None
        (antennas, senders, _), interferers = form.layout.counts, form.others[0].layout.counts[1]
        sizes = 2 * run.factor.shape[1] * form.layout.places[2] * interferers, run.sight[:, own].numel() / senders
        if interferers >= antennas or senders * math.prod(sizes) * min(sizes) > most_products:
            return None

        def at(weight: float) -> Nulled:
            weights, lifts = tilt.weights.clone(), tilt.lifts.clone()
            weights[own], lifts[own] = weight, 0.0
            return cls(replace(proposal, fitted=replace(tilt, weights=weights, lifts=lifts)), descent.device)

        # The likeliest weight is that under which the tilted power has its mean among the failures.
        weight, before = tilt.weights[own].max().item(), None
        failures = descent.drawn.faded(descent.level, torch.full_like(descent.shares, 0.5)).nan_to_num()
        wanted = (nulled := at(weight)).power(failures) @ descent.shares
        noise = nulled.noise(0, Purpose.PILOT, path_counters(0, _PILOT_PATHS, descent.device))
        for _ in range(8):
            miss = (nulled.power(nulled.shaped(noise)[0]).mean() / wanted).log().item()
            response = max(0.1, min(1.0, (before[0] - miss) / before[1])) if before else 1.0
            if abs(step := max(-3.0, min(3.0, miss / response))) < 0.01:
                break
            nulled, before = at(weight := weight * math.exp(step)), (miss, step)
        return nulled

    def _spared(self, y: Tensor) -> Tensor:
        """Return W [paths, senders, rows × subbands × interferers × 2, numbers of z]."""
        run, paths = self.run, y.shape[3]
        gain = run.gain(y, torch.float64)[:, run.signal :, self.rows]
        unwanted = Gains(tuple(gain.flatten(2)), run.form.others[0].layout).matrix(turned=False).permute(3, 2, 1, 0)
        gram = unwanted.conj() @ unwanted.mT + torch.eye(unwanted.shape[2], device=y.device)
        nulls = torch.linalg.solve_triangular(torch.linalg.cholesky(gram), unwanted.conj(), upper=False)
        terms = nulls.unflatten(0, (-1, paths)).transpose(0, 1)[..., None] * self.band[:, None, None]
        terms = torch.stack([torch.stack([terms.real, -terms.imag], 4), torch.stack([terms.imag, terms.real], 4)], 4)
        return (terms.flatten(2, 4)[:, None, ..., None] * self.to_gain[:, :, None]).flatten(4).flatten(2, 3)

    def _z(self, y: Tensor) -> Tensor:
        """Return [paths, senders, numbers, 1]."""
        z = (y / self.deviations)[:, : self.run.signal].unflatten(1, self.run.form.layout.counts)
        return z.permute(5, 2, 0, 1, 3, 4).flatten(2)[..., None]

    def power(self, y: Tensor) -> Tensor:
        """Return the tilted power, apart from a constant, for a weight of 1. It is [paths]."""
        z, own = self._z(y), slice(0, self.run.signal)
        whole = (self.tilt.bend.to(y.device)[:, own, :, None] * y[:, own].square()).sum((0, 1, 2))
        spared = [
            (self._spared(part) @ each).square().sum((1, 2, 3))
            for part, each in zip(y.split(_PILOT_PATHS, 3), z.split(_PILOT_PATHS), strict=True)
        ]
        return (whole - torch.cat(spared)) / self.tilt.weights[0].item()

    def shaped(self, noise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return y, what sparing takes from its T, and what it adds to the log of the tilt's mass."""
        y = self.placed(noise)
        spared, centre = self._spared(y), self._z(self.centres)
        white, tall = self._z(y) - centre, spared.shape[2] > spared.shape[3]
        gram = spared.mT @ spared if tall else spared @ spared.mT
        one = torch.eye(gram.shape[2], dtype=gram.dtype, device=gram.device)
        root = torch.linalg.cholesky(one - gram)

        def solve(matrix: Tensor, right: Tensor) -> Tensor:
            return torch.linalg.solve_triangular(matrix, right, upper=False)

        if tall:
            pull = solve(root, centre)
            z, gained = torch.linalg.solve_triangular(root.mT, pull + white, upper=True), pull.square() - centre**2
        else:
            # A square root of (1 - WᵀW)⁻¹ is 1 + Wᵀ L⁻ᵀ (L + 1)⁻¹ W, where L Lᵀ = 1 - W Wᵀ.
            pull = solve(root, spared @ centre)
            inner = torch.linalg.solve_triangular(root.mT, pull + solve(root + one, spared @ white), upper=True)
            z, gained = centre + white + spared.mT @ inner, pull.square()
        antennas, _, band = self.run.form.layout.counts
        own = z.view(*z.shape[:2], 2, antennas, band, -1).permute(2, 3, 1, 4, 5, 0).flatten(1, 3)
        y[:, : self.run.signal] = own * self.deviations[:, : self.run.signal]
        log_mass = gained.sum((1, 2, 3)) / 2 - root.diagonal(0, 2, 3).log().sum((1, 2))
        return y, (spared @ z).square().sum((1, 2, 3)), log_mass

    def weigh(self, noise: Tensor) -> Points:
        values = 2 * self.to_gain.numel() * len(self.band) * self.run.form.others[0].layout.counts[1]
        pieces = [self.shaped(part) for part in noise.split(max(1, _HELD_VALUES // values), 2)]
        y, relief, log_mass = (torch.cat(each, -1) for each in zip(*pieces, strict=True))
        return self.scored(y, noise, relief, log_mass)
