"""A user's model as a function from taps to errors."""

import functools

import numpy as np
import torch

from torchfade.sionna.frames import FrameChannel
from torchfade.sionna.harness import Errors, Frame, Harness
from torchfade.support.tracking import watched

_FIRST_FRAMES = 2


class Decoder:
    """`frames` counts all that it has decoded. A first batch shows what the model asks of its `channel`."""

    def __init__(self, harness: Harness, batch_size: int, ebno_db: float) -> None:
        self.harness, self.batch_size, self.frames = harness, batch_size, _FIRST_FRAMES

        def first(frame: Frame) -> torch.Tensor:
            self.channel = FrameChannel(harness.fading.channel, frame)
            return self._supplied(self.channel.ordinary(np.random.default_rng(0), _FIRST_FRAMES), frame)

        harness(ebno_db, _FIRST_FRAMES, first)

    def _supplied(self, taps: np.ndarray, frame: Frame) -> torch.Tensor:
        if self.channel.frame[:2] != frame[:2]:
            raise ValueError("model asks fading for another length or rate from batch to batch. Keep them the same.")
        return torch.from_numpy(self.channel.amplitude * taps).expand(*taps.shape[:-1], frame.steps)

    def __call__(self, ebno_db: float, taps: np.ndarray) -> Errors:
        """Steady taps may have one step."""
        batches = np.array_split(taps, -(-len(taps) // self.batch_size))
        errors = [
            self.harness(ebno_db, len(each), functools.partial(self._supplied, each)) for each in watched(batches)
        ]
        self.frames += len(taps)
        return Errors(*map(np.concatenate, zip(*errors, strict=True)))
