"""Elementary functions of float32 tensors, for kernels.

Compiled for a CPU, torch calls a library for each of these, which costs more than all the rest of a step. There they
become short polynomials that fuse with the kernel and agree with torch's own to rounding.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from numpy.polynomial import Chebyshev, Polynomial
from torch import Tensor

_ROOT_HALF = 0x3F3504F3  # The bits of √½.


def _fitted(function: Callable[[np.ndarray], np.ndarray], degree: int, low: float, high: float) -> tuple[float, ...]:
    polynomial = Chebyshev.interpolate(function, degree, [low, high]).convert(kind=Polynomial)
    return tuple(map(float, polynomial.coef))


# The first three are polynomials in the square of their argument.
_HALF_SINE = _fitted(lambda square: np.sin(square**0.5 / 2) / square**0.5, 4, 0, math.pi**2)
_HALF_COSINE = _fitted(lambda square: np.cos(square**0.5 / 2), 4, 0, math.pi**2)
_LOG_RATIO = _fitted(lambda square: 2 * np.arctanh(square**0.5) / square**0.5, 2, 0, 0.0295)
_POWER_OF_TWO = _fitted(np.exp2, 5, 0, 1)


def _horner(coefficients: tuple[float, ...], x: Tensor) -> Tensor:
    value = coefficients[-1] * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        value = value * x + coefficient
    return value


def inline_log(x: Tensor) -> Tensor:
    bits = x.view(torch.int32)
    exponent = (bits - _ROOT_HALF) >> 23
    mantissa = (bits - (exponent << 23)).view(torch.float32)
    ratio = (mantissa - 1) / (mantissa + 1)
    return exponent.float() * math.log(2) + ratio * _horner(_LOG_RATIO, ratio * ratio)


def inline_exp(x: Tensor) -> Tensor:
    doublings = x * (1 / math.log(2))
    whole = doublings.floor()
    return _horner(_POWER_OF_TWO, doublings - whole) * ((whole.int() + 127) << 23).view(torch.float32)


def inline_cos_sin(angle: Tensor) -> tuple[Tensor, Tensor]:
    square = angle * angle
    sine, cosine = angle * _horner(_HALF_SINE, square), _horner(_HALF_COSINE, square)
    return (cosine - sine) * (cosine + sine), 2 * sine * cosine


def _inlined(x: Tensor) -> bool:
    return torch.compiler.is_compiling() and x.device.type == "cpu"


def log(x: Tensor) -> Tensor:
    """For x from 1e-37 to 1e38."""
    return inline_log(x) if _inlined(x) else x.log()


def exp(x: Tensor) -> Tensor:
    """For x from -87 to 88."""
    return inline_exp(x) if _inlined(x) else x.exp()


def cos_sin(angle: Tensor) -> tuple[Tensor, Tensor]:
    """For an angle from -π to π."""
    return inline_cos_sin(angle) if _inlined(angle) else (angle.cos(), angle.sin())


def _masks_are_floats(x: Tensor) -> bool:
    # Run eagerly on a CPU, torch vectorises neither `where` nor a comparison that gives booleans.
    return not torch.compiler.is_compiling() and x.device.type == "cpu" and x.is_floating_point()


def less(x: Tensor, y: Tensor | float) -> Tensor:
    """Return x < y as a mask for `select`, in the shape of x."""
    return torch.lt(x, y, out=torch.empty_like(x)) if _masks_are_floats(x) else x < y


def select(mask: Tensor, chosen: Tensor, other: Tensor) -> Tensor:
    """Like `torch.where`, for finite values and a mask from `less`."""
    return torch.lerp(other, chosen, mask) if mask.is_floating_point() else torch.where(mask, chosen, other)
