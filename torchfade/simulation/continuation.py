"""Scatter that goes on from call to call, in bounded memory. Times are in the channel's own unit."""

import math
from typing import Protocol

import torch
from torch import Tensor

from torchfade.channels.forms import GaussianForm
from torchfade.simulation.random import Purpose, Words, normal_pairs, uniforms

_LINES = 128
_HISTORY, _CHUNK = 1024, 256


class Stream(Protocol):
    def __call__(self, times: Tensor, step: float) -> Tensor:
        """Return complex scatter [paths, modes, times] whose I and Q have a variance of 1. Times are `step` apart."""


class LineStream:
    """Spectral lines with Gaussian amplitudes, one in each equal share of the spectrum, at a place drawn for the path.

    So the autocorrelation is exact at every lag, and a path is Gaussian over many Doppler periods.
    """

    def __init__(self, form: GaussianForm, modes: int, seed: int, counters: Words, dtype: torch.dtype) -> None:
        assert form.frequency is not None
        place = uniforms(seed, Purpose.CHOICE, 1, 1, counters).double().clamp(max=1 - 1e-9).T
        self.frequencies = form.frequency((torch.arange(_LINES, device=place.device) + place) / _LINES)[..., None]
        pairs = normal_pairs(seed, Purpose.START, 0, modes * _LINES, counters)
        self.amplitudes = (torch.complex(*pairs).T.unflatten(1, (modes, _LINES)) / _LINES**0.5).to(dtype).contiguous()

    def __call__(self, times: Tensor, step: float) -> Tensor:
        def part(times: Tensor) -> Tensor:
            phases = (2 * math.pi * (self.frequencies * times).frac()).to(self.amplitudes.dtype.to_real())
            return self.amplitudes @ torch.complex(phases.cos(), phases.sin())

        return torch.cat([part(each) for each in times.split(max(1, 2**22 // self.frequencies.numel()))], 2)


class HistoryStream:
    """Each sample is drawn given the latest `memory` before it, so the law is exact over that many lags."""

    def __init__(
        self, form: GaussianForm, modes: int, seed: int, counters: Words, dtype: torch.dtype, markov: bool
    ) -> None:
        self.form, self.modes, self.seed, self.counters, self.dtype = form, modes, seed, counters, dtype
        self.memory, self.drawn, self.step = 1 if markov else _HISTORY, 0, math.nan

    def _noise(self, samples: int) -> Tensor:
        pairs = normal_pairs(self.seed, Purpose.STEP, self.drawn * self.modes, samples * self.modes, self.counters)
        self.drawn += samples
        return torch.stack(pairs).view(2, samples, -1).double()

    def _begin(self, step: float) -> None:
        slots, memory = torch.arange(self.memory + _CHUNK, device=self.counters[0].device), self.memory
        matrices = self.form.correlation(step * slots.double()).detach().T[:, (slots[:, None] - slots).abs()]
        # A little white noise keeps a smooth correlation from being singular.
        factor, failed = torch.linalg.cholesky_ex(matrices + 1e-9 * (slots[:, None] == slots))
        if failed.any():
            raise ValueError("autocorrelation is not positive semi-definite at this rate. Derive it from a spectrum.")
        old, self.fresh = factor[:, :memory, :memory], factor[:, memory:, memory:]
        self.carried = torch.linalg.solve_triangular(old, factor[:, memory:, :memory], upper=False, left=False)
        self.step, self.history = step, old @ self._noise(memory)

    def __call__(self, times: Tensor, step: float) -> Tensor:
        if not self.drawn:
            self._begin(step)
        if not math.isclose(step, self.step, rel_tol=1e-9):
            raise ValueError("sampling_frequency has changed, which this channel's paths cannot follow. Call reset().")
        parts = []
        for size in map(len, times.split(_CHUNK)):
            parts.append(self.carried[:, :size] @ self.history + self.fresh[:, :size, :size] @ self._noise(size))
            self.history = torch.cat([self.history, parts[-1]], 1)[:, -self.memory :]
        return torch.complex(*torch.cat(parts, 1)).view(len(times), self.modes, -1).permute(2, 1, 0).to(self.dtype)
