"""The result of `fade_ccdf`, and the parts that it is made of."""

from dataclasses import dataclass, field

from torch import Tensor

from torchfade import plots
from torchfade.methods.estimate import Z_95, Estimate
from torchfade.methods.tally import Tally
from torchfade.plots import STATISTIC_NAMES, ccdf_table
from torchfade.results import Result

__all__ = ["Z_95", "Estimate", "FadeCCDF", "Tally"]


@dataclass(frozen=True, repr=False)
class FadeCCDF(Result):
    """P(fade duration > w) for each duration w. The tensors have the shape [durations], in the order asked.

    Attributes:
        durations: in the unit of the window.
        probability: float64. It carries the gradient when the quadrature computed it.
        std_error: the sampling error, or a deterministic method's estimate of its own error. 0 only where certain.
        lower, upper: the 95% interval.
        paths: the paths behind each value; 0 where nothing was sampled.
        method, dynamics, statistic: what was run. `method` is never "auto".
        notes: lines that say what the value is of.
        warnings: lines that say which values need care.
        partial: whether the job was stopped, or is one shard of several. A duration not yet begun is NaN.
        tallies: the sums behind a sampled result, from which a `Batch` can go on.
    """

    durations: Tensor
    probability: Tensor
    std_error: Tensor
    lower: Tensor
    upper: Tensor
    paths: Tensor
    method: str
    dynamics: str
    statistic: str
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    partial: bool = False
    tallies: tuple[Tally, ...] = field(default=(), repr=False)

    drawn_by = staticmethod(plots.plot_ccdf)

    def columns(self) -> dict[str, list]:
        return ccdf_table(self)

    def headline(self) -> str:
        return f"P({STATISTIC_NAMES[self.statistic]} > duration), by method={self.method}{', partial' * self.partial}"

    @property
    def rel_error(self) -> Tensor:
        """The half-width of the 95% interval over the probability: infinite for a bound, 0 where certain."""
        return ((self.upper - self.lower) / (2 * self.probability.detach())).where(self.std_error > 0, 0.0)
