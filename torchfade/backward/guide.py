"""The backward equation for the slot-sampled count, tabulated to steer importance sampling.

The guide only steers. Its errors cost variance, never bias, so a coarse grid will do.
"""

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchfade.backward.chain import CountChain, chain_width
from torchfade.backward.crank_nicolson import jump_rates, propagators
from torchfade.backward.recursion import before_count, carry_back, final_values
from torchfade.backward.resolution import at_start, envelope_grid, spread_over, start_side, stationary_masses
from torchfade.channels.ou import OUChannel
from torchfade.channels.projection import tilt_towards
from torchfade.problem import Problem
from torchfade.simulation.kernel import GuideRow
from torchfade.simulation.walker import Guide
from torchfade.support.numerics import TINY, add_at
from torchfade.support.tracking import track

_HOPELESS = -1e4  # A log value that no weight makes up for, and that still subtracts from itself.
_SURE = 0.995
_TILTS = 7
_BATCH = 2**17


class GuideSolver:
    """Solves the backward equation of one problem on a coarse grid, for any limit."""

    def __init__(self, problem: Problem[OUChannel]) -> None:
        self.problem, channel = problem, problem.channel
        finest = min(problem.threshold.item() / 3, spread_over(channel, 1.0) / 4)
        self.grid = envelope_grid(problem, finest, growth=0.08)
        dynamics = "affine" if problem.dynamics == "affine" else "projected"
        self._rates = functools.partial(jump_rates, channel, dynamics, self.grid)
        self._transition = propagators(channel, self._rates, 1 / problem.substeps, 0.0, ageing=0.25)
        # The gradient alone does well where the fade is wider than a step and the plain step often ends in it.
        self._reluctance = min(50, 5 * (self.grid.threshold / spread_over(channel, 1 / problem.substeps)) ** 2)

    def rough_ccdf(self, limits: Sequence[int]) -> Tensor:
        """Return the projected SDE's probability [limits] of passing each limit, to within a small factor."""
        problem, grid = self.problem, self.grid
        transition = self._transition
        if problem.substeps > 1:
            transition = propagators(problem.channel, self._rates, 1.0, 0.0, ageing=0.25)
        chain = CountChain(limits, problem.kept, problem.device)
        values = carry_back(chain, problem.steps, grid.inside, transition, grid.cells)
        return at_start(values, problem.channel, grid, start_side(problem, grid))

    def table_bytes(self, limit: int) -> float:
        width = chain_width([limit], self.problem.kept, self.problem.steps) + 2
        return (self.problem.moves + 1) * (20 * width * self.grid.cells + 2000)

    def _aimed_share(self, transition: Tensor) -> Tensor:
        """Return the share [cells] of the steps into the fade that are aimed there."""
        return transition[:, self.grid.inside :].sum(1) ** self._reluctance

    def aiming_pays(self) -> bool:
        """Say whether paths need aiming: to stay in the fade, or to reach it from a start that may lie far out.

        If not, it costs a third of a step and gains nothing.
        """
        pinned = self.problem.channel.start is not None
        return pinned or self._aimed_share(self._transition(0))[self.grid.inside - 1].item() > 0.01

    def guide(self, limit: int, aimed: bool) -> Guide:
        """Return the guide to one limit. With `aimed`, some steps are aimed straight into the fade."""
        problem, grid, inside = self.problem, self.grid, self.grid.inside
        chain = CountChain([limit], problem.kept, problem.device)
        values = final_values(chain, grid.cells, problem.device)
        table = _Table(self, limit)
        table.add(slice(1, 1), values[:0], values[:0], values[:0])
        for move in track(range(problem.moves - 1, -1, -1), "guiding"):
            slot, transition = move // problem.substeps, self._transition(move)
            states = chain.undecided(slot + 1, problem.steps - 1 - slot)
            counted = (move + 1) % problem.substeps == 0
            later = before_count(values, chain, states, inside) if counted else values[states]
            faded = later[:, :inside] @ transition[:, :inside].T
            clear = later[:, inside:] @ transition[:, inside:].T
            value = faded + clear
            values[states] = value
            share = self._aimed_share(transition) if aimed and counted else 0.0
            table.add(states, value, share * faded, clear + (1 - share) * faded)
        first = before_count(values, chain, chain.entry, inside)[0]
        probability = at_start(first, problem.channel, grid, start_side(problem, grid)).item()
        return Guide(table.finish(), *self._start(first), math.log(max(probability, TINY)), aimed)

    def _start(self, value: Tensor) -> tuple[Tensor, Tensor]:
        """Return the chances of aiming a stationary start into the fade and of each tilt, and the tilts.

        One tilt will not do: a fade may begin at once or late, so the likely starts can lie far apart.
        """
        channel, inside = self.problem.channel, self.grid.inside
        if channel.start is not None:
            return value.new_ones(1), value.new_ones(0, 2)
        masses = stationary_masses(channel, self.grid)
        weights = masses * value + TINY * masses
        weights /= weights.sum()
        aimed = weights[:inside] * masses[inside:].sum() ** 2
        weights[:inside] -= aimed
        usual = channel.law().power_mean.sqrt()
        # Mean envelopes from the threshold up to the usual one, where the last tilt leaves the law as it is.
        shares = torch.linspace(1, 0, _TILTS, dtype=torch.float64, device=value.device)
        envelopes = usual - (usual - self.grid.threshold).clamp(min=0) * shares
        nearest = (self.grid.centres[:, None] - envelopes).abs().argmin(1)
        chances = torch.cat([aimed.sum()[None], add_at(envelopes.new_zeros(_TILTS), nearest, weights)]) + 0.01
        return (chances / chances.sum()).float(), tilt_towards(channel.law(), envelopes**2).clamp(max=1).float()


