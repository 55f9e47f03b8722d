"""What the forecast and the verdict know of a fitted model, whatever its family."""

import abc
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchfade.channels.base import Channel
from torchfade.channels.kinds import build
from torchfade.traces.fades.bootstrap import Blocks, Interval


@dataclass(frozen=True, kw_only=True)
class FittedModel(abc.ABC):
    """`motion` is "ou" or a Doppler spectrum. `rivals` are the fits that the recording does not rule out.

    `lags` (s) and `correlation` are the measured autocorrelation of the power, and `misfit` is the root mean square of
    the log variogram's residuals.
    """

    family: str
    motion: str
    lags: np.ndarray
    correlation: np.ndarray
    misfit: float
    criterion: str
    rivals: tuple["FittedModel", ...] = ()

    @property
    @abc.abstractmethod
    def points(self) -> np.ndarray:
        """The parameters on scales along which their errors are even: [1 + replicates, parameters], the fit first."""

    @abc.abstractmethod
    def arguments_at(self, point: np.ndarray) -> tuple[str, dict[str, Any]]:
        """Return the kind of channel, and the arguments of its constructor."""

    @abc.abstractmethod
    def intervals(self, blocks: Blocks) -> dict[str, Interval]: ...

    @property
    def directions(self) -> np.ndarray:
        """The side to which each parameter can be moved."""
        return np.ones(self.points.shape[1])

    def channel_at(self, point: np.ndarray) -> Channel:
        return build(*self.arguments_at(point))

    def others(self, blocks: Blocks) -> list[np.ndarray]:
        """Return points that stand for what the `intervals` of single arguments cannot say."""
        return []
