"""How a run is drawn: at once, in stages along its slots, under rising caps on its weights, or by patterns of fades."""

import copy
import functools
import math

import torch

from torchfade.methods.options import Effort, Plans
from torchfade.methods.sampling.sampler import unit_size
from torchfade.methods.tilt.capped import Capped
from torchfade.methods.tilt.descent import Descent
from torchfade.methods.tilt.direct import Direct
from torchfade.methods.tilt.geometry import Run
from torchfade.methods.tilt.nulled import Nulled
from torchfade.methods.tilt.patterns import MOST_SLOTS, Patterns
from torchfade.methods.tilt.proposal import Proposal
from torchfade.methods.tilt.staged import FittedStages, Staged, leading_rows
from torchfade.methods.tilt.tuning import Tuner
from torchfade.simulation.random import Purpose
from torchfade.support.tracking import watched

Drawer = Direct | Patterns | Staged | Capped

_PILOT_PATHS, _PILOT_VALUES = (48, 400), 1e6  # A pilot takes fewer paths where each holds many numbers.
_BRIDGE_PATHS = 96  # It only has to find the caps.
_HEAVY = 75  # Leading slots times steepness. Past it, the weights of a draw at once have a variance of 50 and more.
_LONG = 12  # Leading slots from which a run is drawn in stages, whatever its weights.
_GENTLE = 15  # The steepness up to which shadowing, not the run, makes a failure rare.
# Tail indices of the weights. Under the first their variance is finite. Up to the second they are taken for lognormal,
# unless the receiver can fail in a strong channel.
_LIGHT_TAIL, _TAME_TAIL = 0.45, 1.0
_BEARABLE = 40  # The relative variance of a draw at once past which its error bar is slow to settle.
# Products that a path of a short and of a longer run may spend on sparing what is nulled. With more, so many directions
# are nulled that none stands out.
_NULLING = 1e7, 1.5e6
_REACH = 5.0  # How far log P may move before a fitted tilt has about twice the variance.
_NEWTON_STEPS, _LONGEST_STEP = 20, 5.0  # Of the guess, in the log of the level.


def _pilot_paths(run: Run) -> int:
    return max(_PILOT_PATHS[0], min(_PILOT_PATHS[1], int(_PILOT_VALUES / run.path_values)))


