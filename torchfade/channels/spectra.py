"""Doppler spectra: each as an autocorrelation, and as spectral lines that match it over a span of lags."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy
from torch import Tensor

from torchfade.support.devices import CPU
from torchfade.support.numerics import gauss_legendre

Lines = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Spectrum:
    """A symmetric spectrum, with frequencies in units of the Doppler frequency and lags as the phase 2π f τ.

    `lines(span)` returns frequencies and powers whose autocorrelation is this one to rounding, for phases up to `span`.
    `frequency` turns a uniform number into a frequency with this density.
    """

    autocorrelation: Callable[[np.ndarray], np.ndarray]
    lines: Callable[[float], Lines]
    mean_square: float
    frequency: Callable[[Tensor], Tensor]


def _clarke_autocorrelation(phase: np.ndarray) -> np.ndarray:
    return scipy.special.j0(phase)


def _clarke_lines(span: float) -> Lines:
    # The error of n Chebyshev nodes is J_2n(span), which vanishes a little beyond 2n = span.
    count = math.ceil(span / 2 + 6 * span ** (1 / 3)) + 8
    return np.cos(math.pi * (np.arange(count) + 0.5) / count), np.full(count, 1 / count)


def _flat_lines(span: float) -> Lines:
    nodes, weights = gauss_legendre(48 * math.ceil(span / 50 + 0.01), CPU)
    return 2 * nodes.numpy() - 1, weights.numpy()


def _gaussian_lines(span: float) -> Lines:
    # Even lines repeat the autocorrelation, so the period leaves room for it to die out.
    gap = 2 * math.pi / (span + 12)
    frequencies = gap * np.arange(-math.ceil(6 / gap), math.ceil(6 / gap) + 1)
    powers = np.exp(-(frequencies**2))
    return frequencies, powers / powers.sum()


SPECTRA = {
    "clarke": Spectrum(_clarke_autocorrelation, _clarke_lines, 1 / 2, lambda uniform: (2 * math.pi * uniform).cos()),
    "flat": Spectrum(lambda phase: np.sinc(phase / math.pi), _flat_lines, 1 / 3, lambda uniform: 2 * uniform - 1),
    # As wide as Clarke's, in the mean square.
    "gaussian": Spectrum(
        lambda phase: np.exp(-(phase**2) / 4), _gaussian_lines, 1 / 2, lambda uniform: (2 * uniform - 1).erfinv()
    ),
}
