"""`sample_failures`: channels drawn given that the link fails."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfade import plots
from torchfade.channels.base import Channel
from torchfade.channels.forms import GaussianForm, Source
from torchfade.channels.gains import Gains
from torchfade.estimators.asking import finishing
from torchfade.estimators.notes import default_level_notes, path_shadowing_notes
from torchfade.methods.base import Method
from torchfade.methods.options import Options, Plans
from torchfade.methods.tilt.failing_paths import Failing, draw_failures
from torchfade.problem import RunProblem, pose
from torchfade.results import Result, plain
from torchfade.simulation.random import Purpose, path_counters
from torchfade.simulation.runs import Run, stretch_factor
from torchfade.simulation.windows import FormWindow
from torchfade.slow.average import at_one_place
from torchfade.slow.choice import choose
from torchfade.slow.knots import at_place
from torchfade.slow.shadowing import Shadowed
from torchfade.support import checks
from torchfade.support.devices import require_memory
from torchfade.support.numerics import doubles
from torchfade.support.slots import whole_slots
from torchfade.support.torch_settings import full_precision
from torchfade.support.tracking import Stopped, seconds_left
from torchfade.support.warning import warn

_GAIN_BYTES, _GAIN_SECONDS = 100, 5e-7  # For one complex gain that is handed out, on a small CPU.


@dataclass(frozen=True, repr=False)
class Failures(Result):
    """Equally likely failures. Each begins at time 0, after a packet that got through. It unpacks as `gains, delays`.

    Attributes:
        gains: complex taps [paths, receive antennas, transmit antennas, taps, times], with any shadowing.
        delays, times: seconds, [taps] and [times]. The times rise, and each comes once: the start of each slot, and
            those of further copies and of a beam's measurement.
        interferers: their taps over the noise, as `gains` with an interferer for each transmit antenna; or None.
        slot_times: the start of each slot, in seconds, [slots].
        signal_db, interference_db: the mean power at an antenna over its usual one, [paths, slots]; the second or None.
        margin_db: the effective power over the threshold, [paths, slots]. A loss rule may lose a packet above 0.
        run: the seconds from time 0 to the end of the slots that must be lost.
        distinct: about how many of the paths are independent of each other.
    """

    gains: Tensor
    delays: Tensor
    times: Tensor
    interferers: Any
    slot_times: Tensor
    signal_db: Tensor
    interference_db: Any
    margin_db: Tensor
    run: float
    distinct: float
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    drawn_by = staticmethod(plots.plot_failures)

    def __iter__(self) -> Iterator[Tensor]:
        return iter((self.gains, self.delays))

    def columns(self) -> dict[str, list]:
        levels = {name: getattr(self, name) for name in ("signal_db", "interference_db", "margin_db")}
        return {
            "time": plain(self.slot_times),
            **{name: plain(each.median(0).values) for name, each in levels.items() if each is not None},
        }

    def headline(self) -> str:
        return f"The medians of {len(self.margin_db):,} failures"

    def to_record(self) -> dict[str, Any]:
        """JSON has no complex numbers, so the taps get a last axis of (I, Q)."""
        taps = {
            name: torch.view_as_real(each)
            for name in ("gains", "interferers")
            if (each := getattr(self, name)) is not None
        }
        return plain(replace(self, **taps))  # type: ignore[arg-type]


def _taps(modes: Source, drawn: Tensor, taps: Source, unseen: Tensor, turns: Tensor) -> Tensor:
    """Return taps [antennas, senders, taps, times × paths] whose modes over the band are those `drawn`.

    `unseen` are plain taps, which supply all that the modes leave open. `turns` [subbands, taps] leads to the band.
    """
    layout = modes.layout
    shapes = turns.new_ones(1, 1) if layout.band is None else layout.band
    to_modes, powers = shapes.mH @ turns / len(shapes), taps.powers.view(-1, turns.shape[1]).sum(0)
    held = to_modes.abs().square() @ powers
    back = (powers[:, None] * to_modes.mH / held).where(held > 1e-20 * held.max(), 0)
    plain_taps = Gains(tuple(unseen), taps.layout).matrix()
    seen = to_modes @ plain_taps
    if layout.antennas is not None:
        # Modes of the array that were too weak to be drawn stay as they are.
        seen = torch.tensordot(layout.antennas @ layout.antennas.mH, seen, 1)
    return plain_taps + back @ (Gains(tuple(drawn), replace(layout, band=None)).matrix() - seen)


def _distinct_times(times: Tensor) -> Tensor:
    """Return the indices that sort times, less those of a time that repeats, as a beam's does if it is a slot old."""
    ordered, indices = times.sort(stable=True)
    return indices[ordered.diff(prepend=ordered[:1] - 1) > 1e-9]


def _check_size(problem: RunProblem, paths: int, slots: int, with_taps: bool) -> None:
    """Refuse at once what would not fit in the memory, or in the time: its last steps cannot stop half-way."""
    form = problem.channel.gaussian_form()
    modes = max(form.modes, problem.channel.taps()[1].modes if with_taps else 0)
    gains = paths * slots * form.instants * modes
    require_memory(_GAIN_BYTES * gains, problem.device, "These failures", "Lower paths.")
    if problem.device.type == "cpu" and _GAIN_SECONDS * gains > seconds_left() / 2:
        raise Stopped


