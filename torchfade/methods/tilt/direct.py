"""A short run, drawn at once."""

import torch
from torch import Tensor

from torchfade.methods.tilt.aims import Remap
from torchfade.methods.tilt.draws import Directions, Points
from torchfade.methods.tilt.proposal import Proposal
from torchfade.methods.tilt.rays import CentredRays, Rays
from torchfade.methods.tilt.tuning import Tilt
from torchfade.simulation.random import Purpose, normal_pairs, path_counters


class Direct(Proposal):
    """Maps standard noise to tilted paths, and to decoding noise by a `remap`."""

    unit, layout, least_paths = 20, "at once, by scores", 2000
    serves_higher_levels, evaluations = True, 2.5

    def __init__(
        self, tilt: Tilt, remap: Remap | None, log_probability: float, steepness: float, device: torch.device
    ) -> None:
        self.remap, self.log_probability, self.steepness, self.device = remap, log_probability, steepness, device
        run, self.run = tilt.run, tilt.run.to(device)
        centre, deviation, self.log_mass = tilt.law()
        self.centre, self.deviation = centre[..., None].to(device), deviation[..., None].to(device)
        self.centred, own = not (run.line_of_sight.any() or tilt.pull.any()), torch.zeros_like(run.line_of_sight)
        own[:, : run.signal] = 1
        # Rows that weigh y² and y: those of the tilt, then of its part in the summed modes, then of their plain law.
        self.by_square, self.by_linear = (
            torch.stack([terms, terms * own, plain]).flatten(1).to(device)
            for terms, plain in ((tilt.bend, own), (-tilt.pull, own * run.line_of_sight))
        )

    def ratio(self, drawn: Points, shares: Tensor) -> float:
        """Return how far the paths' summed power lies above R, apart from the decoding noise."""
        highest = self.run.powers(drawn.y, None)[1] if self.run.decoding_noise else drawn.highest
        return (shares @ (self.run.summed(drawn.y)[1:].amax(0) / highest).log()).exp().item()

    def weigh(self, y: Tensor, decoding_noise: Tensor, log_weights: Tensor) -> Points:
        """Return paths with their weights. The decoding noise and its log weights are each [n, 1 + slots, paths]."""
        run, flat = self.run, y.flatten(0, 2)
        square = self.by_square @ (flat * flat)
        linear = torch.zeros_like(square) if self.centred else self.by_linear @ flat
        log_weight = log_weights.sum((0, 1)) + self.log_mass - linear[0] + square[0] / 2
        powers = run.powers(y, decoding_noise if run.decoding_noise else None)
        if not run.scales:
            return Points(y, log_weight, *powers)
        # R scales with the radius of the summed modes, so that is integrated out.
        kind, dimensions = CentredRays if self.centred else Rays, run.line_of_sight[:, : run.signal].numel()
        tilted = kind(dimensions, square[2] + square[1], linear[2] + linear[1])
        log_weight = log_weight + linear[1] - square[1] / 2 - tilted.log_total()
        return Directions(y, log_weight, *powers, kind(dimensions, square[2], linear[2]), run.signal)

    def draw(self, seed: int, purpose: Purpose, first: int, paths: int) -> Points:
        shape, slots = self.run.line_of_sight.shape[1:], self.run.slots + 1
        draws, counters = shape.numel() + self.run.decoding_noise * slots, path_counters(first, paths, self.device)
        noise = torch.stack(normal_pairs(seed, purpose, 0, draws, counters))
        y = noise[:, : shape.numel()].unflatten(1, shape) * self.deviation
        rest = noise[0, shape.numel() :].unflatten(0, (-1, slots)).double()
        decoding = self.remap(rest) if len(rest) and self.remap else (rest, rest)
        return self.weigh(y if self.centred else y.add_(self.centre), *decoding)
