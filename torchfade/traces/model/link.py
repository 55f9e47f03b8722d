"""A whole `Link` from a recording of several antennas or subcarriers."""

import contextlib
import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import torch

from torchfade.estimators.remarks import FEWEST_REPLICATES
from torchfade.links.information import Information
from torchfade.links.profiles import Profile
from torchfade.support.numerics import student_95
from torchfade.support.tracking import Stopped, time_share
from torchfade.traces.columns.grid import Parts
from torchfade.traces.fades.bootstrap import Blocks, Interval
from torchfade.traces.model.fitted import FittedModel
from torchfade.traces.model.moments import Moments, moments_of
from torchfade.traces.model.multipath import Fitter, Multipath
from torchfade.traces.model.parameters import motion_names
from torchfade.traces.reading import Trace

REPLICATES, _RESTARTS = 12, 8
_WEAKEST_MODE = 1e-4  # Of the antennas' correlation: the recording's noise hides any weaker one.
_UNEQUAL_DB = 1.0
_FAINT_SIGHT = 0.02  # A share of the line of sight that is taken as none.
_NEIGHBOURS = 6  # Packets on each side, from which one's own gain step is told.


@dataclass(frozen=True, kw_only=True)
class LinkModel(FittedModel):
    """`links` holds the kind, the channel's arguments and the link's of the fit, and then of each replicate.

    `step_db` is the deviation of the packets' gain steps. `partial` is whether a time limit ended the search early.
    """

    links: tuple[tuple[str, dict[str, Any], dict[str, Any]], ...]
    step_db: float
    partial: bool = False

    @property
    def points(self) -> np.ndarray:
        return np.arange(len(self.links))[:, None]

    def arguments_at(self, point: np.ndarray) -> tuple[str, dict[str, Any]]:
        return self.links[point[0]][:2]

    def intervals(self, blocks: Blocks) -> dict[str, Interval]:
        found, rows = {}, [_figures(*each[1:]) for each in self.links]
        for name in rows[0]:
            values = np.array([row[name] for row in rows])
            half = student_95(len(values) - 1) * values[1:].std(ddof=1)
            top = 1.0 if name == "antenna_correlation" else math.inf
            found[name] = Interval(float(values[0]), max(0.0, values[0] - half), min(top, values[0] + half))
        return found


def _figures(channel: dict[str, Any], link: dict[str, Any]) -> dict[str, float]:
    figures = {name: each for name, each in channel.items() if name != "spectrum"}
    if "delays" in link:
        powers = 10 ** (np.array(link["powers_db"]) / 10)
        figures["delay_spread"] = Profile("", np.array(link["delays"]), powers / powers.sum()).spread(
            channel["k_factor"]
        )
    if link["branches"] > 1:
        figures["antenna_correlation"] = abs(complex(link["antenna_correlation"][0][-1]))
    return figures


def _correlation(seen: Moments, row: int, point: Multipath, levels: np.ndarray) -> list[list[Any]]:
    """Return the correlation of the antennas' scatter. `levels` are their mean powers."""
    sight, scatter = (1 - point.noise) * point.sight, (1 - point.noise) * (1 - point.sight)
    covariance = 1 - sight**2 - seen.over_antennas[row] / np.exp(point.steps)
    matrix = (np.sqrt((sight**2 + covariance).clip(min=0)) - sight) / scatter
    if seen.antenna_gains is not None:
        # A link's line of sight reaches all antennas in phase, so they are turned to make it do so.
        turn = np.exp(1j * np.angle(np.linalg.eigh(seen.antenna_gains[0])[1][:, -1]))
        matrix = (
            turn.conj()[:, None] * seen.antenna_gains[row] / seen.antenna_gains[row].diagonal().real.mean() * turn
            - sight
        ) / scatter
    np.fill_diagonal(matrix, 1)
    if np.ptp(10 * np.log10(levels)) > _UNEQUAL_DB:
        # A link's antennas are equally strong. These have the same modes, and so combine to the same power.
        modes = np.linalg.eigvalsh(matrix * np.sqrt(np.outer(levels, levels)))[::-1].clip(min=0)
        waves = np.fft.fft(np.eye(len(modes)))
        matrix = (waves * modes) @ waves.conj().T / modes.sum()
    powers, shapes = np.linalg.eigh(matrix)
    matrix = (shapes * powers.clip(min=_WEAKEST_MODE)) @ shapes.conj().T
    matrix = (matrix / np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()).real)).round(7)
    return [
        [f"{each.real:.7g}{each.imag:+.7g}j" if each.imag else float(each.real) for each in line] for line in matrix
    ]


