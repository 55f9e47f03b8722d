"""Exactly Gaussian paths as a linear map of white noise: a matrix for a short window, spectral lines for a long one."""

import math
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from torchfade.channels.forms import GaussianForm
from torchfade.channels.spectra import Lines
from torchfade.problem import Problem
from torchfade.simulation.dynamics import State
from torchfade.support.devices import CPU
from torchfade.support.numerics import add_at, doubles

SHORT = 1024
_LONGEST_MATRIX = 6000
_HALF_KERNEL = 12  # Grid points on each side of a line: twelve digits.


class Colouring(Protocol):
    """Turns white (I, Q), each [branches, rank, paths], into scatter of variance 1, each [branches, steps, paths]."""

    rank: int
    layout: str

    def __call__(self, white: State) -> State: ...


def _correlations(form: GaussianForm, lags: int, device: torch.device) -> Tensor:
    """Return the correlation of I and of Q at the first `lags` whole lags, [2, lags], on the CPU."""
    return form.correlation(torch.arange(lags, dtype=torch.float64, device=device)).detach().cpu().T


def correlation_matrices(form: GaussianForm, steps: int, device: torch.device) -> list[Tensor]:
    """Return the correlation of I and of Q between slots, each [steps, steps], on the CPU."""
    slots = torch.arange(steps, device=CPU)
    columns = _correlations(form, steps, device)
    matrices = [column[(slots[:, None] - slots).abs()] for column in columns]
    if not form.pinned:
        return matrices
    # A Markov gain, less what its start explains.
    return [matrix - column[:, None] * column for matrix, column in zip(matrices, columns, strict=True)]


def factor_of(correlation: Tensor) -> Tensor:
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
    layout = "windows from a matrix"

    def __init__(self, form: GaussianForm, steps: int, device: torch.device, dtype: torch.dtype) -> None:
        matrices = correlation_matrices(form, steps, device)
        first = factor_of(matrices[0])
        factors = [first, first if torch.equal(*matrices) else factor_of(matrices[1])]
        self.rank = max(1, *(factor.shape[1] for factor in factors))
        padded = (torch.nn.functional.pad(factor, (0, self.rank - factor.shape[1])) for factor in factors)
        self.factors = [factor.to(device, dtype) for factor in padded]

    def __call__(self, white: State) -> State:
        return tuple(factor @ part for factor, part in zip(self.factors, white, strict=True))


class LineColouring:
    """Gives each spectral line a Gaussian amplitude, and sums them by a non-uniform FFT with Gaussian gridding.

    There are enough lines to match the autocorrelation to rounding at every lag, so the law is exact.
    """

    layout = "windows from spectral lines"

    def __init__(self, lines: Lines, steps: int, device: torch.device, dtype: torch.dtype) -> None:
        """`lines` holds frequencies in cycles a slot, and powers."""
        from scipy.fft import next_fast_len  # Slow to import.

        frequencies, powers = (doubles(part, device) for part in lines)
        self.rank, self.size = len(powers), next_fast_len(2 * steps)
        places = frequencies * self.size
        points = places.floor()[:, None] + torch.arange(1 - _HALF_KERNEL, _HALF_KERNEL + 1, device=device)
        variance = 2 * _HALF_KERNEL / (3 * math.pi)
        kernel = (-((points - places[:, None]) ** 2) / (2 * variance)).exp() / math.sqrt(2 * math.pi * variance)
        # A slow channel's lines touch few points of the grid.
        self.touched, self.points = (points.long() % self.size).T.contiguous().unique(return_inverse=True)
        self.kernel = (kernel * powers.sqrt()[:, None]).T.to(dtype)[..., None]
        # Time runs from the middle of the window, where the kernel's transform is largest.
        times = torch.arange(steps, device=device) - steps // 2
        self.undo = (2 * variance * (math.pi * times.double() / self.size) ** 2).exp().to(dtype)

    def __call__(self, white: State) -> State:
        modes, _, paths = white[0].shape
        amplitudes, steps = torch.complex(*white).transpose(0, 1).flatten(1), len(self.undo)
        spread = amplitudes.new_zeros(len(self.touched), modes * paths)
        for points, kernel in zip(self.points, self.kernel, strict=True):
            add_at(spread, points, amplitudes * kernel)
        path = amplitudes.new_empty(modes * paths, steps)
        # A few transforms at a time stay in a CPU's cache.
        each = max(1, 2**17 // self.size) if path.device.type == "cpu" else len(path)
        for first in range(0, len(path), each):
            part = spread[:, first : first + each].T
            grid = part.new_zeros(len(part), self.size).index_copy_(1, self.touched, part)
            wrapped = torch.fft.ifft(grid, norm="forward")
            path[first : first + each, : steps // 2] = wrapped[:, self.size - steps // 2 :] * self.undo[: steps // 2]
            path[first : first + each, steps // 2 :] = wrapped[:, : steps - steps // 2] * self.undo[steps // 2 :]
        path = path.view(modes, paths, steps).mT
        return path.real, path.imag


def _embedded_lines(form: GaussianForm, steps: int, device: torch.device) -> Lines | None:
    """Return the lines of a circulant matrix that contains the covariance, if one is positive semi-definite."""
    for reach in (steps - 1, 2 * steps, 8 * steps):
        try:
            half, other = _correlations(form, reach + 1, device).numpy()
        except ValueError:
            if reach < steps:
                raise
            return None
        if form.pinned or not np.array_equal(half, other):
            return None
        powers = np.fft.fft(np.concatenate([half, half[-2:0:-1]])).real / (2 * reach)
        if powers[powers < 0].sum() > -1e-10:
            return np.fft.fftfreq(2 * reach), powers.clip(min=0)
    return None


def obstacle(problem: Problem) -> str | None:
    """Return why the whole window cannot be drawn at once, or None if it can."""
    if problem.steps <= _LONGEST_MATRIX:
        return None
    form = problem.channel.gaussian_form()
    # Over so many slots the check would cost as much as the job, which other guards judge first.
    if (
        form.lines
        or (problem.steps > 200_000 and not form.pinned)
        or _embedded_lines(form, problem.steps, problem.device)
    ):
        return None
    return (
        f"takes at most {_LONGEST_MATRIX:,} steps of this channel: it has a start or unequal I and Q, or its "
        "autocorrelation lasts too long or is not positive semi-definite"
    )


def colouring(problem: Problem, dtype: torch.dtype) -> Colouring:
    form, steps, device = problem.channel.gaussian_form(), problem.steps, problem.device
    if steps > SHORT and (lines := form.lines(steps) if form.lines else _embedded_lines(form, steps, device)):
        return LineColouring(lines, steps, device, dtype)
    if reason := obstacle(problem):
        raise ValueError(f"Drawing whole windows {reason}. Lower steps.")
    return MatrixColouring(form, steps, device, dtype)
