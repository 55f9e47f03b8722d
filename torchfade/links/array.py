"""An array of antennas: the correlation of their gains, and its modes."""

import re
from typing import Any

import numpy as np

from torchfade.links.modes import Modes, with_sight
from torchfade.support import checks
from torchfade.support.numerics import last_digit

_COARSEST = 0.005  # The most that rounding is taken to have moved an entry.


def _numbers(key: str, value: Any) -> np.ndarray:
    def parsed(each: Any) -> Any:
        if isinstance(each, list | tuple):
            return [parsed(item) for item in each]
        if isinstance(each, bool):
            raise ValueError
        if isinstance(each, str):
            return complex(re.sub(r"i$", "j", each.replace(" ", "")))
        return each.tolist() if hasattr(each, "tolist") else each

    try:
        numbers = np.array(parsed(value), dtype=complex)
    except (TypeError, ValueError):
        raise ValueError(f"{key} must be a number, a row or a matrix of numbers, not {value!r}.") from None
    if not np.isfinite(numbers).all():
        raise ValueError(f"{key} must be finite: remove the NaN or infinite values.")
    return numbers if numbers.imag.any() else numbers.real


class Array:
    """`correlation[i, j]` is the mean of antenna i's scatter times the conjugate of antenna j's.

    It is given as a Hermitian matrix, as its first row, or as the number for the two outermost antennas, by the rule
    of 3GPP TS 38.101-4, B.2.3.1. `key` and `count_key` name the arguments in messages.
    """

    def __init__(self, antennas: int, correlation: Any, key: str, count_key: str) -> None:
        self.antennas, self.key, self.mended = antennas, key, 0.0
        given = _numbers(key, correlation)
        if given.ndim == 0:
            places = np.arange(antennas) / max(1, antennas - 1)
            size = checks.real(key, abs(given) if np.iscomplexobj(given) else given, least=0, most=1)
            given = size ** (places**2) * (np.exp(1j * np.angle(given) * places) if np.iscomplexobj(given) else 1)
        if given.shape not in ((antennas,), (antennas, antennas)):
            raise ValueError(
                f"{key} has the shape {list(given.shape)}, and {count_key}={antennas}. Give one number, or a matrix "
                "with a row and a column for each antenna."
            )
        ahead = np.arange(antennas) - np.arange(antennas)[:, None]
        matrix = np.where(ahead >= 0, given[abs(ahead)], given[abs(ahead)].conj()) if given.ndim == 1 else given
        rounding = min(_COARSEST, max(1e-6, last_digit(np.append(matrix.real, matrix.imag))))
        if abs(matrix - matrix.conj().T).max() > 2 * rounding or abs(matrix.diagonal() - 1).max() > rounding:
            raise ValueError(
                f"{key} is no correlation matrix. Make it symmetric, or Hermitian if complex, with 1 on its diagonal."
            )
        self.correlation = self._nearest((matrix + matrix.conj().T) / 2, rounding)
        self.modes = Modes.independent(antennas)
        if not self.independent:
            powers, shapes = np.linalg.eigh(self.correlation)
            kept = powers > 1e-14 * powers[-1]
            self.modes = Modes(*with_sight(shapes[:, kept][:, ::-1], powers[kept][::-1]))

    @property
    def aimed_modes(self) -> Modes:
        """The modes, with all of a line of sight in the first: an interferer does most harm from that direction."""
        if not self.independent or self.antennas == 1:
            return self.modes
        places = np.arange(self.antennas)
        shapes = np.exp(2j * np.pi * np.outer(places, places) / self.antennas) / self.antennas**0.5
        return Modes(*with_sight(shapes, self.modes.powers))

    def _nearest(self, matrix: np.ndarray, rounding: float) -> np.ndarray:
        """Return the matrix without the negative powers that rounding its entries has left."""
        powers, shapes = np.linalg.eigh(matrix)
        if powers[0] < -rounding * self.antennas / 2:
            raise ValueError(
                f"{self.key} is no correlation matrix: it has the eigenvalue {powers[0]:.2g}, so no antennas have "
                "it. Check its entries, or give them more digits."
            )
        if powers[0] > -1e-12:
            return matrix
        self.mended, matrix = -powers[0], (shapes * powers.clip(min=0)) @ shapes.conj().T
        scale = matrix.diagonal().real ** -0.5
        return matrix * np.outer(scale, scale)

    @property
    def independent(self) -> bool:
        return np.array_equal(self.correlation, np.eye(self.antennas))

    @property
    def diversity(self) -> float:
        """How many independent antennas would fade as little."""
        return self.modes.powers.sum() ** 2 / (self.modes.powers**2).sum()

    def doubts(self, level: float) -> list[str]:
        """Say if a mode that rounding hides would matter at this power of the threshold."""
        if self.mended < 0.05 * level:
            return []
        return [f"{self.key} is a correlation only up to rounding, which matters in so deep a fade. Give more digits."]