def _pilot(direct: Direct, level: float) -> tuple[float, float]:
    """Return how far the summed power of a failure lies above its received power, and the tail index of the weights."""
    drawn = direct.draw(0, Purpose.PILOT, 0, _pilot_paths(direct.run))
    logs = drawn.log_down(level).nan_to_num(neginf=-1e300)
    # The highest power of the weights that a tenth of the paths bear.
    shares = (torch.logspace(-4, 0, 53, dtype=logs.dtype, device=logs.device)[:, None] * logs).softmax(1)
    bearable = int((shares.square().sum(1) < 10 / len(logs)).sum())
    live = int((logs > -1e299).sum())
    highest = logs.topk(max(8, live // 7 + 1)).values
    return direct.ratio(drawn, shares[max(0, bearable - 1)]), (
        highest[:-1].mean() - highest[-1]
    ).item() if live > 8 else math.inf


def aim(tuner: Tuner, level: float, device: torch.device, ratio: float = 1.0, turns: int = 4) -> Proposal:
    """Return the proposal for a received power below `level`."""
    proposal = Proposal.towards(tuner, level, ratio)
    for _ in watched(range(0 if tuner.run.form.sums else turns)):
        before, proposal = proposal, Proposal.towards(tuner, level, _pilot(Direct(proposal, device), level)[0])
        if abs(math.log(proposal.ratio / before.ratio)) < min(0.4, 2 / max(1.0, proposal.steepness) ** 0.5):
            break
    return proposal


def _shelf(plans: Plans | None, run: Run) -> list["_Fitted"]:
    return [] if plans is None else plans.setdefault((run.slots, run.others, run.form.shadowing), [])


def saddle_point(
    run: Run, level: float, log_probability: float, begins: bool, device: torch.device, plans: Plans | None
) -> tuple[float, float]:
    """Return about the level at which the run (if `begins`, its onset) has this probability, and the steepness."""
    tuner, ratio, tail = Tuner(run), 1.0, math.inf
    for last in (False, False, True)[2 * (run.form.sums or bool(run.form.others)) :]:
        low, high = -math.inf, math.inf
        for _ in watched(range(_NEWTON_STEPS)):
            proposal = Proposal.towards(tuner, level, ratio)
            onsets = _log_onsets(proposal) if begins else 0.0
            depth, place = max(1e-9, -proposal.log_probability - onsets), math.log(level)
            if abs(depth + log_probability) < 0.3 or high - low < 1e-4 or not -50 < place < 12:
                break
            low, high = (place, high) if depth > -log_probability else (low, place)
            # The root of the depth is about straight, in the tail and near the mean.
            step = 2 * (depth - math.sqrt(-depth * log_probability)) / max(proposal.steepness, 1e-9)
            step = max(-_LONGEST_STEP, min(_LONGEST_STEP, step if depth > 0.01 else -0.5))
            level = math.exp(place + step if low < place + step < high else (low + high) / 2)
        if not last:
            before, (ratio, tail) = ratio, _pilot(Direct(proposal, device), level)
            level *= before / ratio
    tuned = not run.form.others and (tail < _LIGHT_TAIL or _leading(proposal) >= _LONG)
    if proposal.tame or proposal.strays or tuned:
        return level, proposal.steepness
    descent = Descent(proposal, 1e-30, _pilot_paths(run), device, log_probability)
    _shelf(plans, run).append(fitted := _Fitted(descent))
    steepness, miss = descent.proposal.steepness, max(-4.0, min(4.0, log_probability - fitted.log_probability(begins)))
    return descent.level * math.exp(miss / max(1.0, steepness)), steepness


def _leading(proposal: Proposal) -> int:
    """Return how many of the run's slots fade on their own."""
    instants = proposal.tuner.run.instants
    return len({row // instants for row in leading_rows(proposal.tilt(), instants)})


def _log_onsets(proposal: Proposal) -> float:
    """Return about the log of the share of runs that follow a clear slot, as if the leading slots faded alone."""
    return math.log(-math.expm1(min(proposal.settled.log_probability, -0.4) / max(1, _leading(proposal))))


class _Fitted:
    """What a descent has found. It serves the levels near its own."""

    def __init__(self, descent: Descent) -> None:
        self.descent, self.proposal, self.level = descent, descent.proposal, descent.level
        leading = _leading(self.proposal)
        nulled = Nulled.of(descent, _NULLING[leading > 3])
        self.direct = nulled or Direct(self.proposal, descent.device)
        self.staged = not (nulled or self.proposal.shadows) and leading >= 5
        # The log weights of the descent's failures. They are a second look at how heavy the weights grow.
        self.logs = descent.drawn.log_down(self.level).where((descent.shares > 1e-4) & (nulled is None), -math.inf)

    def serves(self, level: float) -> bool:
        return abs(math.log(level / self.level)) * self.proposal.steepness < _REACH

    @functools.cached_property
    def capped(self) -> Capped:
        paths = min(_BRIDGE_PATHS, _pilot_paths(self.direct.run) // 2)
        return Capped(self.direct, self.level, self.logs.max().item(), paths)

    def log_probability(self, begins: bool) -> float:
        """Return about that of the run at this level, or if `begins` that of its onset."""
        descent, stages = self.descent, [] if self.staged else self.capped.stages
        down, onset = descent.drawn.log_weights(self.level)
        share = ((onset - down).exp().nan_to_num() @ descent.shares).item() if begins else 1.0
        # The caps tell it better than the descent, which fits its tilt to its own paths.
        return (stages[-1].log_mass if stages else self.proposal.log_probability) + math.log(max(share, 0.05))

    @property
    def spread(self) -> float:
        """About the relative variance of a draw at once: the mean weight of a failure over the probability."""
        descent, capped = self.descent, self.capped
        pairs = ((self.logs, descent.shares), (capped.logs, capped.shares))
        mean = max((logs + shares.log()).nan_to_num(-math.inf).logsumexp(0).item() for logs, shares in pairs)
        return math.exp(min(50.0, mean - capped.stages[-1].log_mass)) if capped.stages else math.inf

    def drawer(self, level: float, effort: Effort) -> Drawer:
        direct = self.direct
        if self.staged:
            return FittedStages(self.proposal, level, unit_size(effort, usual=1000, largest=1000), direct.device)
        if self.spread < _BEARABLE:
            direct.least_paths = max(5000, round(500 * self.spread))
            return direct
        capped = copy.copy(self.capped)
        capped.level, capped.unit = level, unit_size(effort, usual=3 * len(capped.stages) + 16, largest=250)
        return capped


def _stages_pay(proposal: Proposal, leading: int) -> bool:
    """Say whether heavy weights are better cured along the slots than by a fitted tilt."""
    # Under shadowing a short run's heavy weights come from the level, which stages along the slots do not cure.
    return leading >= _LONG or (leading >= (3 if proposal.shadows is None else 6) and proposal.tame)


def _tuned(proposal: Proposal, level: float, group: int, device: torch.device) -> Drawer | None:
    """Return a drawer that tilts the signal's summed power, if that tells enough of a failure."""
    run, leading = proposal.tuner.run, _leading(proposal)
    form, tame = run.form, proposal.tame
    gentle = form.shadowing and proposal.settled.steepness < _GENTLE
    long = leading >= _LONG or (leading >= 5 and leading * proposal.steepness > _HEAVY and form.sums)
    if long and not gentle:
        return Staged(proposal, level, group, device)
    direct = Direct(proposal, device)
    if form.sums and run.scales and not form.shadowing:
        return direct
    tail = _pilot(direct, level)[1]
    if tail > (_TAME_TAIL if tame else _LIGHT_TAIL):
        return Staged(proposal, level, group, device) if _stages_pay(proposal, leading) else None
    direct = Direct(direct.proposal, device, opened=True) if gentle and leading >= 4 else direct
    direct.least_paths = 5000 if tail < 1.5 * _LIGHT_TAIL else 20_000
    return direct


def plan(run: Run, level: float, effort: Effort, device: torch.device, plans: Plans | None = None) -> Drawer:
    """The choice depends on the run and the thresholds alone, so all shards and seeds make the same one."""
    group, shelf = unit_size(effort, usual=250, largest=1000), _shelf(plans, run)
    for known in shelf:
        if known.serves(level):
            return known.drawer(level, effort)
    proposal = aim(Tuner(run), level, device, turns=0 if run.form.others else 4)
    if proposal.strays and run.slots <= MOST_SLOTS:
        return Patterns(proposal, device)
    if drawer := not run.form.others and _tuned(proposal, level, group, device):
        return drawer
    shelf.append(_Fitted(Descent(proposal, level, _pilot_paths(run), device, -math.inf)))
    return shelf[-1].drawer(level, effort)
