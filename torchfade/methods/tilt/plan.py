"""How a run is drawn: at once, in stages along its slots, on a ladder of thresholds, or by patterns of fades."""

import math

import torch

from torchfade.methods.options import Effort
from torchfade.methods.sampling.sampler import unit_size
from torchfade.methods.tilt.direct import Direct
from torchfade.methods.tilt.geometry import Run
from torchfade.methods.tilt.patterns import MOST_SLOTS, Patterns
from torchfade.methods.tilt.proposal import Proposal
from torchfade.methods.tilt.staged import Staged, leading_rows
from torchfade.methods.tilt.tempered import Tempered
from torchfade.methods.tilt.tuning import Tuner
from torchfade.simulation.random import Purpose
from torchfade.support.tracking import watched

Drawer = Direct | Patterns | Staged | Tempered

_PILOT_PATHS, _PILOT_VALUES = (48, 400), 1e6  # A pilot takes fewer paths where each holds many numbers.
_HEAVY = 75  # Leading slots times steepness. Past it, the weights of a draw at once have a variance of 50 and more.
_GENTLE = 15  # The steepness up to which shadowing, not the run, makes a failure rare.
# Tail indices of the weights. Under the first their variance is finite. Up to the second they are taken for lognormal,
# unless the receiver can fail in a strong channel.
_LIGHT_TAIL, _TAME_TAIL = 0.45, 1.0
_BEARABLE = 40  # The relative variance of a draw at once past which its error bar is slow to settle.
_STAGE_DEPTH = 4.0  # The rarity of one slot, as -log P, that a group of paths finds with no help from the tilt.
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


def saddle_point(run: Run, level: float, log_probability: float, device: torch.device) -> tuple[float, float]:
    """Return about the level at which the run has this probability, and the steepness there."""
    tuner, ratio, tail = Tuner(run), 1.0, 0.0
    for last in (False, False, True)[2 * run.form.sums :]:
        low, high = -math.inf, math.inf
        for _ in watched(range(_NEWTON_STEPS)):
            proposal = Proposal.towards(tuner, level, ratio)
            depth, place = max(1e-9, -proposal.log_probability), math.log(level)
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
    if not run.form.reception.tame and tail > _LIGHT_TAIL and not _stages_pay(proposal):
        *_, upper, lower = Tempered(Direct(proposal, device), 1e-20, 1, _pilot_paths(run), log_probability).stages * 2
        if lower.log_mass < min(upper.log_mass, log_probability):
            steepness = (upper.log_mass - lower.log_mass) / math.log(upper.rung / lower.rung)
            return lower.rung * math.exp((log_probability - lower.log_mass) / steepness), steepness
    return level, proposal.steepness


def _leading(proposal: Proposal) -> int:
    """Return how many of the run's slots fade on their own."""
    instants = proposal.tuner.run.instants
    return len({row // instants for row in leading_rows(proposal.tilt(), instants)})


def _stages_pay(proposal: Proposal) -> bool:
    """Say whether heavy weights are better cured along the slots than by tempering."""
    leading, tame = _leading(proposal), proposal.tuner.run.form.reception.tame
    shallow = -proposal.settled.log_probability < _STAGE_DEPTH * leading
    # Under shadowing a short run's heavy weights come from the level, which stages along the slots do not cure.
    return leading >= 12 or (leading >= (3 if proposal.shadows is None else 6) and tame) or (leading >= 5 and shallow)


def plan(run: Run, level: float, effort: Effort, device: torch.device) -> Drawer:
    """The choice depends on the run and the threshold alone, so all shards and seeds make the same one."""
    proposal, form = aim(Tuner(run), level, device), run.form
    group, leading = unit_size(effort, usual=250, largest=1000), _leading(proposal)
    gentle = form.shadowing and proposal.settled.steepness < _GENTLE
    long = leading >= 12 or (leading >= 5 and leading * proposal.steepness > _HEAVY and form.sums)
    if proposal.strays and run.slots <= MOST_SLOTS:
        return Patterns(proposal, device)
    if long and not gentle:
        return Staged(proposal, level, group, device)
    direct = Direct(proposal, device)
    if form.sums and run.scales and not form.shadowing:
        return direct
    tail = _pilot(direct, level)[1]
    if tail > (_TAME_TAIL if form.reception.tame else _LIGHT_TAIL):
        if _stages_pay(proposal) and tail > _TAME_TAIL:
            return Staged(proposal, level, group, device)
        tempered = Tempered(direct, level, group, _pilot_paths(run))
        # A pilot sees only part of a heavy tail.
        if not tempered.spread < min(_BEARABLE, tempered.cost / 3):
            return tempered
        direct = tempered.direct
    direct = Direct(direct.proposal, device, opened=True) if gentle and leading >= 4 else direct
    direct.least_paths = 5000 if tail < 1.5 * _LIGHT_TAIL else 20_000
    return direct
