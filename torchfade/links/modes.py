"""Independent modes over the places of an array or a band."""

from typing import NamedTuple

import numpy as np


class Modes(NamedTuple):
    """Orthogonal `shapes` [places, modes], the scatter's `powers` in them, and a `line_of_sight` of 1 all over.

    `shapes` is None if each place is a mode.
    """

    shapes: np.ndarray | None
    powers: np.ndarray
    line_of_sight: np.ndarray

    @classmethod
    def independent(cls, places: int) -> "Modes":
        return cls(None, np.ones(places), np.ones(places))


def with_sight(shapes: np.ndarray, powers: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Turn each mode so that the line of sight is real in it, and add a mode for any of it that they miss."""
    ones = np.ones(len(shapes))
    missed = ones - shapes @ (shapes.conj().T @ ones)
    if np.linalg.norm(missed) > 1e-7:
        shapes, powers = np.column_stack([shapes, missed / np.linalg.norm(missed)]), np.append(powers, 0.0)
    line_of_sight = shapes.conj().T @ ones
    # A mode with no line of sight takes its phase from its first place, so that a seed means the same anywhere.
    seen = abs(line_of_sight) > 1e-12
    reference = np.where(
        seen, line_of_sight, shapes[(abs(shapes) > 1e-6).argmax(0), np.arange(len(line_of_sight))].conj()
    )
    return shapes * reference / abs(reference), powers, np.where(seen, abs(line_of_sight), 0.0)
