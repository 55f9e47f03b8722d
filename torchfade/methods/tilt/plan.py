"""How a run is drawn: at once, in stages along its slots, or with its weights tempered."""

from dataclasses import replace

import torch

from torchfade.methods.options import Effort
from torchfade.methods.sampling.loop import unit_size
from torchfade.methods.tilt.direct import Direct
from torchfade.methods.tilt.geometry import Run
from torchfade.methods.tilt.staged import Staged, leading_slots, tilted_rows
from torchfade.methods.tilt.tempered import Tempered, next_power, schedule
from torchfade.methods.tilt.tuning import Tilt
from torchfade.simulation.random import Purpose

Drawer = Direct | Staged | Tempered

_PILOT_PATHS = 400
_HEAVY = 75  # Leading slots times steepness. Past it, the weights of a draw at once have a variance of 50 and more.


def _ratio(direct: Direct, level: float) -> float:
    """Return how far the summed power of a failure lies above its received power, from a pilot."""
    drawn = direct.draw(0, Purpose.PILOT, 0, _PILOT_PATHS)
    log_weights = drawn.log_down(level).nan_to_num(neginf=-1e300)
    summed = replace(direct.run, receiver=replace(direct.run.receiver, band=None, selection=False)).powers(drawn.y)[1]
    shares = (next_power(log_weights, 0.0, share=0.1) * log_weights).softmax(0)
    return (shares @ (summed / drawn.highest).log()).exp().item()


def aim(run: Run, level: float, device: torch.device) -> tuple[Tilt, float]:
    """Return the tilt for a received power below `level`, and the ratio of the summed power to it."""
    tilt, ratio = Tilt.towards(run, level), 1.0
    for _ in range(0 if run.receiver.sums else 4):
        ratio, before = _ratio(Direct(tilt, device), level), ratio
        tilt = Tilt.towards(run, level * ratio)
        if ratio < 1.5 * before:
            break
    return tilt, ratio


def plan(run: Run, level: float, effort: Effort, device: torch.device) -> Drawer:
    """The choice depends on the run and the threshold alone, so all shards and seeds make the same one."""
    tilt, ratio = aim(run, level, device)
    group = unit_size(effort, usual=250, largest=1000)
    leading = len(leading_slots(tilted_rows(tilt)[0, run.spread[0].argmax(), 1:]))
    if leading >= 12 or (leading >= 5 and leading * tilt.steepness > _HEAVY and run.receiver.sums):
        return Staged(tilt, level, ratio, group, device)
    direct = Direct(tilt, device)
    if run.receiver.sums and run.scales and not run.receiver.shadowing:
        return direct
    stages = schedule(direct, level, _PILOT_PATHS)
    direct.least_paths = 20_000 if len(stages) > 1 else 5000
    return Tempered(direct, level, stages, group) if len(stages) > 2 else direct
