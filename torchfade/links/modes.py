"""The independent modes of an array of antennas and of a band."""

import math
from typing import Any, NamedTuple

import numpy as np

from torchfade.links.profiles import Profile
from torchfade.support import checks
from torchfade.support.devices import CPU
from torchfade.support.numerics import finite

MAX_SUBBANDS = 1024


class Modes(NamedTuple):
    """Orthogonal `shapes` [places, modes], the scatter's `powers` in them, and the `sight` of a gain of 1 all over."""

    shapes: np.ndarray
    powers: np.ndarray
    sight: np.ndarray


def _with_sight(shapes: np.ndarray, powers: np.ndarray) -> Modes:
    """Turn each mode so that the line of sight is real in it, and add a mode for any of it that they miss."""
    ones = np.ones(len(shapes))
    missed = ones - shapes @ (shapes.conj().T @ ones)
    if np.linalg.norm(missed) > 1e-7:
        shapes, powers = np.column_stack([shapes, missed / np.linalg.norm(missed)]), np.append(powers, 0.0)
    sight = shapes.conj().T @ ones
    # A mode with no line of sight takes its phase from its first place, so that a seed means the same anywhere.
    seen = abs(sight) > 1e-12
    reference = np.where(seen, sight, shapes[(abs(shapes) > 1e-6).argmax(0), np.arange(len(sight))].conj())
    return Modes(shapes * reference / abs(reference), powers, np.where(seen, abs(sight), 0.0))


def _is_complex(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_is_complex, value))
    return isinstance(value, complex) or "complex" in str(getattr(value, "dtype", ""))


def correlation_matrix(correlation: Any, antennas: int) -> np.ndarray:
    """Return the antennas' correlation, from a matrix or from a number by the rule of 3GPP TS 38.101-4, B.2.3.1."""
    if _is_complex(correlation):
        raise ValueError("antenna_correlation must be real. Give its magnitude, or its real part.")
    matrix = finite("antenna_correlation", correlation, CPU).detach().numpy()
    if matrix.ndim == 0:
        places = np.arange(antennas) / max(1, antennas - 1)
        return checks.real("antenna_correlation", matrix, least=0, most=1) ** ((places[:, None] - places) ** 2)
    if matrix.shape != (antennas, antennas):
        raise ValueError(
            f"antenna_correlation has the shape {list(matrix.shape)}, and branches={antennas}. Give one number, or a "
            "matrix with a row and a column for each branch."
        )
    if abs(matrix - matrix.T).max() > 1e-6 or abs(matrix.diagonal() - 1).max() > 1e-6:
        raise ValueError("antenna_correlation is no correlation matrix. Make it symmetric, with 1 on its diagonal.")
    if (least := np.linalg.eigvalsh(matrix)[0]) < -1e-6:
        raise ValueError(
            f"antenna_correlation is no correlation matrix: it has the eigenvalue {least:.2g}, so no antennas have "
            "it. Check its entries, or give them more digits."
        )
    return matrix


def array_modes(matrix: np.ndarray) -> Modes:
    powers, shapes = np.linalg.eigh(matrix)
    kept = powers > 1e-14 * powers[-1]
    return _with_sight(shapes[:, kept][:, ::-1], powers[kept][::-1])


def subband_frequencies(bandwidth: float, subbands: int) -> np.ndarray:
    return bandwidth * ((np.arange(subbands) + 0.5) / subbands - 0.5)


def band_modes(profile: Profile, bandwidth: float, subbands: int) -> Modes:
    """Return the modes over the subbands, scaled so that the modes' summed power is the subbands' mean power."""
    turns = np.exp(-2j * math.pi * np.outer(subband_frequencies(bandwidth, subbands), profile.delays))
    shapes, values, _ = np.linalg.svd(turns * np.sqrt(profile.powers), full_matrices=False)
    kept = values > 1e-10 * values[0]
    shapes, powers, sight = _with_sight(shapes[:, kept], values[kept] ** 2)
    return Modes(shapes * math.sqrt(subbands), powers / subbands, sight / math.sqrt(subbands))
