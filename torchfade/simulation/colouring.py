"""Exactly Gaussian paths as a linear map of white noise: a matrix for a short window, spectral lines for a long one."""

import math
from typing import Protocol

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from torchfade.channels.doppler import DopplerChannel
from torchfade.channels.spectra import SPECTRA, Lines
from torchfade.devices import CPU, require_memory
from torchfade.events import Problem
from torchfade.numerics import doubles
from torchfade.simulation.dynamics import State

_SHORT = 1024
_LONGEST_MATRIX = 6000
_HALF_KERNEL = 12  # Grid points on each side of a line: twelve digits.


class Colouring(Protocol):
    """Turns white (I, Q), each [branches, rank, paths], into scatter of variance 1, each [branches, steps, paths]."""

    rank: int

    def __call__(self, white: State) -> State: ...


def _factor(correlation: Tensor) -> Tensor:
    """Return F [steps, rank] with F Fᵀ = `correlation`."""
    values, vectors = torch.linalg.eigh(correlation)
    if values[0] < -1e-6 * values[-1]:
        raise ValueError(
            f"autocorrelation is not positive semi-definite over these slots (an eigenvalue is {values[0]:.3g}), "
            "so no channel has it. Derive it from a spectrum that is nowhere negative."
        )
    kept = values > 1e-14 * values[-1]
    # Strongest first and of a fixed sign, so that a seed means the same on any machine.
    vectors = vectors * torch.where(vectors[-1] < 0, -1, 1)
    return (vectors[:, kept] * values[kept].sqrt()).flip(1)


class MatrixColouring:
    def __init__(self, problem: Problem, dtype: torch.dtype) -> None:
        if problem.steps > _LONGEST_MATRIX:
            raise ValueError(f"steps must be at most {_LONGEST_MATRIX:,} for this channel and method. Lower steps.")
        slots = torch.arange(problem.steps, device=CPU)
        columns = problem.channel.detach().to(CPU).correlation(slots.double()).T
        if problem.channel.start is None:
            matrices = [column[(slots[:, None] - slots).abs()] for column in columns]
        else:
            # A Markov gain, less what its start explains.
            matrices = [column[(slots[:, None] - slots).abs()] - column[:, None] * column for column in columns]
        first = _factor(matrices[0])
        factors = [first, first if torch.equal(*matrices) else _factor(matrices[1])]
        self.rank = max(1, *(factor.shape[1] for factor in factors))
        padded = (torch.nn.functional.pad(factor, (0, self.rank - factor.shape[1])) for factor in factors)
        self.factors = [factor.to(problem.device, dtype) for factor in padded]

    def __call__(self, white: State) -> State:
        return tuple(factor @ part for factor, part in zip(self.factors, white, strict=True))


class LineColouring:
    """Gives each spectral line a Gaussian amplitude, and sums them by a non-uniform FFT with Gaussian gridding.

    There are enough lines to match the autocorrelation to rounding at every lag, so the law is exact.
    """

    def __init__(self, lines: Lines, steps: int, device: torch.device, dtype: torch.dtype) -> None:
        """`lines` holds frequencies in cycles a slot, and powers."""
        frequencies, powers = (doubles(part, device) for part in lines)
        self.rank, self.size = len(powers), next_fast_len(2 * steps)
        places = frequencies * self.size
        points = places.floor()[:, None] + torch.arange(1 - _HALF_KERNEL, _HALF_KERNEL + 1, device=device)
        variance = 2 * _HALF_KERNEL / (3 * math.pi)
        kernel = (-((points - places[:, None]) ** 2) / (2 * variance)).exp() / math.sqrt(2 * math.pi * variance)
        self.points = (points.long() % self.size).T.contiguous()
        self.kernel = (kernel * powers.sqrt()[:, None]).T.to(dtype)[..., None]
        # Time runs from the middle of the window, where the kernel's transform is largest.
        times = torch.arange(steps, device=device) - steps // 2
        self.times = times % self.size
        self.undo = (2 * variance * (math.pi * times.double() / self.size) ** 2).exp().to(dtype)[:, None]

    def __call__(self, white: State) -> State:
        amplitudes = torch.complex(*white)
        grid = amplitudes.new_zeros(amplitudes.shape[0], self.size, amplitudes.shape[2])
        for points, kernel in zip(self.points, self.kernel, strict=True):
            grid.index_add_(1, points, amplitudes * kernel)
        path = torch.fft.ifft(grid, dim=1, norm="forward")[:, self.times] * self.undo
        return path.real, path.imag


def _embedded_lines(channel: DopplerChannel, steps: int) -> Lines | None:
    """Return the lines of a circulant matrix that contains the covariance, if one is positive semi-definite."""
    for reach in (steps - 1, 2 * steps, 8 * steps):
        try:
            half = channel.correlation(torch.arange(reach + 1, dtype=torch.float64, device=CPU))[:, 0].numpy()
        except ValueError:
            if reach < steps:
                raise
            return None
        powers = np.fft.fft(np.concatenate([half, half[-2:0:-1]])).real / (2 * reach)
        if powers[powers < 0].sum() > -1e-10:
            return np.fft.fftfreq(2 * reach), powers.clip(min=0)
    return None


def colouring(problem: Problem, dtype: torch.dtype) -> Colouring:
    channel, steps = problem.channel, problem.steps
    if steps <= _SHORT or not isinstance(channel, DopplerChannel):
        return MatrixColouring(problem, dtype)
    if channel.has_spectrum:
        span = 2 * math.pi * channel.max_doppler * steps
        require_memory(2000 * span, problem.device, "The Doppler spectrum", "Shorten the window or lower max_doppler.")
        frequencies, powers = SPECTRA[channel.spectrum].lines(span)
        return LineColouring((frequencies * channel.max_doppler, powers), steps, problem.device, dtype)
    if lines := _embedded_lines(channel, steps):
        return LineColouring(lines, steps, problem.device, dtype)
    if steps > _LONGEST_MATRIX:
        raise ValueError(
            f"autocorrelation is not positive semi-definite, or lasts too long for over {_LONGEST_MATRIX:,} steps. "
            "Lower steps, or use a named spectrum."
        )
    return MatrixColouring(problem, dtype)
