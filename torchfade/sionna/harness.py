"""A user's model, run on channels of our choosing."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfade.sionna.callers import Caller
from torchfade.sionna.model import FadingModel
from torchfade.support import checks


class Frame(NamedTuple):
    """What the model asks of its channel."""

    steps: int
    rate: float
    caller: Caller


class Errors(NamedTuple):
    """Each frame's shares of wrong blocks and of wrong bits, [frames]."""

    blocks: np.ndarray
    bits: np.ndarray


class Harness:
    """`model(batch_size=…, ebno_db=…)` returns the bits sent and the bits decoded, or LLRs if `soft`."""

    def __init__(self, model: Any, fading: Any, soft: Any) -> None:
        if not callable(model) or not isinstance(fading, FadingModel):
            raise ValueError("model must be callable as for sim_ber, and fading the FadingModel inside it.")
        if fading.continuous:
            raise ValueError("fading is continuous, so its frames are not independent. Make it with continuous=False.")
        if fading.transmitters * fading.receivers > 1:
            raise ValueError(
                "fading has several transmitters or receivers, and one link is steered. Give it one of each."
            )
        self.model, self.fading, self.soft = model, fading, checks.flag("soft_estimates", soft)

    def __call__(self, ebno_db: float, frames: int, channels: Callable[[Frame], Tensor]) -> Errors:
        """`channels` returns the taps [frames, antennas, senders, taps, steps] for what the model asks."""
        calls = 0

        def supply(batch_size: int, steps: int, rate: float, caller: Caller) -> Tensor:
            nonlocal calls
            if (calls := calls + 1) > 1:
                raise ValueError("model calls fading twice for one batch. Call it once, and reuse its channel.")
            if batch_size != frames:
                raise ValueError(
                    f"model asks fading for {batch_size} channels in a batch of {frames}. Pass batch_size on."
                )
            if caller.normalises:
                raise ValueError("normalize_channel=True takes the fades away. Set it to False.")
            return channels(Frame(steps, rate, caller))

        self.fading.supply = supply
        try:
            with torch.no_grad():
                answer = self.model(
                    batch_size=frames, ebno_db=torch.tensor(ebno_db, dtype=self.fading.dtype, device=self.fading.device)
                )
        finally:
            self.fading.supply = None
        if not calls:
            raise ValueError(
                "model never calls fading. Give that very FadingModel to its channel, in place of the TDL."
            )
        if (
            not isinstance(answer, tuple | list)
            or len(answer) < 2
            or not all(
                getattr(each, "shape", ())[:1] == (frames,) and each.shape == answer[0].shape for each in answer[:2]
            )
        ):
            raise ValueError("model must return the bits sent and the bits decoded, both [batch_size, ...].")
        sent, decoded = (torch.as_tensor(each) for each in answer[:2])
        if not self.soft and not ((decoded == 0) | (decoded == 1)).all():
            raise ValueError("model returns decoded bits that are not 0 or 1. For LLRs, set soft_estimates=True.")
        wrong = (
            (sent != (decoded > 0)).reshape(frames, -1, sent.shape[-1] if sent.ndim > 1 else 1).double().cpu().numpy()
        )
        return Errors(wrong.max(2).mean(1), wrong.mean((1, 2)))
