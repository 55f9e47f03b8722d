"""A link's way from gains to R: the transmit scheme, the receiver, and the modem."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchfade.channels.forms import Reception
from torchfade.channels.gains import Gains, Layout
from torchfade.links.modem import Modem
from torchfade.links.receivers import Receiver, beamed
from torchfade.links.user_output import combined

_NO_NOTCHES = 20.0  # From this steepness on, a notch over half the band is far rarer than a weak channel.


class LinkReception(Reception):
    """`senders` share the power, or form a beam that was measured `delay` earlier. Times are in `unit` seconds."""

    def __init__(
        self, receiver: Receiver, modem: Modem, senders: int, delay: float | None, alone: bool, flat: bool, unit: float
    ) -> None:
        self.receiver, self.modem, self.alone = receiver, modem, alone
        self.beams, self.share = delay is not None, 1.0 if delay is not None else 1 / senders
        sent = [copy * modem.interval / unit for copy in range(modem.copies)]
        measured = [time - delay / unit for time in sent] if delay else []
        self.instants, self.heard = (*sent, *measured), (True,) * len(sent) + (False,) * len(measured)
        self.curve, self.decoding_noise, self.snr = modem.curve, modem.decoding_noise, modem.snr
        if not (receiver.sums and alone) or delay:
            self.sum_decides_from = math.inf
        elif modem.modulation and not flat:
            self.sum_decides_from = _NO_NOTCHES if modem.rate <= modem.information.bits / 2 else math.inf
        self.sums = receiver.sums and alone and flat and senders == modem.copies == 1 and modem.curve is None

    def width(self, layout: Layout) -> int:
        return len(self.instants) * self.receiver.width(layout, self.alone and not self.beams)

    def sinr(self, gains: Sequence[Gains], shape: tuple[int, int]) -> Tensor:
        """Return [choices, streams, subbands, slots, copies, paths]."""
        (signal, *others), copies = gains, self.modem.copies
        if self.beams:
            signal = beamed(signal, shape, copies, stale=not all(self.heard))
        interferers = others[0] if others else None
        if interferers and not all(self.heard):
            parts = (part.unflatten(1, (shape[0], -1, shape[1]))[:, :, :copies] for part in interferers.parts)
            interferers = Gains(tuple(part.flatten(1) for part in parts), interferers.layout)
        sinr = combined(self.receiver, signal, interferers)
        sinr = sinr[(None,) * (4 - sinr.ndim)].unflatten(3, (shape[0], copies, shape[1]))
        return sinr if self.share == 1 else sinr * self.share

    def power(self, gains: Sequence[Gains], decoding_noise: Tensor | None, shape: tuple[int, int]) -> Tensor:
        return gains[0].powers().view(shape) if self.sums else self.modem.power(self.sinr(gains, shape), decoding_noise)

    def attempts(self, gains: Sequence[Gains], decoding_noise: Tensor | None, shape: tuple[int, int]) -> Tensor:
        sinr = self.sinr(gains, shape)
        powers = torch.stack(
            [self.modem.attempts(sinr, each) for each in ([None] if decoding_noise is None else decoding_noise)]
        )
        # Each of a receiver's choices must fail, but all of them by the same cause.
        return powers.flatten(1, 2) if len(powers) == 1 else powers.amax(1)

    def below(
        self, gains: Sequence[Gains], decoding_noise: Tensor | None, shape: tuple[int, int], level: Tensor
    ) -> Tensor:
        return self.modem.below(self.sinr(gains, shape), decoding_noise, level)
