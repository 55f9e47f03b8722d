"""Which proposal draws a run.

One measured quantity decides: the relative variance of a tilt's weights. Where the summed power decides a failure, a
pilot of the tilt itself measures it. Elsewhere that pilot could miss failures, so guided SMC finds some first.
"""

import functools
import math

import torch

from torchfade.methods.options import LEAST_WORK, MOST_PATHS, Effort, Options, Plans
from torchfade.methods.sampling.population import effective_share
from torchfade.methods.sampling.sampler import unit_size
from torchfade.methods.tilt.aims import Aim
from torchfade.methods.tilt.direct import Direct
from torchfade.methods.tilt.draws import Points
from torchfade.methods.tilt.fitted import fitted_tilt
from torchfade.methods.tilt.guided import Guided, level_for
from torchfade.methods.tilt.proposal import Proposal
from torchfade.methods.tilt.staged import Staged, leading_rows
from torchfade.methods.tilt.tuning import Tilt, Tuner
from torchfade.simulation.random import Purpose
from torchfade.simulation.runs import Run
from torchfade.support.tracking import watched

_BEARABLE = 40  # The relative variance of a tilt's weights past which its error bar is slow to settle.
_STRENGTH = 0.8  # Too weak a tilt costs far less than too strong a one.
_PILOT_PATHS, _PILOT_VALUES = (48, 400), 1e6  # A pilot takes fewer paths where each holds many numbers.
_STAGED = 3, 12  # Slots that fade on their own, from which stages can cure heavy weights, and from which they must.
_REACH = 4.0  # How far log P may move before a pilot's findings are of little use.
_NEWTON_STEPS, _LONGEST_STEP = 20, 5.0  # Of the guess, in the log of the level.


def _direct(aim: Aim, device: torch.device) -> Direct:
    return Direct(aim.tilt(_STRENGTH), aim.decoding_noise, aim.settled.log_probability, aim.settled.steepness, device)


def _pilot(direct: Direct, paths: int = 0) -> Points:
    usual = max(_PILOT_PATHS[0], min(_PILOT_PATHS[1], int(_PILOT_VALUES / direct.run.path_values)))
    return direct.draw(0, Purpose.PILOT, 0, paths or usual)


def _ratio(direct: Direct, level: float) -> float:
    """Return how far the summed power of a failure lies above its R."""
    logs = (drawn := _pilot(direct)).log_down(level).nan_to_num(neginf=-1e300)
    # The highest power of the weights that a tenth of the paths bear.
    shares = (torch.logspace(-4, 0, 53, dtype=logs.dtype, device=logs.device)[:, None] * logs).softmax(1)
    return direct.ratio(drawn, shares[max(0, int((shares.square().sum(1) < 10 / len(logs)).sum()) - 1)])


def _variance(direct: Direct, level: float, leading: int) -> float:
    """Return the relative variance of the weights. A pilot misses the largest, the more so the longer the run.

    Where stages could mend it, that of the onsets counts too, unless their small share among the runs makes it large.
    """
    for paths in (0, _PILOT_PATHS[1]):
        down, begun = _pilot(direct, paths).log_weights(level)
        share = min(1.0, 10 * (begun.logsumexp(0) - down.logsumexp(0)).exp().nan_to_num().item()) * (
            leading >= _STAGED[0]
        )
        variance = max(1 / effective_share(down), share / effective_share(begun)) - 1
        if 12 * variance < len(down) or len(down) == _PILOT_PATHS[1]:
            break
    return max(2, leading - 2) * variance if down.max() > -math.inf else math.inf


def _bears(direct: Direct, variance: float, least_paths: int = 0) -> bool:
    direct.least_paths = max(direct.least_paths, least_paths, round(500 * min(variance, _BEARABLE)))
    return variance < _BEARABLE


