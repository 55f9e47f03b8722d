"""Scatter that goes on from call to call, in bounded memory. Times are in the channel's own unit."""

import math
from typing import Protocol

import torch
from torch import Tensor

from torchfade.channels.forms import GaussianForm
from torchfade.simulation.random import Purpose, Words, normal_pairs, uniforms

_LINES = 128
_PERIODS = 100  # Of the Doppler frequency, from one set of lines to the next.
_HISTORY, _CHUNK = 1024, 256


class Stream(Protocol):
    def __call__(self, times: Tensor, step: float) -> Tensor:
        """Return complex scatter [paths, modes, times] whose I and Q have a variance of 1. Times are `step` apart."""


class LineStream:
    """Spectral lines with Gaussian amplitudes, one in each equal share of the spectrum, at a place drawn for the path.

    One set of lines would keep its own mean power for ever. So fresh sets fade in and out in turn, each over some
    hundred Doppler periods, with weights whose squares add up to 1.
    """

    def __init__(self, form: GaussianForm, modes: int, seed: int, counters: Words, dtype: torch.dtype) -> None:
        assert form.frequency is not None
        self.frequency, self.modes, self.seed, self.counters, self.dtype = form.frequency, modes, seed, counters, dtype
        middles = (torch.arange(_LINES, dtype=torch.float64, device=counters[0].device) + 0.5) / _LINES
        self.pace = (2 * form.frequency(middles).square().mean()).sqrt().item() / _PERIODS
        self.sets: dict[int, tuple[Tensor, Tensor]] = {}

    def _lines(self, number: int) -> tuple[Tensor, Tensor]:
        if number not in self.sets:
            place = uniforms(self.seed, Purpose.CHOICE, 1 + number, 1, self.counters).double().clamp(max=1 - 1e-9).T
            frequencies = self.frequency((torch.arange(_LINES, device=place.device) + place) / _LINES)[..., None]
            pairs = normal_pairs(
                self.seed, Purpose.START, number * self.modes * _LINES, self.modes * _LINES, self.counters
            )
            amplitudes = torch.complex(*pairs).T.unflatten(1, (self.modes, _LINES)) / _LINES**0.5
            self.sets = {
                **dict(list(self.sets.items())[-1:]),
                number: (frequencies, amplitudes.to(self.dtype).contiguous()),
            }
        return self.sets[number]

    def __call__(self, times: Tensor, step: float) -> Tensor:
        def of_set(times: Tensor, number: int) -> Tensor:
            frequencies, amplitudes = self._lines(number)
            phases = (2 * math.pi * (frequencies * times).frac()).to(self.dtype.to_real())
            weights = (math.pi / 2 * (times * self.pace - number).clamp(-1, 1)).cos().to(phases.dtype)
            return amplitudes @ torch.complex(phases.cos(), phases.sin()) * weights

        def part(times: Tensor) -> Tensor:
            first, last = (math.floor(each * self.pace) for each in times[[0, -1]].tolist())
            return sum((of_set(times, number) for number in range(first + 1, last + 2)), of_set(times, first))

        size = min(2**22 / (_LINES * len(self.counters[0])), 1 / (self.pace * step + 1e-12))
        return torch.cat([part(each) for each in times.split(max(1, int(size)))], 2)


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
