"""One slot of an OU channel as a linear map on nodes. Every recursion of the quadrature is written on this."""

import abc

from torch import Tensor


class Nodes(abc.ABC):
    """A smooth function of the gain is held by its values at `size` nodes, of which those in `disk` are faded.

    One slot back, a value is the mean of its clear-slot successor over all gains, plus the mean over the fade of what
    a faded slot adds to that. Both terms are positive, so a far tail keeps its digits.

    Attributes:
        kernel: from faded nodes to faded nodes, [faded, faded].
        matrix: from all nodes to all nodes, where the faded ones are part of the same rule.
        stationary, opening: the masses [size] over all gains and [faded] over the fade: of the stationary law, and of
            the first slot that is random.
    """

    size: int
    disk: slice
    kernel: Tensor
    matrix: Tensor | None = None
    stationary: tuple[Tensor, Tensor]
    opening: tuple[Tensor, Tensor]

    @abc.abstractmethod
    def smooth(self, values: Tensor) -> Tensor:
        """Return the mean of `values` [functions, size] one slot later, [functions, size]."""

    @abc.abstractmethod
    def lift(self, gains: Tensor) -> Tensor:
        """Return the mean of `gains` [functions, faded] over the next slot's fade, [functions, size]."""

    def first(self, values: Tensor, gains: Tensor) -> Tensor:
        """Return the mean [functions] in the first slot that is random."""
        return values @ self.opening[0] + gains @ self.opening[1]

    def leak(self) -> Tensor:
        """Return the probability [size] that the rule loses in a slot. Over a long window it has to be put back."""
        return 1 - self.smooth(self.kernel.new_ones(1, self.size))[0]
