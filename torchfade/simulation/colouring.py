"""Exactly Gaussian paths as a linear map of white noise: a matrix for a short window, spectral lines for a long one."""

import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from torchfade.channels.forms import Source
from torchfade.channels.spectra import Lines
from torchfade.problem import Problem
from torchfade.simulation.dynamics import State
from torchfade.support.devices import CPU
from torchfade.support.numerics import add_at, doubles
from torchfade.support.tracking import decomposable

SHORT = 1024
_LONGEST_MATRIX = 6000
_ROUNDED = 1e-4  # Of the largest eigenvalue: how far below 0 a table's rounding may take the least.
_FINEST = 64  # Into how many parts a slot is cut at most, for instants within it.
_HALF_KERNEL = 12  # Grid points on each side of a line: twelve digits.


class Colouring(Protocol):
    """Turns white (I, Q), each [branches, rank, paths], into scatter of variance 1, each [branches, steps, paths]."""

    rank: int
    layout: str

    def __call__(self, white: State) -> State: ...


def correlation_matrices(form: Source, steps: int, instants: Sequence[float] = (0.0,)) -> list[Tensor]:
    """Return the correlation of I and of Q between the instants of all slots, each [times, times], on the CPU."""
    device, slots = form.variance.device, torch.arange(steps, device=CPU)
    within = doubles(instants, device)
    lags = torch.arange(1 - steps, steps, device=device)[:, None, None] + (within[:, None] - within)
    values = form.correlation(lags.abs()).detach().cpu().unbind(3)
    matrices = [each[slots[:, None] - slots + steps - 1].transpose(1, 2).flatten(0, 1).flatten(1) for each in values]
    # A Markov gain, less what its start explains.
    return [matrix - matrix[:, :1] * matrix[0] for matrix in matrices] if form.pinned else matrices


def factor_of(correlation: Tensor) -> Tensor:
    """Return F [steps, rank] with F Fᵀ = `correlation`."""
    values, vectors = torch.linalg.eigh(decomposable(correlation))
    if values[0] < -_ROUNDED * values[-1]:
        raise ValueError(
            f"autocorrelation is not positive semi-definite over these slots (an eigenvalue is {values[0]:.3g}), "
            "so no channel has it. Derive it from a spectrum that is nowhere negative."
        )
    kept = values > 1e-14 * values[-1]
    # Strongest first and of a fixed sign, so that a seed means the same on any machine.
    vectors = vectors * torch.where(vectors[-1] < 0, -1, 1)
    return (vectors[:, kept] * values[kept].sqrt()).flip(1)


def matrix_factors(form: Source, steps: int, instants: Sequence[float]) -> Tensor:
    """Return F [2, times, rank] for I and Q, on the CPU, with F Fᵀ their correlation."""
    matrices = correlation_matrices(form, steps, instants)
    first = factor_of(matrices[0])
    factors = [first, first if torch.equal(*matrices) else factor_of(matrices[1])]
    rank = max(1, *(factor.shape[1] for factor in factors))
    return torch.stack([torch.nn.functional.pad(factor, (0, rank - factor.shape[1])) for factor in factors])


class MatrixColouring:
    layout = "windows from a matrix"

    def __init__(self, form: Source, steps: int, instants: Sequence[float], dtype: torch.dtype) -> None:
        self.factors = matrix_factors(form, steps, instants).to(form.variance.device, dtype)
        self.rank = self.factors.shape[2]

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


class _Picked:
    """Draws a finer grid, and keeps the `places` on it."""

    def __init__(self, fine: Colouring, places: Tensor) -> None:
        self.fine, self.places, self.rank, self.layout = fine, places, fine.rank, fine.layout

    def __call__(self, white: State) -> State:
        return tuple(part[:, self.places] for part in self.fine(white))


def _embedded_lines(form: Source, steps: int, parts: int) -> Lines | None:
    """Return the lines of a circulant matrix that contains the covariance, if one is positive semi-definite."""
    for reach in (steps - 1, 2 * steps, 8 * steps):
        lags = torch.arange(reach + 1, dtype=torch.float64, device=form.variance.device) / parts
        try:
            half, other = form.correlation(lags).detach().cpu().T.numpy()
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


def _grid(instants: Sequence[float]) -> tuple[int, np.ndarray] | None:
    """Return the parts of a slot on whose edges all instants lie, and their places from the earliest."""
    for parts in range(1, _FINEST + 1):
        places = (np.array(instants) - min(instants)) * parts
        if abs(places - places.round()).max() < 1e-6:
            return parts, places.round().astype(int)
    return None


def _from_lines(form: Source, steps: int, instants: Sequence[float], dtype: torch.dtype) -> Colouring | None:
    if (grid := _grid(instants)) is None:
        return None
    (parts, places), device = grid, form.variance.device
    points = (steps - 1) * parts + places.max() + 1
    if form.lines:
        frequencies, powers = form.lines(points / parts)
    elif lines := _embedded_lines(form, points, parts):
        frequencies, powers = lines[0] * parts, lines[1]
    else:
        return None
    fine = LineColouring((frequencies / parts, powers), points, device, dtype)
    picked = (parts * np.arange(steps)[:, None] + places).ravel()
    return fine if len(instants) == 1 else _Picked(fine, torch.as_tensor(picked, device=device))


_TOO_LONG = (
    f"takes at most {_LONGEST_MATRIX:,} steps of this channel: it has a start or unequal I and Q, its autocorrelation "
    "lasts too long or is not positive semi-definite, or its copies lie at odd shares of a slot"
)


def obstacle(problem: Problem) -> str | None:
    """Return why the whole window cannot be drawn at once, or None if it can."""
    for form in (link.gaussian_form() for link, _ in problem.channel.links() if not link.axis):
        if problem.steps * len(form.reception.instants) <= _LONGEST_MATRIX:
            continue
        grid = _grid(form.reception.instants)
        # Over so many slots the check would cost as much as the job, which other guards judge first.
        unchecked = form.lines or (problem.steps > 200_000 and not form.pinned)
        if not (grid and (unchecked or _embedded_lines(form, problem.steps * grid[0], grid[0]))):
            return _TOO_LONG
    return None


def colouring(form: Source, steps: int, instants: Sequence[float], dtype: torch.dtype) -> Colouring:
    times = steps * len(instants)
    if times > SHORT and (found := _from_lines(form, steps, instants, dtype)):
        return found
    if times > _LONGEST_MATRIX:
        raise ValueError(f"Drawing whole windows {_TOO_LONG}. Lower steps.")
    return MatrixColouring(form, steps, instants, dtype)