def _draw(
    method: Method, problem: RunProblem, paths: int, around: int, seed: int
) -> tuple[GaussianForm, Failing, Tensor]:
    """Return the form that was drawn, the failures, and the factor of each one's shadowing on the power."""
    levels, counts, options, slots = np.array([problem.level]), [paths], Options(seed=seed, plans={}), problem.steps - 1
    if isinstance(method, Shadowed):
        levels, shares = method.places_of_failures(problem, options)
        counts = np.random.default_rng(seed).multinomial(paths, shares).tolist()
    deepest = at_place(at_one_place(problem), math.log(levels[0]))
    run = Run.of(deepest, stretch_factor(deepest.channel.gaussian_form(), slots + 2 * around), slots, after=around)
    found, plans, device = [], Plans(), problem.device
    for index, (level, count) in enumerate(zip(levels.tolist(), counts, strict=True)):
        if count:
            found.append(draw_failures(run, level, count, (seed + index * 2**40) % 2**64, device, plans))
    # Any part of the paths is a fair sample too.
    order = torch.as_tensor(
        np.random.default_rng(seed).permutation(paths) if len(found) > 1 else np.arange(paths), device=device
    )
    gain, shadow = (
        torch.cat([each.gain for each in found], 3),
        doubles(np.repeat(problem.level / levels, counts), device),
    )
    distinct = sum(min(each.gain.shape[3], each.distinct) for each in found)
    return run.form, Failing(gain.index_select(3, order), distinct), shadow[order]


def failures_of(problem: RunProblem, paths: int, around: int, seed: int, with_taps: bool) -> Failures:
    """Without taps, only the levels are filled in."""
    method = choose("tilt", problem, Options())
    device, slots = problem.device, problem.steps - 1 + 2 * around
    _check_size(problem, paths, slots, with_taps)
    form, failing, shadow = _draw(method, problem, paths, around, seed)
    kept = _distinct_times(times := form.times(slots, device))
    pieces = failing.gain.split([len(source.powers) for source in form.sources], 1)
    levels = [
        10 * (piece.square().sum((0, 1))[:: form.instants].T / usual).log10()
        for piece, usual in zip(
            pieces, (math.prod(form.layout.places[:2]), *(each.powers.sum() for each in form.interferers)), strict=True
        )
    ]
    taps, delays = [failing.gain.new_zeros(0, dtype=torch.complex128), None], list[float]()
    if with_taps:
        delays, tapped = problem.channel.taps()
        window = FormWindow(tapped, slots, torch.float64)
        plain_gain = torch.stack(window.gain(window.white(seed, Purpose.START, path_counters(0, paths, device))))
        unseen = plain_gain.split([len(source.powers) for source in tapped.sources], 1)
        phases = torch.as_tensor(problem.channel.subband_phases(delays), device=device)
        for index, parts in enumerate(zip(form.sources, pieces, tapped.sources, unseen, strict=True)):
            taps[index] = _taps(*parts, phases).unflatten(3, (-1, paths))[:, :, :, kept].movedim(4, 0)
        taps[0] = taps[0] * (problem.amplitude * shadow.sqrt()).view(-1, 1, 1, 1, 1)  # type: ignore[operator]
    doubts = [
        f"Only about {failing.distinct:.0f} of these failures are independent: the others are their copies or kin."
    ]
    return Failures(
        gains=taps[0],  # type: ignore[arg-type]
        delays=failing.gain.new_tensor(delays),
        times=(times[kept] - around) * problem.slot,
        interferers=taps[1],
        slot_times=(torch.arange(slots, dtype=torch.float64, device=device) - around) * problem.slot,
        signal_db=levels[0] + 10 * shadow.log10()[:, None],
        interference_db=levels[1] if form.interferers else None,
        margin_db=10 * (form.power(tuple(failing.gain)) * shadow / problem.level).log10().T,
        run=(problem.steps - 1) * problem.slot,
        distinct=min(paths, failing.distinct),
        notes=(*problem.notes, *path_shadowing_notes(problem.channel)),
        warnings=(*problem.cautions(), *doubts * (failing.distinct < paths / 3)),
    )


def usual_around(problem: RunProblem) -> int:
    return max(3, min(20, problem.steps))


def sample_failures(
    channel: Channel,
    slot: float = 1e-3,
    survival_time: float = 0.0,
    *,
    threshold: float | None = None,
    threshold_db: float | None = None,
    snr_db: float | None = None,
    paths: int = 1000,
    around: int | None = None,
    seed: int = 0,
    device: str | torch.device = "cpu",
    time_limit: float | None = None,
) -> Failures:
    """Return `paths` channels, each drawn given that a failure begins, however rare that is.

    `around` is how many slots are shown before the run of lost packets and after it. See `link_reliability` for the
    other arguments. Under a `time_limit` fewer of the paths may be `distinct`.
    """
    with full_precision(), finishing(time_limit, "these failures", "lower paths"):
        levels = {"threshold": threshold, "threshold_db": threshold_db, "snr_db": snr_db}
        posed = pose(channel, None, 1, slot=slot, device=device, **levels).detach()
        channel.gaussian_form()
        if not channel.has_gain or channel.constant:
            raise ValueError("sample_failures needs one link whose complex gain moves. Give each link on its own.")
        problem = RunProblem.of(posed, whole_slots(checks.real("survival_time", survival_time, least=0), posed.slot))
        around = usual_around(problem) if around is None else checks.whole("around", around, 1, 1000)
        found = failures_of(problem, checks.whole("paths", paths, 1, 10**7), around, checks.seed(seed), with_taps=True)
    warn(*found.warnings)
    return replace(found, notes=(*found.notes, *default_level_notes(channel, levels)))
