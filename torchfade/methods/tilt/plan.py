"""How a run is drawn: by a tilt where its weights are light, in stages if it is long, and else by guided SMC."""

import functools
import math

import torch

from torchfade.methods.options import Options, Plans
from torchfade.methods.sampling.sampler import unit_size
from torchfade.methods.tilt.direct import Direct
from torchfade.methods.tilt.fitted import fitted_tilt
from torchfade.methods.tilt.guided import Guided, level_for
from torchfade.methods.tilt.proposal import Proposal
from torchfade.methods.tilt.staged import Staged, leading_rows
from torchfade.methods.tilt.tuning import Tilt, Tuner
from torchfade.simulation.random import Purpose
from torchfade.simulation.runs import Run
from torchfade.support.tracking import watched

Drawer = Direct | Staged | Guided

_PILOT_PATHS, _PILOT_VALUES = (48, 400), 1e6  # A pilot takes fewer paths where each holds many numbers.
_HEAVY = 75  # Leading slots times steepness. Past it, the weights of a draw at once have a variance of 50 and more.
_LONG = 12  # Leading slots from which a run is drawn in stages, whatever its weights.
_GENTLE = 15  # The steepness up to which shadowing, not the run, makes a failure rare.
# Tail indices of the weights. Under the first their variance is finite. Up to the second they are taken for lognormal,
# unless the receiver can fail in a strong channel.
_LIGHT_TAIL, _TAME_TAIL = 0.45, 1.0
_BEARABLE = 40  # The relative variance of a draw at once past which its error bar is slow to settle.
_REACH = 4.0  # How far log P may move before a pilot's findings are of little use.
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


def _shelf(plans: Plans | None, run: Run) -> list["_Piloted"]:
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
    if _tunable(proposal) and (proposal.tame or tail < _LIGHT_TAIL or _leading(proposal) >= _LONG):
        return level, proposal.steepness
    level = level_for(run.to(device), 1e-9 * level, log_probability)
    for _ in range(4):
        _shelf(plans, run).append(piloted := _Piloted(Proposal.towards(tuner, level, ratio), level, device))
        steepness, miss = piloted.guided.steepness, log_probability - piloted.guided.log_probability
        level *= math.exp(max(-_LONGEST_STEP, min(_LONGEST_STEP, miss / max(0.5, steepness))))
        if piloted.serves(level):
            break
    return level, steepness


def _tunable(proposal: Proposal) -> bool:
    """Say whether all that fails a run lies in the signal's own gains, by one cause."""
    form = proposal.tuner.run.form
    return not (form.others or proposal.strays or len(form.log_chances) > 1)


def _leading(proposal: Proposal) -> int:
    """Return how many of the run's slots fade on their own."""
    instants = proposal.tuner.run.instants
    return len({row // instants for row in leading_rows(proposal.tilt(), instants)})


def _log_onsets(proposal: Proposal) -> float:
    """Return about the log of the share of runs that follow a clear slot, as if the leading slots faded alone."""
    return math.log(-math.expm1(min(proposal.settled.log_probability, -0.4) / max(1, _leading(proposal))))


class _Piloted:
    """What a pilot of guided SMC has found. It serves the levels near its own."""

    def __init__(self, proposal: Proposal, level: float, device: torch.device) -> None:
        tuner, shaping = proposal.tuner, proposal.raised
        # Where the signal alone would fail too easily, its tilt has no shape in time.
        while tuner.at(shaping).steepness < 2 and shaping > 1e-12 * proposal.raised:
            shaping *= 0.8
        self.proposal, self.unit = proposal, Tilt.of(tuner, tuner.at(shaping).theta)
        self.guided = Guided(self.unit.run.to(device), level)

    def serves(self, level: float) -> bool:
        return abs(math.log(level / self.guided.level)) * max(2.0, self.guided.steepness) < _REACH

    @functools.cached_property
    def direct(self) -> Direct | None:
        """A tilt whose weights are light, if one fits."""
        schedule = self.guided.schedule
        if schedule.several_causes or not schedule.reached:
            return None
        direct, variance = fitted_tilt(self.proposal, self.unit, self.guided)
        direct.least_paths = max(5000, round(500 * variance))
        return direct if variance < _BEARABLE else None

    def drawer(self, level: float, options: Options) -> Drawer:
        return (not options.guided and self.direct) or self.guided.at(level, options.effort)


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


def plan(run: Run, level: float, device: torch.device, options: Options) -> Drawer:
    """The choice depends on the run and the thresholds alone, so all shards and seeds make the same one."""
    group, shelf = unit_size(options.effort, usual=250, largest=1000), _shelf(options.plans, run)
    for known in shelf:
        if known.serves(level):
            return known.drawer(level, options)
    proposal = aim(Tuner(run), level, device, turns=0 if run.form.others else 4)
    if drawer := not options.guided and _tunable(proposal) and _tuned(proposal, level, group, device):
        return drawer
    shelf.append(_Piloted(proposal, level, device))
    return shelf[-1].drawer(level, options)