def _described(
    fitter: Fitter, motion: str, vector: np.ndarray, row: int, trace: Trace, levels: np.ndarray
) -> tuple[str, dict[str, Any], dict[str, Any]]:
    assert trace.parts
    point = Multipath.of(vector)
    sight, speed = (
        point.sight.item() * (point.sight.item() > _FAINT_SIGHT),
        math.exp(point.log_speed.item()) * trace.sample_rate,
    )
    channel: dict[str, Any] = {
        "power": float(levels.mean() * (1 - point.noise.item())),
        "k_factor": sight / (1 - sight),
    }
    if motion == "ou":
        channel["correlation_time"] = 1 / speed
    else:
        doppler = speed / (2 * math.pi)
        channel |= {
            "max_doppler": doppler,
            "los_doppler": doppler * point.turning.item() * bool(sight),
            "spectrum": motion,
        }
    link: dict[str, Any] = {"branches": len(levels)}
    if fitter.wide:
        powers = fitter.profile(point)
        delays, powers_db = fitter.delays[powers > 1e-5], 10 * np.log10(powers[powers > 1e-5])
        link |= {
            "bandwidth": trace.parts.bandwidth,
            "delays": delays.round(12).tolist(),
            "powers_db": powers_db.round(2).tolist(),
        }
    if len(levels) > 1:
        link["antenna_correlation"] = _correlation(fitter.seen, row, point, levels)
    return "rice" if motion == "ou" else "doppler", channel, link


def _least(fits: Iterable[tuple[float, np.ndarray]]) -> tuple[float, np.ndarray]:
    return min(fits, key=lambda each: each[0])


