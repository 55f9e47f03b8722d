"""Means of the power over time: to slow a fast recording down, and to take shadowing out."""

from collections.abc import Iterable

import numpy as np


def averaged(chunks: Iterable[np.ndarray], samples: int, strict: bool) -> np.ndarray:
    """Return the mean of each whole run of `samples`: NaN if over half are missing, or with `strict` if any is."""
    means, total, present, held = [], 0.0, 0, 0
    for power in chunks:
        # A run may begin in one chunk and end in a later one.
        starts = np.arange(-held, len(power), samples).clip(min=0)
        finite = np.isfinite(power)
        sums, counts = (np.add.reduceat(part, starts, dtype=float) for part in (np.where(finite, power, 0), finite))
        sums[0], counts[0], held = sums[0] + total, counts[0] + present, (held + len(power)) % samples
        total, present = (sums[-1], counts[-1]) if held else (0.0, 0)
        whole = slice(-1 if held else None)
        means.append(np.where(counts >= (samples if strict else samples / 2), sums / counts.clip(min=1), np.nan)[whole])
    return np.concatenate(means)


def without_shadowing(power: np.ndarray, samples: int) -> np.ndarray:
    """Divide by the mean over a sliding window, and keep the overall level."""
    if not 10 <= samples <= len(power):
        raise ValueError(f"trace.shadow_window is {samples:,} samples, and must be from 10 to {len(power):,}.")
    from scipy.signal import oaconvolve  # Slow to import.

    present, level, window = np.isfinite(power), np.nanmean(power), np.ones(samples)
    sums, counts = (
        oaconvolve(part, window, "same") for part in (np.where(present, power / level, 0), present.astype(float))
    )
    return power * counts / sums.clip(min=1e-12)
