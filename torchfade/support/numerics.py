"""Small numerical tools that several layers share."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy
import torch
from numpy.polynomial.legendre import leggauss
from torch import Tensor

from torchfade.support import checks
from torchfade.support.devices import CPU

TINY = 1e-300  # The smallest probability that is reported as a value.


def ceil(x: float) -> int:
    """Round up, ignoring rounding noise, so that a change of units leaves every grid as it is."""
    return math.ceil(x * (1 - 1e-9))


def doubles(values: Any, device: torch.device) -> Tensor:
    return torch.as_tensor(values, dtype=torch.float64, device=device)


def scalar(key: str, value: Any, **bounds: float) -> Tensor:
    """Return a checked number as a 0-d float64 tensor. A tensor keeps its device and its gradient."""
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.reshape(())
    number = checks.real(key, value, **bounds)
    return value.double() if isinstance(value, Tensor) else doubles(number, CPU)


def finite(key: str, values: Any, device: torch.device) -> Tensor:
    """Return numbers of any shape as a float64 tensor."""
    if isinstance(values, str):
        values = checks.real(key, values)
    elif isinstance(values, list | tuple) and any(isinstance(each, str) for each in values):
        values = [checks.real(key, each) for each in values]
    elif hasattr(values, "to_numpy") or isinstance(values, np.ndarray):
        # torch takes neither a pandas index nor an array that runs backward.
        values = np.array(values)
    try:
        tensor = doubles(values, device)
    except (TypeError, ValueError, RuntimeError):
        raise ValueError(f"{key} must be a number or a list of numbers, not {values!r}.") from None
    if not tensor.isfinite().all():
        raise ValueError(f"{key} must be finite: remove the NaN or infinite values.")
    return tensor


def safe_sqrt(x: Tensor) -> Tensor:
    """Return √x with a gradient of 0, not infinity, at 0."""
    if not x.requires_grad:
        return x.sqrt()
    return torch.where(x > 0, torch.where(x > 0, x, 1.0).sqrt(), 0.0)


def add_at(target: Tensor, index: Tensor, values: Tensor) -> Tensor:
    """Add rows to `target` in place, in the same order in every run: each device has one operation that does."""
    if target.device.type == "cpu":
        return target.index_add_(0, index, values)
    return target.index_put_((index,), values, accumulate=True)


@functools.cache
def _legendre(order: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = leggauss(order)
    return (nodes + 1) / 2, weights / 2


def gauss_legendre(count: int, device: torch.device, panel: int = 48) -> tuple[Tensor, Tensor]:
    """Return at least `count` nodes and weights on [0, 1], in equal panels of at most `panel` nodes."""
    panels = math.ceil(count / panel)
    nodes, weights = _legendre(math.ceil(count / panels))
    nodes = (np.arange(panels)[:, None] + nodes).ravel()
    return doubles(nodes / panels, device), doubles(np.tile(weights, panels) / panels, device)


def graded(nodes: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Return a rule on [0, 1] drawn toward 0, so that it also integrates a fractional power there."""
    return nodes**3, 3 * nodes**2 * weights


def differentiable_in(parameter: Tensor, function: Callable[[float], Tensor]) -> Tensor:
    """Return the function of a 0-d tensor's number, with a gradient for that by a central difference."""
    number = parameter.item()
    if not (parameter.requires_grad and torch.is_grad_enabled()):
        return function(number)
    with torch.no_grad():
        slope = ((function(number + 1e-5) - function(number - 1e-5)) / 2e-5).nan_to_num(0.0, 0.0, 0.0)
    return function(number) + (parameter - number) * slope


def polyline(x: Tensor, places: Tensor, values: Tensor) -> Tensor:
    """Return the line through the points at x. It goes on along its first and its last segment."""
    right = torch.searchsorted(places, x.detach().contiguous()).clamp(1, len(places) - 1)
    return values[right - 1] + (x - places[right - 1]) * (values.diff() / places.diff())[right - 1]


def last_digit(values: np.ndarray) -> float:
    """Return the unit of the last decimal of numbers that were rounded to 2 to 12 of them, or else 0."""
    digits = next((each for each in range(13) if np.allclose(values, values.round(each), rtol=0, atol=1e-15)), 0)
    return 10.0**-digits if digits > 1 else 0.0


def student_95(degrees: int) -> float:
    """Return how many estimated deviations a 95% interval spans on each side, to the one decimal that matters."""
    return round(float(scipy.special.stdtrit(degrees, 0.975)), 1)
