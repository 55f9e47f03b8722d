"""The score of a run of slots: each attempt to decode a packet of the run is one condition."""

from dataclasses import replace

import torch
from torch import Tensor

from torchfade.score import Score
from torchfade.simulation.runs import Run


class RunScore(Score):
    """R over `level`, less 1. Its noise is that of the gains, and then the normals that decide the packets' losses."""

    def __init__(self, run: Run, level: float) -> None:
        self.run, self.level, self.decoding_noise = run, level, run.decoding_noise
        self.size = run.line_of_sight.numel() + self.decoding_noise * run.slots
        self.log_chances, self.path_values, self.dtype = run.form.log_chances[None], run.path_values, run.dtype
        if form := run.form.coarser():
            self.coarser = RunScore(replace(run, form=form), level)
        if run.scales:
            mask, origin = run.line_of_sight.new_zeros(2, self.size, 1, dtype=self.dtype)
            mask[: run.line_of_sight.numel()].view_as(run.line_of_sight)[:, : run.signal] = 1
            origin[: run.line_of_sight.numel(), 0] = -run.line_of_sight.flatten()
            self.scaling = mask, origin

    def split(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Return y [2, modes, rank, paths] and the packets' normals [attempts, slots, paths]."""
        run, gains = self.run, self.run.line_of_sight.numel()
        y = noise[:gains].unflatten(0, run.line_of_sight.shape) + run.line_of_sight[..., None].to(noise.dtype)
        return y, noise[gains : gains + self.decoding_noise * run.slots].unflatten(0, (self.decoding_noise, run.slots))

    def __call__(self, noise: Tensor) -> Tensor:
        y, decoding_noise = self.split(noise)
        powers = self.run.form.attempts(
            tuple(self.run.gain(y, first_slot=1)), decoding_noise if self.decoding_noise else None
        )
        return powers.flatten(0, 1) / self.level - 1

    def decided(self, noise: Tensor, causes: Tensor, fresh: Tensor) -> Tensor:
        """Return the packets' normals [attempts, 1 + slots, paths] under these causes, with `fresh` before the run."""
        decoding_noise = self.split(noise)[1]
        if (curve := self.run.form.reception.curve) and self.log_chances.shape[1] > 1:
            decoding_noise = curve.within_causes(decoding_noise).gather(0, causes.view(1, *decoding_noise.shape))[0]
        return torch.cat([fresh[:, None].double(), decoding_noise.double()], 1)
