"""The part of the channel that a receiver uses, and the power that it gets from it."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchfade.channels.gains import inner, squared


@dataclass(frozen=True)
class Projection:
    """Orthonormal rows [directions, antennas] of each array. With two `layers`, each row of `transmit` carries one."""

    receive: np.ndarray
    transmit: np.ndarray
    layers: int = 1

    def project(self, gains: Tensor) -> Tensor:
        """From gains [antennas, senders, parts, frames], return those along the directions."""
        receive, transmit = (torch.from_numpy(each).to(gains.dtype) for each in (self.receive, self.transmit))
        return torch.einsum("ia,js,aspf->ijpf", receive, transmit, gains)

    def powers(self, projected: Tensor) -> Tensor:
        """Return the summed power, or that of the weaker layer after zero forcing, [parts, frames].

        LMMSE differs from zero forcing only where the other layer is too weak to decode.
        """
        if self.layers == 1:
            return squared(projected, 2)
        first, second = squared(projected, 1)
        determinant = first * second - squared(inner(*projected.unbind(1)))
        return determinant.clamp(min=0) / torch.maximum(first, second)

    def __str__(self) -> str:
        used = (f"{len(each)} of {each.shape[1]}" for each in (self.receive, self.transmit))
        power = "the power" if self.layers == 1 else "the weaker of two layers"
        return "{} along {} receive and {} transmit directions".format(power, *used)

    def to_record(self) -> dict[str, Any]:
        rows = {"receive": self.receive, "transmit": self.transmit}
        return {"layers": self.layers} | {name: [each.real.tolist(), each.imag.tolist()] for name, each in rows.items()}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Self:
        receive, transmit = (np.tensordot([1, 1j], record[name], 1) for name in ("receive", "transmit"))
        return cls(receive, transmit, record["layers"])
