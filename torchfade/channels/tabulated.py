"""An autocorrelation from a table of values at even lags.

How a channel moves between the lags decides its deep fades. Straight lines suit a rough channel, whose correlation
has a corner at 0, and a spline suits a smooth one. Each keeps a table positive semi-definite, and so does any blend.
The blend is the one with the corner that the first values point to.
"""

from typing import Any

import numpy as np
from torch import Tensor

from torchfade.support import checks
from torchfade.support.devices import CPU
from torchfade.support.numerics import finite, last_digit

_DEGREE = 7
_TOLERATED = 0.03  # Of the power that moves unseen between lags, and the threshold's together.


def _corner(falls: np.ndarray) -> float:
    """Return the slope at 0 of a line plus even powers through `falls`, the values of 1 - correlation from lag 1."""
    lags = np.arange(1.0, len(falls) + 1)
    return float(np.linalg.solve(lags[:, None] ** np.array([1, 2, 4, 6, 8])[: len(falls)], falls)[0])


class Tabulated:
    """Callable on a float64 tensor of lags in seconds."""

    def __init__(self, values: Any, lag_step: Any) -> None:
        from scipy.interpolate import make_interp_spline  # Slow to import.

        table = self.table = finite("autocorrelation", values, CPU).numpy()
        if table.ndim != 1 or len(table) < 2 or lag_step is None:
            raise ValueError(
                "autocorrelation must be a function of the lag, or a list of values with lag_step (s) set."
            )
        self.step, self.rounding = checks.real("lag_step", lag_step, above=0), last_digit(table[1:]) / 2
        # Only the first fall tells of the corner.
        ends = np.flatnonzero(table[1:6] <= 0)
        falls = table[0] - table[1 : max(3, ends[0] + 2) if len(ends) else 6]
        self.fall, corner = float(falls[0]), _corner(falls)
        self.unsure = abs(corner - _corner(falls[: max(1, len(falls) - 1)])) + 4 * self.rounding
        self.roughness = 1.0 if self.fall <= 0 else min(1.0, corner / self.fall * (corner > self.unsure))
        padded = np.pad(table, (0, 20 * (table[-1] == 0)))
        both_sides = np.concatenate([padded[:0:-1], padded])
        lags = np.arange(1 - len(padded), len(padded))
        self.spline = make_interp_spline(lags, both_sides, min(_DEGREE, len(lags) - 1))

    def __call__(self, lags: Tensor) -> np.ndarray:
        places, last = lags.numpy() / self.step, len(self.table) - 1
        if places.max() > last * (1 + 1e-9) and self.table[-1] != 0:
            raise ValueError(
                f"autocorrelation ends at a lag of {last * self.step:g} s, and {places.max() * self.step:g} s is "
                "needed. Extend the list, or end it with 0."
            )
        straight = np.interp(places, np.arange(last + 1), self.table)
        if self.roughness == 1:
            return straight
        smooth = self.spline(places.clip(max=self.spline.t[-1]))
        return self.roughness * straight + (1 - self.roughness) * smooth

    def doubts(self, slot: float, level: float) -> list[str]:
        """Say if slots of this many seconds, at this power of the threshold, hang on what the table does not tell."""
        share = slot / self.step
        if abs(share - round(share)) < 1e-6 * share:
            unknown, known = self.rounding, level + self.fall
        else:
            unknown, known = min(self.unsure, self.fall) / 2, level + self.fall * max(self.roughness / 2, share**2 / 4)
        if unknown <= _TOLERATED * known:
            return []
        return [
            f"The table of the autocorrelation does not settle how the channel moves in slots of {slot:g} s, so the "
            "result may be off. Give it with more digits and a lag_step of one slot, or as a function."
        ]
