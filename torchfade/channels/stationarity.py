"""Whether a mean gain leaves the power's law the same at all times."""

from collections.abc import Callable

import torch
from torch import Tensor

LONG_RUN = 10**7  # Slots that stand for all time.
_DENSE = 2**14
_TOLERANCE = 1e-5  # Of the gain's root mean square. It lets float32 rounding pass.


def mean_drifts(
    mean: Callable[[Tensor], Tensor], correlation: Callable[[Tensor], Tensor], variance: Tensor, slots: int
) -> bool:
    """Return whether the mean does more, over these slots, than turn evenly amid scatter whose I and Q are alike."""
    shares = torch.linspace(0, 1, _DENSE, dtype=torch.float64, device=variance.device)
    last = max(1, slots - 1)
    times = torch.cat([shares * min(last, _DENSE - 1), shares * last, last**shares]).floor().clamp(max=last - 1)
    try:
        now, then = (torch.complex(*mean(each).detach().double().unbind(-1)) for each in (times, times + 1))
    except IndexError:
        # A table that ends says nothing of the time beyond.
        return True
    size = (now[0].abs() ** 2 + variance.sum()).sqrt()

    def same(first: Tensor, second: Tensor) -> bool:
        return bool(((first - second).abs() <= _TOLERANCE * size).all())

    if same(now, now[0]) and same(then, now[0]):
        return False
    turn = (1j * (then[0] * now[0].conj()).angle()).exp()
    covariance = correlation(times[times < 256].unique()) * variance / size
    return not (same(now.abs(), now[0].abs()) and same(then, now * turn) and same(*covariance.unbind(-1)))
