"""Cheap receivers whose error rates have closed forms."""

import math

import numpy as np
import torch
from scipy import stats

BITS = 64


class Bpsk:
    """Frames of 64 uncoded bits, with maximum-ratio combining. `floor` is the share of frames that it spoils anyway."""

    def __init__(self, fading, floor=0.0, seed=0):
        self.fading, self.floor, self.random = fading, floor, torch.Generator().manual_seed(seed)

    def gains(self, batch_size):
        return self.fading(batch_size, 1, 1000.0)[0].sum(-2).reshape(batch_size, -1)

    def __call__(self, batch_size, ebno_db):
        gains = self.gains(batch_size)[..., None]
        bits = torch.randint(2, (batch_size, BITS), generator=self.random).float()
        noise = torch.randn(*gains.shape[:2], BITS, dtype=gains.dtype, generator=self.random) * 10 ** (-ebno_db / 20)
        decided = ((gains.conj() * (gains * (2 * bits[:, None] - 1) + noise)).real.sum(1) > 0).float()
        return bits, torch.where(torch.rand(batch_size, 1, generator=self.random) < self.floor, 1 - bits, decided)


def bpsk_rate(snr_db, branches):
    """The bit error rate in Rayleigh fading."""
    snr = 10 ** (snr_db / 10)
    wrong = 0.5 / ((1 + snr) * (1 + math.sqrt(snr / (1 + snr))))
    return wrong**branches * sum(math.comb(branches - 1 + k, k) * (1 - wrong) ** k for k in range(branches))


def block_rate(snr_db, branches, shadowing_db=0):
    """The block error rate: the steady channel's, averaged over the gamma law of the SNR and over any shadowing."""
    snrs, places = np.geomspace(1e-6, 100, 4000)[:, None], np.linspace(-9, 9, 361)
    steady = -np.expm1(BITS * stats.norm.logcdf(np.sqrt(2 * snrs[:, 0])))
    density = stats.gamma.pdf(snrs, branches, scale=10 ** ((snr_db + shadowing_db * places) / 10))
    return np.trapezoid(steady * (density @ stats.norm.pdf(places) * 0.05), snrs[:, 0])