class _Table:
    """Turns values into the rows that the kernel reads, last move first, in batches to spare small operations."""

    def __init__(self, solver: GuideSolver, limit: int) -> None:
        self.grid, self.limit = solver.grid, limit
        self.power_gaps = (self.grid.centres**2).diff()
        powers = self.grid.edges[1:-1] ** 2
        self.bend_gaps = powers[2:] - powers[:-2]
        self.grid_numbers = [*self.grid.numbers.tolist(), self.grid.cells - 1]
        # Weights have a variance whatever the guide's error if a step keeps over 1/2 of its own, and a fourth moment
        # over 3/4. A line of sight needs the second, as the guide is blind to the phase.
        self.narrowest = 0.76 if solver.problem.channel.mean.any() else 0.6
        # A steeper slope would throw a step past the origin.
        self.steepest = -0.5 / spread_over(solver.problem.channel, 1 / solver.problem.substeps) ** 2
        self.rows: list[GuideRow] = []
        self.pending: list[tuple[slice, Tensor, Tensor, Tensor]] = []
        self.pending_size = 0

    def add(self, states: slice, value: Tensor, aimed: Tensor, other: Tensor) -> None:
        """Add one time: the value [states, cells], and its parts that aimed steps and the control account for."""
        self.pending.append((states, value, aimed, other))
        self.pending_size += value.numel()
        if self.pending_size > _BATCH:
            self._flush()

    def finish(self) -> list[GuideRow]:
        if self.pending:
            self._flush()
        return self.rows[::-1]

    def _flush(self) -> None:
        bands, *parts = zip(*self.pending, strict=True)
        value, aimed, other = (torch.cat(part).clamp(min=0) for part in parts)
        level = value.clamp(min=TINY).log()
        slope = (other.clamp(min=TINY).log().diff() / self.power_gaps).clamp(min=self.steepest)
        chance = (aimed / value.clamp(min=TINY)).clamp(max=_SURE)
        entries = torch.zeros(*value.shape, 5, dtype=torch.float32, device=value.device)
        entries[..., 0], entries[:, :-1, 1], entries[:, :-1, 2] = level, level.diff(), slope
        entries[:, -1, 2] = slope[:, -1]
        entries[:, 1:-2, 3] = (slope[:, 2:] - slope[:, :-2]) / self.bend_gaps
        # A float32 uniform cannot honour a chance that is much smaller.
        entries[..., 4] = torch.nn.functional.threshold(chance, 1e-5, 0.0)
        passed, hopeless = entries.new_zeros(2, 1, self.grid.cells, 5)
        hopeless[..., 0] = _HOPELESS
        for states, band in zip(bands, entries.split([s.stop - s.start for s in bands]), strict=True):
            # The kernel indexes by count, which rises as the need falls.
            counts = [self.limit + 1 - states.stop, self.limit + 2 - states.start, self.limit]
            table = torch.cat([hopeless, band.flip(0), passed]).flatten()
            self.rows.append(GuideRow(table, table.new_tensor([*self.grid_numbers, *counts, self.narrowest])))
        self.pending, self.pending_size = [], 0
