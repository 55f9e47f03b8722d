"""The noise that a model adds. Its `ebno_db` does not tell: that may be an Eb/N0, or the SNR of a symbol."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from sionna.phy.channel import AWGN


@contextlib.contextmanager
def noise_powers() -> Iterator[list[float]]:
    """Collect the mean noise power of each call to Sionna's `AWGN`, through which all of its channels add noise."""
    powers: list[float] = []
    call = AWGN.call

    # Torch's hooks on all modules are not given keyword arguments, and `no` may be one.
    def recorded(block: AWGN, x: torch.Tensor, no: Any) -> torch.Tensor:
        powers.append(torch.as_tensor(no).real.double().mean().item())
        return call(block, x, no)

    AWGN.call = recorded
    try:
        yield powers
    finally:
        AWGN.call = call
