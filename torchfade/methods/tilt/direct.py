"""A short run, drawn at once."""

import math

import torch
from torch import Tensor

from torchfade.methods.tilt.draws import Directions, Points, shadows
from torchfade.methods.tilt.rays import CentredRays, Rays
from torchfade.methods.tilt.tuning import Tilt
from torchfade.simulation.random import Purpose, Words, normal_pairs, path_counters
from torchfade.support.devices import CPU

_STRENGTH = 0.8  # Too weak a tilt costs far less than too strong a one.
_RUNG, _RUNGS = math.log(2) / 4, 80


class Direct:
    """Maps standard noise to tilted paths. Shadowing moves each path's tilt along a ladder of strengths."""

    unit = 20
    layout = "at once"
    least_paths = 2000  # For an error bar to go by. The heavier the weights, the more.

    def __init__(self, tilt: Tilt, device: torch.device) -> None:
        self.tilt, self.run, self.device = tilt, tilt.run.to(device), device
        self.middle = _RUNGS if self.run.receiver.shadowing else 0
        rungs = torch.arange(-self.middle, self.middle + 1, dtype=torch.float64, device=CPU)
        strengths = _STRENGTH * (_RUNG * rungs).exp()
        self.centres, self.deviations, self.log_masses, self.strengths, self.bend, self.pull = (
            part.to(device) for part in (*tilt.law(strengths), strengths, tilt.bend.flatten(), tilt.pull.flatten())
        )
        self.centred = not (tilt.run.sight.any() or tilt.pull.any())
        if tilt.shadowing:
            ladder = (tilt.shadowing.log_strengths / _RUNG).round().clip(-_RUNGS, _RUNGS).astype(int) + _RUNGS
            self.places, self.rungs = (torch.as_tensor(part, device=device) for part in (tilt.shadowing.places, ladder))

    def noise(self, seed: int, purpose: Purpose, counters: Words, turn: int = 0) -> Tensor:
        """Return standard noise [2, draws, paths]. Each `turn` is a fresh draw for the same paths."""
        draws = self.run.sight[0].numel() + bool(self.middle)
        return torch.stack(normal_pairs(seed, purpose, turn * draws, draws, counters))

    def weigh(self, noise: Tensor) -> Points:
        run = self.run
        shadow, log_weight = shadows(self.tilt, noise[0, -1])
        rungs: Tensor | slice = slice(None)
        if self.middle:
            rungs = self.rungs[torch.searchsorted(self.places[:-1], shadow)]
        y = noise[:, : run.sight[0].numel()].unflatten(1, run.sight.shape[1:]) * self.deviations[..., rungs]
        if not self.centred:
            y += self.centres[..., rungs]
        flat = y.flatten(0, 2)
        square, tilted = torch.stack([torch.ones_like(self.bend), self.bend]) @ (flat * flat)
        strength, log_weight = self.strengths[rungs], log_weight + self.log_masses[rungs]
        common = (*run.powers(y), (shadow * run.receiver.shadowing).exp())
        if not run.scales:
            return Points(y, log_weight + strength * (tilted / 2 + self.pull @ flat), *common)
        kind, linear = (CentredRays, torch.zeros_like(square)) if self.centred else (Rays, run.sight.flatten() @ flat)
        density = kind(len(flat), square + strength * tilted, linear).log_total()
        return Directions(y, log_weight - density, *common, kind(len(flat), square, linear))

    def draw(self, seed: int, purpose: Purpose, first: int, paths: int) -> Points:
        return self.weigh(self.noise(seed, purpose, path_counters(first, paths, self.device)))
