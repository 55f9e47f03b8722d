"""The step kernel: functions of tensors alone, which run eagerly or fused by torch.compile."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchfade.problem import count_slot, count_until
from torchfade.simulation import proposal
from torchfade.simulation.dynamics import State, Step, across, land, look_up, own_noise, power_of
from torchfade.simulation.grid import grid_position
from torchfade.simulation.random import Draw, Noise, Words, normals
from torchfade.support.elementary import less


class Move(NamedTuple):
    """A step, and what the counter does after it. `rule` [3] is (threshold², kept, added): see `count_slot`."""

    step: Step
    rule: Tensor


class Counted(NamedTuple):
    """Plain paths: the state, the count [paths], and the highest count so far."""

    state: State
    counter: Tensor
    record: Tensor


class GuideRow(NamedTuple):
    """The value function at one time.

    `table` is flat [counts, cells, 5]: the log value, its rise to the next cell, the first and second derivatives in R
    that make the control, and the chance of aiming the next step into the fade. `numbers` [9] describes the grid, then
    gives the last cell, the lowest and highest count in the table, the limit, and the least variance of a step.
    """

    table: Tensor
    numbers: Tensor


class Steered(NamedTuple):
    """Steered paths. `score` is the log of weight times value. All but the state are [paths].

    `chance` is None where no step is aimed.
    """

    state: State
    counter: Tensor
    score: Tensor
    log_value: Tensor
    slope: Tensor
    bend: Tensor
    chance: Tensor | None


def move_state(step: Step, state: State, noise: Sequence[Tensor]) -> State:
    means, spreads = step.gaussian(state)
    return land(step, means, spreads, own_noise(step, noise))


def observe(state: State, count: Tensor, record: Tensor, rule: Tensor) -> Counted:
    count = count_slot(count, less(power_of(state), rule[0]), rule[1], rule[2])
    return Counted(state, count, torch.maximum(record, count))


def advance(paths: Counted, moves: tuple[Move, ...], keys: tuple[Tensor, ...], counters: Words) -> Counted:
    """Make the moves. Each key gives a pair of normals, for one move of I and Q or for two moves of R."""
    noise = normals([Draw(key, counters).words() for key in keys])
    each = len(paths.state)
    for index, move in enumerate(moves):
        state = move_state(move.step, paths.state, noise[index * each : (index + 1) * each])
        paths = observe(state, paths.counter, paths.record, move.rule)
    return paths


def appraise(state: State, count: Tensor, log_weight: Tensor, rule: Tensor, row: GuideRow, aims: bool) -> Steered:
    """Count the state just reached, and read its value and its next control from the guide."""
    last_cell, lowest, highest, limit = row.numbers[4], row.numbers[5], row.numbers[6], row.numbers[7]
    power = power_of(state)
    count = count_until(count, limit, less(power, rule[0]), rule[1], rule[2])
    place = grid_position(power.sqrt(), row.numbers).clamp_(min=0).clamp_(max=last_cell)
    cell = place.floor()
    index = count.clamp(max=highest).sub_(lowest).relu_().int().mul_(last_cell.int() + 1).add_(cell.int()).mul_(5)
    level, rise, slope, bend = (look_up(row.table[column:], index) for column in range(4))
    chance = look_up(row.table[4:], index) if aims else None
    log_value = place.sub_(cell).mul_(rise).add_(level)
    return Steered(state, count, log_weight + log_value, log_value, slope, bend, chance)


def advance_steered(
    paths: Steered, move: Move, row: GuideRow, draw: Noise, choice: Noise | None, narrowed: bool
) -> Steered:
    """Make one steered move. With `choice` it may be aimed. With neither that nor `narrowed`, it is the paper's."""
    means, spreads = move.step.gaussian(paths.state)
    noise, others = own_noise(move.step, draw.normal_pair()[: len(means)]), across(move.step)
    if narrowed:
        control = proposal.narrowed_control(move.step, paths.state, spreads, paths.slope, paths.bend, row.numbers[8])
    else:
        control = proposal.control(paths.state, spreads, paths.slope)
    if choice is None or paths.chance is None:
        drawn, log_likelihood = proposal.draw_one(control, noise, others)
    else:
        aimed = proposal.into_fade(means, spreads, move.rule[0], others)
        drawn, log_likelihood = proposal.draw_either(aimed, control, paths.chance, choice.uniform(), noise, others)
    log_weight = (paths.score - paths.log_value).add_(log_likelihood)
    return appraise(
        land(move.step, means, spreads, drawn), paths.counter, log_weight, move.rule, row, choice is not None
    )
