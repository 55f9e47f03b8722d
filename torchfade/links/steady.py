"""What a link's antennas, repeats and loss rule make of a steady channel."""

import numpy as np
import scipy
import torch

from torchfade.channels.gains import Gains
from torchfade.channels.loss_curve import FARTHEST_DB
from torchfade.channels.steady import Steady
from torchfade.links.reception import LinkReception
from torchfade.support.devices import CPU
from torchfade.support.numerics import doubles, polyline

_NORMALS = np.linspace(-9, 38, 4701)  # Beyond them a float cannot tell a chance from 1, and from 0.


def received(channel: Steady, reception: LinkReception, senders: int) -> Steady:
    """Return the channel whose power is the link's R."""

    def powers(decoding_noise: torch.Tensor | None, paths: int) -> np.ndarray:
        ones = torch.ones(channel.branches, senders, 1, len(reception.instants), dtype=torch.complex128, device=CPU)
        sinr = reception.sinr([Gains.of_matrix(ones, None)], (1, 1)).detach()
        return reception.modem.power(sinr.expand(*sinr.shape[:-1], paths), decoding_noise)[0].numpy()

    if (curve := reception.curve) is None:
        return channel._with(level=powers(None, 1).item(), table=None)
    # The curve's own points and its far ends are among the normals, so that no corner of a floor is cut.
    ends = polyline(*(doubles(each, CPU) for each in ([-FARTHEST_DB, FARTHEST_DB], curve.decibels, curve.normals)))
    normals = np.concatenate([_NORMALS, curve.normals, ends.numpy()]).clip(_NORMALS[0], _NORMALS[-1])
    normals = np.unique(normals)[::-1].copy()
    levels = 10 * np.log10(powers(doubles(normals, CPU).expand(reception.decoding_noise, 1, -1), len(normals)))
    # Copies that are decoded alone must all be lost.
    normals = scipy.special.ndtri_exp(reception.decoding_noise * scipy.special.log_ndtr(-normals))
    # Both directions are read, so neither may stand still.
    table = tuple(np.maximum.accumulate(each) + 1e-13 * np.arange(len(each)) for each in (normals, levels))
    return channel._with(table=table)
