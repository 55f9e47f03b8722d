"""Channels by the names that files give them."""

from collections.abc import Callable, Mapping
from typing import Any

from torchfade.channels.base import Channel
from torchfade.channels.doppler import DopplerChannel
from torchfade.channels.lognormal import lognormal
from torchfade.channels.nakagami import nakagami
from torchfade.channels.ou import OUChannel, hoyt, rayleigh, rice
from torchfade.channels.rain import rain
from torchfade.channels.steady import steady

_KINDS: dict[str, Callable[..., Channel]] = {
    "rayleigh": rayleigh,
    "rice": rice,
    "hoyt": hoyt,
    "ou": OUChannel,
    "doppler": DopplerChannel,
    "nakagami": nakagami,
    "lognormal": lognormal,
    "rain": rain,
    "steady": steady,
}


def build(kind: str, arguments: Mapping[str, Any]) -> Channel:
    return _KINDS[kind](**arguments)
