"""What a method that draws paths has to supply."""

import abc
import math
from collections.abc import Sequence
from typing import Any

from torchfade.methods.estimate import Estimate
from torchfade.methods.options import Effort
from torchfade.methods.tally import Tally
from torchfade.problem import Problem
from torchfade.simulation.dynamics import euler_obstacle
from torchfade.support import checks

FEWEST_UNITS = 10  # For an error bar.


class Sampler(abc.ABC):
    """Estimates the probabilities of `limits` from independent units of `unit` paths, numbered from 0.

    The same paths may serve other thresholds too, whose powers lie `offsets` from the problem's, in the log. `run`
    then returns a further set of `tallies` for each.
    """

    limits: Sequence[Any]
    unit: int
    layout: str  # How a seed becomes paths and units. A change in that needs a new name.
    tallies = 1  # How many it keeps for one threshold.
    offsets: Sequence[float] = ()
    least_units: int  # Fewer give no error bar that a run may stop on.
    usual_paths = math.inf  # The most that it draws unless the user has asked for a number.
    patience = 16  # How many times the least it draws to mend an error bar that cannot be trusted.
    several_causes = False  # Whether its event comes about in ways that a sampler must be told of.
    path_work = 0.0  # About the numbers that are worked out for one path, if that is known.
    path_seconds: float  # Eagerly, on a small CPU.

    @abc.abstractmethod
    def round_units(self) -> int: ...

    @abc.abstractmethod
    def run(self, first: int, units: int) -> Sequence[Tally]: ...

    @abc.abstractmethod
    def estimates(self, tallies: Sequence[Tally]) -> list[Estimate]: ...

    def nearby(self, tallies: Sequence[Tally]) -> dict[float, list[Estimate]]:
        """Return the estimates at the other thresholds by their offsets, from all the tallies."""
        sets = (tallies[first : first + self.tallies] for first in range(self.tallies, len(tallies), self.tallies))
        pairs = zip(self.offsets, sets, strict=True)
        return {offset: self.estimates(each) for offset, each in pairs if each[0].units == tallies[0].units}

    def gives_up(self, estimates: Sequence[Estimate]) -> bool:
        """Say whether more paths would be wasted."""
        return False

    def slopes(self) -> list[float]:
        """Return about d log P / d log threshold² for each limit, or nothing if it is not known."""
        return []


def path_obstacle(problem: Problem) -> str | None:
    """Return why float32 paths cannot be stepped for the problem, or None if they can."""
    # Rounding would bias where paths land in so narrow a fade.
    if problem.threshold < 10**-4.5:
        return "cannot reach a threshold over 90 dB down, as its paths are float32"
    if problem.moves >= checks.MAX_STEPPED:
        return f"draws every slot, so steps times substeps must be at most {checks.MAX_STEPPED:,}"
    return (reason := euler_obstacle(problem)) and f"cannot step these paths, as {reason}"


def unit_size(effort: Effort, usual: int, largest: int) -> int:
    """Return how many paths are resampled together: many, while enough independent units remain for an error bar."""
    size = max(1, min(round(usual / effort.thrift**0.5), effort.paths // 50))
    if effort.rel_error is not None or effort.thrift > 1:
        return size
    size = max(size, min(largest, effort.paths // 1000))
    return next((each for each in range(size, size // 2, -1) if effort.paths % each == 0), size)
