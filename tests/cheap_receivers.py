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


class Lmmse(Bpsk):
    """Two layers, each a block of BPSK. The other layer sends Gaussian symbols meanwhile, which gives a closed form."""

    def __init__(self, fading, scheme=lambda matrix: matrix, **keys):
        super().__init__(fading, **keys)
        self.scheme = scheme

    def __call__(self, batch_size, ebno_db):
        matrix = self.scheme(self.fading(batch_size, 1, 1000.0)[0].sum(-2)[:, 0, :, 0, :, 0]).cdouble()
        power, own = 10 ** (-float(ebno_db) / 10), torch.eye(2)[:, None, :, None]
        bits = torch.randint(2, (batch_size, 2, BITS), generator=self.random).float()
        others, noise = (
            torch.randn(2, batch_size, rows, BITS, dtype=matrix.dtype, generator=self.random)
            for rows in (2, matrix.shape[1])
        )
        received = matrix @ (own * (2 * bits - 1) + (1 - own) * others) + power**0.5 * noise
        estimates = torch.linalg.solve(matrix.mH @ matrix + power * torch.eye(2), matrix.mH) @ received
        return bits, ((own * estimates.real).sum(0) > 0).float()


def lmmse_rate(snr_db, antennas):
    """The block error rate of a layer, from the law of the SINR beside one interferer in Rayleigh fading."""
    sinrs = np.geomspace(1e-6, 100, 4000)
    steady, ratios = -np.expm1(BITS * stats.norm.logcdf(np.sqrt(2 * sinrs))), sinrs / 10 ** (snr_db / 10)
    below = stats.gamma.cdf(ratios, antennas) + stats.gamma.pdf(ratios, antennas) * sinrs / (1 + sinrs)
    return np.trapezoid(steady, below)


class Symbols(Bpsk):
    """One antenna, and a frame of so many `symbols` with 64 uncoded bits each, over which the channel changes."""

    def __init__(self, fading, symbols=14, **keys):
        super().__init__(fading, **keys)
        self.symbols = symbols

    def gains(self, batch_size):
        return self.fading(batch_size, self.symbols, 28e3)[0].sum(-2).reshape(-1, 1)

    def __call__(self, batch_size, ebno_db):
        gains = self.gains(batch_size)
        bits = torch.randint(2, (len(gains), BITS), generator=self.random).float()
        noise = torch.randn(bits.shape, generator=self.random) * 10 ** (-ebno_db / 20) / math.sqrt(2)
        return bits.view(batch_size, -1), (gains.abs() * (2 * bits - 1) + noise > 0).float().view(batch_size, -1)
