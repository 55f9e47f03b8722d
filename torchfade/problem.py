"""What is asked: the window, the threshold and the counter of faded slots, posed from a user's arguments."""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Generic, Self, TypeVar

import torch
from torch import Tensor

from torchfade.channels.base import Channel, check_channel
from torchfade.channels.loss_curve import LossCurve
from torchfade.channels.ou import OUChannel
from torchfade.channels.projection import check_projection
from torchfade.support import checks
from torchfade.support.devices import CPU, resolve_device
from torchfade.support.elementary import less, select
from torchfade.support.numerics import finite, scalar
from torchfade.support.slots import resolve_slots, whole_slots
from torchfade.support.words import above_mean

ChannelT = TypeVar("ChannelT", bound=Channel, covariant=True)


def count_slot(count: Tensor, faded: Tensor, kept: Tensor | float, added: Tensor | float = 1) -> Tensor:
    """Return the count after one slot. A faded slot adds 1; a clear one keeps it (`kept` is 1) or resets it (0)."""
    return select(faded, count + added, count * kept)


def count_until(count: Tensor, limit: Tensor, faded: Tensor, kept: Tensor | float, added: Tensor | float = 1) -> Tensor:
    """Like `count_slot`, but passing the limit is final."""
    return select(less(-count, -limit), count, count_slot(count, faded, kept, added))


def slot_limit(duration: float, slot: float, steps: int) -> int:
    """Return the count that a fade must exceed to last longer than `duration`."""
    return min(whole_slots(duration, slot), steps)


@dataclass(frozen=True)
class Problem(Generic[ChannelT]):
    """A channel and an event, in the units that every method works in: a power of 1 and slots of length 1.

    `slot` and `amplitude` are what those units stand for, and `durations` are in the user's unit of time. A method
    answers for `limits`: the counts that a fade must exceed, or, if time is not `slotted`, the durations in slots.
    """

    channel: ChannelT
    steps: int
    threshold: Tensor
    statistic: str = "total"
    dynamics: str = "iq"
    substeps: int = 1
    starts_faded: bool | None = None  # None for a stationary start.
    slot: float = 1.0
    amplitude: float = 1.0
    durations: tuple[float, ...] = ()
    slotted: bool = True
    notes: tuple[str, ...] = ()
    slips: tuple[str, ...] = ()  # Warnings about the arguments.
    curve: LossCurve | None = None  # Of the Markov form, which has none of its own.
    is_run: ClassVar[bool] = False

    def cautions(self) -> list[str]:
        """Return warnings about what was asked: the channel's own, and likely slips of unit."""
        lines, window = [*self.slips, *self.channel.cautions, *self.channel.doubts(self.level)], self.steps * self.slot
        decibels = 10 * math.log10(self.level)
        if decibels > 12 + 10 * math.log10(self.channel.branches) + self.channel.shadowing_db:
            lines.append(above_mean(decibels))
        if slips := [each for each in self.durations if max(1, 10 * window) <= each < 1000 * window]:
            lines.append(
                f"A duration of {slips[0]:g} s is far longer than the window. Times are in seconds: for milliseconds, "
                f"write {slips[0]:g}ms."
            )
        return lines

    @property
    def device(self) -> torch.device:
        return self.channel.device

    @property
    def level(self) -> float:
        """The threshold's power."""
        return self.threshold.item() ** 2

    @property
    def kept(self) -> int:
        return int(self.statistic == "total")

    @property
    def moves(self) -> int:
        """The steps of the dynamics from the first slot to the last."""
        return (self.steps - 1) * self.substeps

    @property
    def needs_gradient(self) -> bool:
        return torch.is_grad_enabled() and (self.channel.requires_grad or self.threshold.requires_grad)

    @property
    def limits(self) -> list[Any]:
        """The limits whose probability is not certain, rising."""
        return sorted(limit for limit in set(map(self.limit_of, self.durations)) if self.certainty(limit) is None)

    def limit_of(self, duration: float) -> Any:
        limit = slot_limit(duration, self.slot, self.steps)
        return limit if self.slotted or limit == self.steps else duration / self.slot

    def certainty(self, limit: float) -> float | None:
        """Return the probability that the count exceeds `limit` if the window and the start settle it."""
        if limit >= self.steps:
            return 0.0
        if self.starts_faded is None:
            return None
        if self.starts_faded:
            return 1.0 if limit == 0 else None
        return 0.0 if self.slotted and limit == self.steps - 1 else None

    def detach(self) -> Self:
        return replace(self, channel=self.channel.detach(), threshold=self.threshold.detach())

    def markov(self) -> "Problem[OUChannel]":
        """Return the problem with the channel in its Markov form, which it must have."""
        form, curve = self.channel.markov_losses()
        assert form is not None
        form, threshold = form.on_axis(self.threshold)
        return replace(self, channel=form, threshold=threshold, curve=curve or self.curve)  # type: ignore[arg-type, return-value]

    def at_threshold(self, threshold: Tensor) -> Self:
        """Return the problem with another threshold, in its own units. A start on the threshold is clear."""
        channel = self.channel
        starts_faded = None if channel.start is None else bool(channel.power_mean(0.0) < threshold**2 * (1 - 1e-12))
        return replace(self, threshold=threshold, starts_faded=starts_faded)


