"""Receivers as a user would write them, on links whose outage has a closed form."""

import numpy as np
import torch
from scipy import integrate, special

from torchfade import DopplerChannel, Link, Receiver


class Mmse(Receiver):
    def combine(self, signal, interferers):
        wanted, unwanted = (each.matrix().permute(2, 3, 0, 1) for each in (signal, interferers))
        covariance = torch.eye(wanted.shape[2]) + unwanted @ unwanted.mH
        return (wanted.mH @ torch.linalg.solve(covariance, wanted)).real[..., 0, 0]


class ZeroForcing(Receiver):
    def combine(self, signal, interferers):
        wanted, unwanted = (each.matrix().permute(2, 3, 0, 1) for each in (signal, interferers))
        left = wanted - unwanted @ torch.linalg.solve(unwanted.mH @ unwanted, unwanted.mH @ wanted)
        return left.abs().square().sum((2, 3))


class FirstTwoInNumPy(Receiver):
    def combine(self, signal, interferers):
        return (abs(signal.matrix().numpy()[:2, 0]) ** 2).sum(0)


def mmse_outage(snr_db, antennas, interferer_db):
    """The part along the interferer is divided by 1 plus its power, and the others are untouched."""
    level = 10 ** (-snr_db / 10)

    def given(rest):
        # The mean of exp(-x (1 + power)) over the interferer's gamma law.
        x = level - rest
        along = -np.expm1(-x - antennas * np.log1p(x * 10 ** (interferer_db / 10)))
        return along * rest ** (antennas - 2) * np.exp(-rest) / special.gamma(antennas - 1)

    return integrate.quad(given, 0, level, epsabs=0)[0]


def link(antennas, receiver, interferers_db=None):
    return Link(DopplerChannel(25, branches=antennas), combining=receiver, interferers_db=interferers_db)


CASES = {
    "MMSE beside 20 dB": (link(2, Mmse(), [20]), 60, mmse_outage(60, 2, 20)),
    "MMSE beside 40 dB": (link(4, Mmse(), [40]), 31, mmse_outage(31, 4, 40)),
    "zero forcing of one": (link(3, ZeroForcing(), [20]), 48, special.gammainc(2, 10**-4.8)),
    "zero forcing of two": (link(6, ZeroForcing(), [20, 10]), 21, special.gammainc(4, 10**-2.1)),
    "two of four antennas, in NumPy": (link(4, FirstTwoInNumPy()), 48, special.gammainc(2, 10**-4.8)),
}
