"""What draws the paths of a run."""

import abc

from torchfade.methods.tilt.draws import Points
from torchfade.simulation.random import Purpose
from torchfade.simulation.runs import Run


class Proposal(abc.ABC):
    """Draws weighted paths of a `run`, in independent units of `unit` paths.

    Attributes:
        layout, several_causes: as for a `Sampler`.
        least_paths: for an error bar to go by. The heavier the weights, the more.
        log_probability, steepness: rough values of log P and of d log P / d log level.
        evaluations: about how often a path's score is worked out.
        serves_higher_levels: whether its paths may be weighed at a higher level too.
        reached: False if the event lies deeper than it goes.
    """

    run: Run
    unit: int
    layout: str
    least_paths: int
    log_probability: float
    steepness: float
    evaluations = 1.0
    serves_higher_levels, reached, several_causes = False, True, False

    @abc.abstractmethod
    def draw(self, seed: int, purpose: Purpose, first: int, paths: int) -> Points: ...
