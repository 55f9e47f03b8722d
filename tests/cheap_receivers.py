"""Cheap receivers whose error rates have closed forms."""

import math

import torch


class Bpsk:
    """One uncoded bit a frame, with maximum-ratio combining. `floor` is the share of frames that it spoils anyway."""

    def __init__(self, fading, floor=0.0, seed=0):
        self.fading, self.floor, self.random = fading, floor, torch.Generator().manual_seed(seed)

    def gains(self, batch_size):
        return self.fading(batch_size, 1, 1000.0)[0].sum(-2).reshape(batch_size, -1)

    def __call__(self, batch_size, ebno_db):
        gains = self.gains(batch_size)
        bits = torch.randint(2, (batch_size, 1), generator=self.random).float()
        noise = torch.randn(gains.shape, dtype=gains.dtype, generator=self.random) * 10 ** (-ebno_db / 20)
        decided = ((gains.conj() * (gains * (2 * bits - 1) + noise)).real.sum(1, keepdim=True) > 0).float()
        return bits, torch.where(torch.rand(batch_size, 1, generator=self.random) < self.floor, 1 - bits, decided)


def bpsk_rate(snr_db, branches):
    """The error rate in Rayleigh fading."""
    snr = 10 ** (snr_db / 10)
    wrong = 0.5 / ((1 + snr) * (1 + math.sqrt(snr / (1 + snr))))
    return wrong**branches * sum(math.comb(branches - 1 + k, k) * (1 - wrong) ** k for k in range(branches))
