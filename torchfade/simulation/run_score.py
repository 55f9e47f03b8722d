"""The score of a run of slots: each attempt to decode a packet of the run is one condition."""

import torch
from torch import Tensor

from torchfade.score import Score
from torchfade.simulation.runs import Run


class RunScore(Score):
    """R over `level`, less 1. Its noise is that of the gains, and then the normals that decide the packets' losses."""

    def __init__(self, run: Run, level: float) -> None:
        self.run, self.level, self.needs = run, level, run.form.reception.needs
        self.size = run.sight.numel() + self.needs * run.slots + bool(run.form.shadowing)
        self.log_chances, self.path_values, self.dtype = run.form.log_chances[None], run.path_values, run.dtype
        if run.scales:
            mask, origin = run.sight.new_zeros(2, self.size, 1, dtype=self.dtype)
            mask[: run.sight.numel()].view_as(run.sight)[:, : run.signal] = 1
            origin[: run.sight.numel(), 0] = -run.sight.flatten()
            self.scaling = mask, origin

    def split(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Return y [2, modes, rank, paths] and the packets' normals [attempts, slots, paths]."""
        run, gains = self.run, self.run.sight.numel()
        y = noise[:gains].unflatten(0, run.sight.shape) + run.sight[..., None].to(noise.dtype)
        return y, noise[gains : gains + self.needs * run.slots].unflatten(0, (self.needs, run.slots))

    def raised(self, noise: Tensor) -> Tensor:
        """Return the factor by which shadowing raises the level, [paths]."""
        return (noise[-1] * self.run.form.shadowing).exp()

    def __call__(self, noise: Tensor) -> Tensor:
        y, needs = self.split(noise)
        powers = self.run.form.attempts(tuple(self.run.gain(y, first_slot=1)), needs if self.needs else None)
        return powers.flatten(0, 1) / (self.level * self.raised(noise)) - 1

    def decided(self, noise: Tensor, causes: Tensor, fresh: Tensor) -> Tensor:
        """Return the packets' normals [attempts, 1 + slots, paths] under these causes, with `fresh` before the run."""
        needs = self.split(noise)[1]
        if (curve := self.run.form.reception.curve) and self.log_chances.shape[1] > 1:
            needs = curve.within_causes(needs).gather(0, causes.view(1, *needs.shape))[0]
        return torch.cat([fresh[:, None].double(), needs.double()], 1)
