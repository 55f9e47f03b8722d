"""What Sionna's channel blocks do with the taps that they ask for. Their call does not say, so it is read off them."""

import sys
from typing import Any, NamedTuple

import numpy as np
from sionna.phy.channel import GenerateOFDMChannel, GenerateTimeChannel

_DEPTH = 12  # Frames: wrappers of torch and of a user's may stand in between.


class Caller(NamedTuple):
    """`overlap` is how many of the samples asked for belong to the next block too. `frequencies` are in Hz."""

    overlap: int = 0
    frequencies: np.ndarray | None = None
    normalises: bool = False


def caller(sampling_frequency: float) -> Caller:
    frame: Any = sys._getframe()
    for _ in range(_DEPTH):
        if (frame := frame.f_back) is None:
            break
        block = frame.f_locals.get("self")
        normalises = bool(getattr(block, "_normalize_channel", False))
        if isinstance(block, GenerateTimeChannel):
            return Caller(block.l_tot - 1, sampling_frequency * np.linspace(-0.5, 0.5, 257), normalises)
        if isinstance(block, GenerateOFDMChannel) and hasattr(block, "_frequencies"):
            return Caller(0, block._frequencies.double().cpu().numpy(), normalises)
    return Caller()
