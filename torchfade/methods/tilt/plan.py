"""How a run is drawn: at once, in stages along its slots, or with its weights tempered."""

import math

import torch

from torchfade.methods.options import Effort
from torchfade.methods.sampling.sampler import unit_size
from torchfade.methods.tilt.direct import Direct
from torchfade.methods.tilt.geometry import Run
from torchfade.methods.tilt.proposal import Proposal
from torchfade.methods.tilt.staged import Staged, leading_rows
from torchfade.methods.tilt.tempered import Tempered, next_power
from torchfade.methods.tilt.tuning import Tuner
from torchfade.simulation.random import Purpose
from torchfade.support.tracking import watched

Drawer = Direct | Staged | Tempered

_PILOT_PATHS, _PILOT_VALUES = (48, 400), 1e6  # A pilot takes fewer paths where each holds many numbers.
_HEAVY = 75  # Leading slots times steepness. Past it, the weights of a draw at once have a variance of 50 and more.
_GENTLE = 15  # The steepness up to which shadowing, not the run, makes a failure rare.
_NEWTON_STEPS, _LONGEST_STEP = 20, 5.0  # Of the guess, in the log of the level.


def _pilot_paths(run: Run) -> int:
    return max(_PILOT_PATHS[0], min(_PILOT_PATHS[1], int(_PILOT_VALUES / run.path_values)))


def _ratio(proposal: Proposal, level: float, device: torch.device) -> float:
    """Return how far the summed power of a failure lies above its received power, from a pilot."""
    direct = Direct(proposal, device)
    drawn = direct.draw(0, Purpose.PILOT, 0, _pilot_paths(direct.run))
    log_weights = drawn.log_down(level).nan_to_num(neginf=-1e300)
    shares = (next_power(log_weights, 0.0, share=0.1) * log_weights).softmax(0)
    highest = direct.run.powers(drawn.y, None)[1] if proposal.needs else drawn.highest
    return (shares @ (direct.run.summed(drawn.y) / highest).log()).exp().item()


def aim(tuner: Tuner, level: float, device: torch.device, ratio: float = 1.0, turns: int = 4) -> Proposal:
    """Return the proposal for a received power below `level`."""
    proposal = Proposal.towards(tuner, level, ratio)
    for _ in watched(range(0 if tuner.run.form.sums else turns)):
        before, proposal = proposal, Proposal.towards(tuner, level, _ratio(proposal, level, device))
        if abs(math.log(proposal.ratio / before.ratio)) < min(0.4, 2 / max(1.0, proposal.steepness) ** 0.5):
            break
    return proposal


def saddle_point(run: Run, level: float, log_probability: float, device: torch.device) -> tuple[float, float]:
    """Return about the level at which the run has this probability, and the steepness there."""
    tuner, ratio = Tuner(run), 1.0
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
            before, ratio = ratio, _ratio(proposal, level, device)
            level *= before / ratio
    return level, proposal.steepness


def plan(run: Run, level: float, effort: Effort, device: torch.device) -> Drawer:
    """The choice depends on the run and the threshold alone, so all shards and seeds make the same one."""
    proposal, form = aim(Tuner(run), level, device), run.form
    group = unit_size(effort, usual=250, largest=1000)
    leading = len({row // run.instants for row in leading_rows(proposal.tilt(), run.instants)})
    gentle = form.shadowing and proposal.settled.steepness < _GENTLE
    long = leading >= 12 or (leading >= 5 and leading * proposal.steepness > _HEAVY and form.sums)
    if long and not gentle and not proposal.strays:
        return Staged(proposal, level, group, device)
    direct = Direct(proposal, device)
    if form.sums and run.scales and not form.shadowing:
        return direct
    tempered = Tempered(direct, level, group, _pilot_paths(run))
    if len(tempered.stages) > 3 or proposal.strays:
        return Staged(proposal, level, group, device) if leading >= 4 and not proposal.strays else tempered
    direct = Direct(proposal, device, opened=True) if gentle and leading >= 4 else direct
    direct.least_paths = (Direct.least_paths, 5000, 20_000)[max(0, len(tempered.stages) - 1)]
    return direct