def _leading(aim: Aim) -> int:
    """Return how many of the run's slots fade on their own."""
    instants = aim.tuner.run.instants
    return len({row // instants for row in leading_rows(aim.tilt(), instants)})


def _sum_tells(aim: Aim) -> bool:
    """Say whether a tilt of the summed power finds the run's failures: at once, or else slot by slot."""
    run = aim.tuner.run
    if aim.lost_when_strong or not run.one_cause:
        return False
    return run.sum_decides(aim.settled.steepness) or _leading(aim) >= _STAGED[1]


def _refined(aim: Aim, level: float, device: torch.device) -> Aim:
    """Return the aim with the ratio that pilots find."""
    for _ in watched(range(0 if aim.tuner.run.form.sums or not _sum_tells(aim) else 4)):
        before, aim = aim, Aim.at(aim.tuner, level, _ratio(_direct(aim, device), level))
        if abs(math.log(aim.ratio / before.ratio)) < min(0.4, 2 / max(1.0, aim.settled.steepness) ** 0.5):
            break
    return aim


class _Piloted:
    """What a pilot of guided SMC has found. It serves the levels near its own."""

    def __init__(self, tuner: Tuner, level: float, device: torch.device) -> None:
        # Where the summed power alone would fail too easily, its tilt has no shape in time.
        shaping = level
        while tuner.at(shaping).steepness < 2 and shaping > 1e-12 * level:
            shaping *= 0.8
        self.unit = Tilt.of(tuner, tuner.at(shaping).theta)
        self.guided = Guided(self.unit.run.to(device), level)

    def serves(self, level: float) -> bool:
        return abs(math.log(level / self.guided.level)) * max(2.0, self.guided.steepness) < _REACH

    @functools.cached_property
    def fitted(self) -> Direct | None:
        """A tilt whose weights are light, if one fits."""
        if self.guided.several_causes or not self.guided.reached:
            return None
        direct, variance = fitted_tilt(self.unit, self.guided)
        return direct if _bears(direct, variance, 5000) else None

    def proposal(self, level: float, options: Options) -> Proposal:
        return (not options.guided and self.fitted) or self.guided.at(level, options.effort)


def _cache(plans: Plans | None, run: Run) -> list[_Piloted]:
    return [] if plans is None else plans.setdefault((run.slots, run.surrounding), [])


def plan(run: Run, level: float, device: torch.device, options: Options) -> Proposal:
    """The choice depends on the run and the levels alone, so all shards and seeds make the same one."""
    for known in (cache := _cache(options.plans, run)):
        if known.serves(level):
            return known.proposal(level, options)
    aim = Aim.at(Tuner(run), level)
    if not options.guided and _sum_tells(aim := _refined(aim, level, device)):
        leading = _leading(aim)
        if leading < _STAGED[1] and _bears(direct := _direct(aim, device), _variance(direct, level, leading)):
            return direct
        if leading >= _STAGED[0]:
            return Staged(aim, level, unit_size(options.effort, usual=250, largest=1000), device)
    cache.append(_Piloted(aim.tuner, level, device))
    return cache[-1].proposal(level, options)


def _aim_for(aim: Aim, level: float, log_probability: float, begins: bool) -> tuple[Aim, float]:
    """Return the aim and the level at which the tuner's rough probability is this one."""
    low, high = -math.inf, math.inf
    for _ in watched(range(_NEWTON_STEPS)):
        settled = (aim := Aim.at(aim.tuner, level, aim.ratio)).settled
        # The share of runs that follow a clear slot is about as if the leading slots faded alone.
        onsets = -math.expm1(min(settled.log_probability, -0.4) / max(1, _leading(aim))) if begins else 1.0
        depth, place = max(1e-9, -settled.log_probability - math.log(onsets)), math.log(level)
        if abs(depth + log_probability) < 0.3 or high - low < 1e-4 or not -50 < place < 12:
            break
        low, high = (place, high) if depth > -log_probability else (low, place)
        # The root of the depth is about straight, in the tail and near the mean.
        step = 2 * (depth - math.sqrt(-depth * log_probability)) / max(settled.steepness, 1e-9)
        step = max(-_LONGEST_STEP, min(_LONGEST_STEP, step if depth > 0.01 else -0.5))
        level = math.exp(place + step if low < place + step < high else (low + high) / 2)
    return aim, level


def saddle_point(
    run: Run, level: float, log_probability: float, begins: bool, device: torch.device, plans: Plans | None
) -> tuple[float, float]:
    """Return about the level at which the run (if `begins`, its onset) has this probability, and the steepness."""
    aim, level = _aim_for(Aim.at(Tuner(run), level), level, log_probability, begins)
    for _ in range(0 if run.form.sums or not _sum_tells(aim) else 2):
        level *= aim.ratio / (ratio := _ratio(_direct(aim, device), level))
        aim, level = _aim_for(Aim.at(aim.tuner, level, ratio), level, log_probability, begins)
    if _sum_tells(aim):
        return level, aim.settled.steepness
    level = level_for(run.to(device), 1e-9 * level, log_probability)
    for _ in range(4):
        _cache(plans, run).append(piloted := _Piloted(aim.tuner, level, device))
        steepness, miss = piloted.guided.steepness, log_probability - piloted.guided.log_probability
        level *= math.exp(max(-_LONGEST_STEP, min(_LONGEST_STEP, miss / max(0.5, steepness))))
        if piloted.serves(level):
            break
    if plans is not None:
        proposal = piloted.proposal(level, Options(Effort(MOST_PATHS, 0.1)))
        plans[LEAST_WORK] = proposal.least_paths * proposal.evaluations * run.path_values
    return level, steepness