DOWN, ONSET, BOTH = "down", "onset", "both"


@dataclass(frozen=True)
class RunProblem(Problem[ChannelT]):
    """One slot of a stationary channel, and the run of slots that fills the rest of the window.

    Its limits are DOWN, that the whole run is faded, and ONSET, that the slot before it is clear as well. BOTH is the
    mean of the two, whose error tells how theirs go together.
    """

    is_run: ClassVar[bool] = True

    @classmethod
    def of(cls, problem: Problem, survived: int) -> "RunProblem":
        """Return the problem of a fade that outlasts `survived` slots."""
        changes = {"steps": survived + 2, "statistic": "longest", "durations": (survived * problem.slot,)}
        return cls(**{**vars(problem), **changes, "channel": problem.channel.stationary(), "starts_faded": None})

    @property
    def limits(self) -> list[Any]:
        return [DOWN, ONSET, BOTH]

    def limit_of(self, duration: float) -> Any:
        return ONSET


def pose(
    channel: Any,
    window: Any,
    steps: Any,
    *,
    device: str | torch.device,
    slot: Any = None,
    threshold: Any = None,
    threshold_db: Any = None,
    snr_db: Any = None,
    statistic: Any = "total",
    dynamics: Any = "iq",
    substeps: Any = 1,
) -> Problem:
    """Return the checked problem, with no durations yet."""
    channel = check_channel(channel).to(resolve_device(device))
    _, steps, slot, notes = resolve_slots(window, steps, slot)
    channel.check_slot(slot)
    checks.choice("statistic", statistic, checks.STATISTICS)
    substeps = checks.whole("substeps", substeps, 1, checks.MAX_SUBSTEPS)
    if checks.choice("dynamics", dynamics, checks.DYNAMICS) == "iq" or channel.axis:
        # Exact steps gain nothing from being split, and one axis leaves nothing to project.
        dynamics, substeps = "iq", 1
    elif (markov := channel.markov_form()) is not None:
        check_projection(markov, dynamics)
    else:
        raise ValueError(f"dynamics={dynamics} serves OU channels only. Use dynamics=iq.")
    if snr_db is not None:
        if threshold is not None or threshold_db is not None:
            raise ValueError("snr_db takes the place of a threshold. Give only one of them.")
        threshold_db = 10 * math.log10(channel.needed_snr or 1.0) - scalar("snr_db", snr_db, least=-60, most=160)
        notes += ("A bare channel is taken to need 0 dB, as for 1 bit/s/Hz. A link sets a rate or a modem.",) * (
            not channel.needed_snr
        )
    level = channel.envelope_level(threshold, threshold_db)
    amplitude = channel.power.sqrt().item()
    problem = Problem(
        channel.in_units(amplitude, slot),
        steps,
        level / amplitude,
        statistic=statistic,
        dynamics=dynamics,
        substeps=substeps,
        slot=slot,
        amplitude=amplitude,
        notes=(*notes, *channel.notes),
        slips=channel.level_slips(threshold_db if snr_db is None else None),
    )
    return problem.at_threshold(problem.threshold)


def check_durations(durations: Any) -> list[float]:
    values = finite("durations", durations, CPU).detach()
    if values.ndim > 1 or not 1 <= values.numel() <= checks.MAX_DURATIONS:
        raise ValueError(f"durations must be a flat list of 1 to {checks.MAX_DURATIONS:,} numbers.")
    if (values < 0).any():
        raise ValueError(f"durations must be at least 0, not {values.min().item():g}.")
    given = durations if isinstance(durations, list | tuple) else [durations] * values.numel()
    pairs = zip(values.reshape(-1).tolist(), map(checks.precision_of, given), strict=True)
    return [checks.with_precision(value, precision) for value, precision in pairs]
