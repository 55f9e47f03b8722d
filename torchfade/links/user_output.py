"""Checks on what a user's receiver or loss rule returns."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfade.channels.base import is_built_in
from torchfade.channels.gains import Gains
from torchfade.links.receivers import Receiver

_FAINT, _HUGE = 1e-12, 1e12  # Powers between which float32 holds the products that a receiver forms.
_ROUNDING = 1e-3  # Of the signal's power: how far under 0 a difference of large terms may land.


class NotDifferentiable(ValueError):
    """A receiver was given gains that require grad, and left autograd, as one in NumPy does. It serves without."""

    def __init__(self, receiver: Receiver) -> None:
        super().__init__(
            f"combining={receiver} gives no gradient. Write its combine in PyTorch, or detach the channel's parameters."
        )


def real_tensor(who: str, returned: Any, wanted: str) -> Tensor:
    """Return a tensor, an array or a list of real numbers as a tensor."""
    try:
        # The copy serves arrays that run backward or are read-only.
        values = returned if isinstance(returned, Tensor) else torch.from_numpy(np.array(returned))
    except (TypeError, ValueError, RuntimeError):
        found = "None" if returned is None else f"a {type(returned).__name__}"
        raise ValueError(f"{who} returned {found}. It must return {wanted}, as a tensor or a NumPy array.") from None
    if values.is_complex():
        raise ValueError(f"{who} returned complex numbers. It must return {wanted}.")
    return values


def combined(receiver: Receiver, signal: Gains, interferers: Gains | None) -> Tensor:
    """Return the receiver's SINRs. Only a user's are checked, as that reads from the device."""
    if is_built_in(type(receiver)):
        return receiver.combine(signal, interferers)
    who, like = f"combining={receiver}", signal.parts[0]
    attached = like.requires_grad and torch.is_grad_enabled()
    try:
        returned = receiver.combine(signal, interferers)
    except RuntimeError as error:
        if attached and "requires grad" in str(error):
            raise NotDifferentiable(receiver) from None
        raise
    sinr = real_tensor(who, returned, "real SINRs [subbands, moments]").to(like)
    subbands, moments = signal.layout.places[2], like.shape[1]
    if not (2 <= sinr.ndim <= 4 and sinr.numel() and sinr.shape[-2] <= subbands and sinr.shape[-1] == moments):
        raise ValueError(
            f"{who} returned the shape {list(sinr.shape)}. It must return real SINRs [subbands, moments], here "
            f"{[subbands, moments]}."
        )
    if attached and not sinr.requires_grad:
        raise NotDifferentiable(receiver)
    if (sinr.isfinite() & (sinr >= 0)).all():
        return sinr
    # Samplers also look at gains of 0, where a sound receiver may divide 0 by 0.
    powers = [each.powers().detach() for each in (signal, interferers) if each]
    usual = torch.cat([(each > _FAINT) & (each < _HUGE) for each in powers]).all(0)
    if (~sinr.isfinite() & usual).any():
        raise ValueError(f"{who} returned NaN or infinity. It must return finite SINRs: look for a division by 0.")
    if ((sinr < -_ROUNDING * powers[0].amax(0)) & usual).any():
        raise ValueError(f"{who} returned a negative SINR. It must return linear ratios of powers, not dB.")
    return sinr.clamp(min=0)