def _search(
    fitter: Fitter, names: tuple[str, ...], memory: float, random: np.random.Generator
) -> tuple[str, np.ndarray, dict[str, float], bool]:
    """Return the best motion, its point, the cost of each, and whether there was time for all restarts.

    Both a motion and a profile have false minima.
    """

    def moving(name: str, point: np.ndarray, sights: Iterable[float]) -> tuple[float, np.ndarray]:
        speeds = np.log(np.array([0.5] if name == "ou" else [1.0, 1.8]) / memory)
        starts = itertools.product(sights, speeds, [0.0] if name == "ou" else [0.1, 0.75])
        return _least(fitter.solve(fitter.moved(point, *each), name, taps=False) for each in starts)

    def with_taps(name: str, starts: Iterable[np.ndarray], phased: bool) -> tuple[float, np.ndarray]:
        return _least(fitter.solve(fitter.aligned(each), name, phased=phased) for each in starts)

    rough = {name: moving(name, fitter.start, (0.1, 0.8)) for name in names[:2]}
    name = min(rough, key=lambda each: rough[each][0])
    point = rough[name][1]
    point = with_taps(name, [point, *([fitter.by_sight(point)] if fitter.wide and point[0] > 0.2 else [])], False)[1]
    fits = {name: moving(name, point, point[:1]) for name in names}
    name = min(fits, key=lambda each: fits[each][0])
    cost, point = with_taps(name, [fits[name][1]], False)
    phased = bool(fitter.seen.band_gains.size)
    finished = False
    with contextlib.suppress(Stopped), time_share(3):
        for turn in range(_RESTARTS * fitter.wide):
            if turn == _RESTARTS // 2 and phased:
                cost, point = with_taps(name, [point, fitter.mirrored(point)], True)
            start = fitter.scattered(point, random, 1.5, afresh=turn % 2 == 0)
            cost, point = _least([(cost, point), with_taps(name, [start], phased and turn >= _RESTARTS // 2)])
        finished = True
    return name, point, {name: each[0] for name, each in fits.items()}, finished


def _replicates(fitter: Fitter, motion: str, best: np.ndarray, random: np.random.Generator) -> list[np.ndarray]:
    """Return the fits of the bootstrap's replicates. Where time is short there are fewer, which widens the bands."""

    def solve(row: int) -> np.ndarray:
        return fitter.solve(fitter.aligned(fitter.scattered(best, random, 1.0)), motion, row)[1]

    found = [solve(row) for row in range(1, FEWEST_REPLICATES + 1)]
    with contextlib.suppress(Stopped), time_share(2):
        found.extend(map(solve, range(FEWEST_REPLICATES + 1, REPLICATES + 1)))
    return found


def fit_link(trace: Trace, model: str, motion: str, seed: int) -> LinkModel:
    if model not in ("auto", "doppler", "rice"):
        raise ValueError(f"trace.model={model} fits one series, and this is a whole link. Leave it out.")
    parts = cast(Parts, trace.parts)
    blocks = Blocks(parts.powers[:, 0, len(parts.frequencies) // 2], seed)
    fitter, random = Fitter(seen := moments_of(parts, blocks), parts.bandwidth), np.random.default_rng(seed)
    names = motion_names("auto", motion if (model, motion) != ("doppler", "auto") else "doppler")
    name, best, fits, finished = _search(fitter, names, blocks.memory, random)
    others = _replicates(fitter, name, best, random)
    each_antenna = parts.powers.mean(2)
    sums = np.column_stack([blocks.sums(np.nan_to_num(series)) for series in each_antenna.T])
    levels = blocks.draws @ sums / (blocks.draws @ blocks.sums(np.isfinite(each_antenna[:, 0])))[:, None]
    point, variance = Multipath.of(best), seen.square[0] - 1
    steps = math.sqrt(point.steps.item()) * 10 / math.log(10)
    costs = ", ".join(f"{each} {cost:.3g}" for each, cost in fits.items())
    criterion = (
        f"Cost of each motion: {costs}. Not taken for fading: gain steps of {steps:.1f} dB from packet to packet, and "
        f"noise of {point.noise.item():.1%} of the power."
    )
    if (unequal := np.ptp(10 * np.log10(levels[0]))) > _UNEQUAL_DB:
        criterion += f" The antennas' powers differ by {unequal:.1f} dB, which their correlation stands for."
    return LinkModel(
        family="link",
        motion=name,
        lags=seen.lags / trace.sample_rate,
        correlation=(variance - seen.over_time[0]) / (1 - point.sight.item() ** 2),
        misfit=fitter.misfit(best, name),
        criterion=criterion,
        links=tuple(
            _described(fitter, name, each, row, trace, levels[row]) for row, each in enumerate([best, *others])
        ),
        step_db=steps,
        partial=not finished,
    )


def _gain_steps(power: np.ndarray, step_db: float) -> np.ndarray:
    """Return each packet's likeliest gain step, by how far its power lies from what its neighbours foretell."""
    logs = np.log(power.clip(min=1e-6 * np.nanmean(power)))
    around = np.lib.stride_tricks.sliding_window_view(
        np.pad(logs - np.nanmean(logs), _NEIGHBOURS, "reflect"), 2 * _NEIGHBOURS + 1
    )
    own, others = around[:, _NEIGHBOURS], np.nan_to_num(np.delete(around, _NEIGHBOURS, 1))
    surprise = own - others @ np.linalg.lstsq(others[own == own], own[own == own])[0]
    steps = np.exp(min(1.0, (step_db * math.log(10) / 10) ** 2 / np.nanvar(surprise)) * surprise)
    return steps * np.nanmean(power / steps) / np.nanmean(power)


def effective(trace: Trace, step_db: float = 0.0) -> Trace:
    """Return a recording's effective power, as a `Link` of 1 bit/s/Hz has it, without gain steps of this deviation."""
    parts: Parts | None = trace.parts
    if parts is None:
        return trace
    level, present = np.nanmean(trace.power), np.isfinite(trace.power)
    summed, power = (
        torch.from_numpy(parts.powers[present].sum(1).T[None] / level).double(),
        np.full(len(present), np.nan),
    )
    power[present] = level / Information().gain_for(summed, summed.new_full((1,), math.log(2)))[0].numpy()
    return replace(trace, power=power / _gain_steps(trace.power, step_db) if step_db > 0.2 else power)
