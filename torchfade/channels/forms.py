"""The Gaussian form: what a method may know of any channel, with no regard to its class."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from torchfade.channels.receiver import Receiver
from torchfade.channels.spectra import Lines


@dataclass(frozen=True)
class GaussianForm:
    """Independent modes that share one correlation in time, and a receiver that turns them into one power.

    Mode b is `receiver.sight[b]` times the mean, plus √`receiver.powers[b]` times scatter of its own.

    Attributes:
        mean: from times [...] to the mean of (I, Q), [..., 2].
        correlation: from lags [...] to the autocorrelation of the scatter's I and Q, [..., 2].
        variance: of the scatter's I and Q, [2].
        pinned: whether the scatter is 0 at time 0, as for a Markov gain that starts at a point.
        lines: from a span of lags to frequencies and powers that match the correlation over it, where they are known.
        frequency: from uniform numbers to frequencies whose density is the spectrum, where it is known.
    """

    mean: Callable[[Tensor], Tensor]
    correlation: Callable[[Tensor], Tensor]
    variance: Tensor
    receiver: Receiver
    pinned: bool = False
    lines: Callable[[float], Lines] | None = None
    frequency: Callable[[Tensor], Tensor] | None = None
