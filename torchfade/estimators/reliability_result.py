"""The result of `link_reliability`: five figures that follow from the probabilities of a run."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from torchfade import plots
from torchfade.methods.base import Outcome
from torchfade.methods.estimate import Estimate, correlation, error_of_sum
from torchfade.methods.tally import Tally
from torchfade.problem import BOTH, DOWN, ONSET
from torchfade.results import Result, plain
from torchfade.support.words import share_up, time_span

FIGURES = ("failure_rate", "mtbf", "mean_down_time", "unavailability", "availability")


class Availability(float):
    """A float that remembers its distance from 1, so that `1 - availability` keeps all of its digits."""

    complement: float

    def __new__(cls, complement: float) -> Self:
        value = super().__new__(cls, 1 - complement)
        value.complement = complement
        return value

    def __getnewargs__(self) -> tuple[float]:
        return (self.complement,)

    def __rsub__(self, other: float) -> float:
        return other - 1 + self.complement


def figures(down: Any, onset: Any, slot: float) -> dict[str, Any]:
    """Return the five figures from the probabilities of a faded run and of its onset, floats or tensors."""
    rate, up = onset / slot, Availability(down) if isinstance(down, float) else 1 - down
    # With no onset, a state lasts for ever, or is never seen.
    mtbf, lasting = (up / rate, down / rate) if rate else (math.inf if up else 0.0, math.inf if down else math.nan)
    return dict(zip(FIGURES, (rate, mtbf, lasting, down, up), strict=True))


def errors(down: Estimate, onset: Estimate, both: Estimate, slot: float) -> dict[str, float]:
    """Return the five figures' standard errors, by the delta method."""
    values, together = figures(down.probability, onset.probability, slot), correlation(down, onset, 2 * both.std_error)

    def of_ratio(name: str, sign: int) -> float:
        if not onset.probability:
            return math.inf if onset.std_error else 0.0
        first, second = down.std_error / onset.probability * slot, values[name] * (onset.std_error / onset.probability)
        # The two errors may cancel, but not beyond what the correlation is known to.
        return error_of_sum(first, second, -0.9999 * sign * together)

    spreads = (onset.std_error / slot, of_ratio("mtbf", -1), of_ratio("mean_down_time", 1), *[down.std_error] * 2)
    return dict(zip(FIGURES, spreads, strict=True))


def run_estimates(outcome: Outcome) -> tuple[Estimate, Estimate, Estimate]:
    return outcome.estimates[DOWN], outcome.estimates[ONSET], outcome.estimates[BOTH]


@dataclass(frozen=True, repr=False)
class LinkReliability(Result):
    """How often a link fails, and for how long. It is down in a slot if that and the survival time before it are faded.

    The five figures are floats, or 0-d tensors if a gradient was asked for.

    Attributes:
        failure_rate: failures a second.
        mtbf: the mean time from the end of one failure to the start of the next, in seconds.
        mean_down_time: the mean length of a failure, past the survival time, in seconds.
        unavailability, availability: the shares of time down and up.
        margin_db, threshold: the mean power of one branch over the threshold, and the threshold as an envelope level.
        std_error: of the five figures and of `margin_db`, by those names.
        slot, survival_time: seconds. The survival time is cut to whole slots.
        mean_snr_db: the mean SNR at each antenna that the margin implies, for a `Link`.
        method, paths, notes, warnings, partial, tallies: as in `FadeCCDF`.
    """

    failure_rate: Any
    mtbf: Any
    mean_down_time: Any
    unavailability: Any
    availability: Any
    margin_db: float
    threshold: float
    std_error: Mapping[str, float]
    slot: float
    survival_time: float
    method: str
    paths: int = 0
    mean_snr_db: float | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    partial: bool = False
    tallies: tuple[Tally, ...] = field(default=(), repr=False)
    trace_curve: Callable[[], dict[str, list[float]]] = field(default=dict, repr=False, compare=False)
    find_packets: Callable[[], dict[str, Any]] = field(default=dict, repr=False, compare=False)

    drawn_by = staticmethod(plots.plot_reliability)

    def columns(self) -> dict[str, list]:
        names = (*FIGURES, "margin_db")
        return {
            "figure": list(names),
            "value": [number(getattr(self, name)) for name in names],
            "std_error": [self.std_error[name] for name in names],
        }

    def _shown(self) -> tuple[dict[str, list[str]], list[str]]:
        cells, remarks = super()._shown()
        # Six digits would round it to 1.
        cells["value"][FIGURES.index("availability")] = share_up(number(self.unavailability))
        return cells, remarks

    def headline(self) -> str:
        error = f" ± {1.96 * self.std_error['margin_db']:.1g} dB" if self.std_error["margin_db"] else ""
        if self.mean_snr_db is not None:
            snr = f"{self.mean_snr_db:.2f} dB{error}"
            return f"At a mean SNR of {snr}, a margin of {self.margin_db:.2f} dB: {self.sentence()}."
        return f"At a margin of {self.margin_db:.2f} dB{error}: {self.sentence()}."

    def to_record(self) -> dict[str, Any]:
        return {**plain(self), **({} if self.partial else {"curve": self.curve, **self.packets})}

    @functools.cached_property
    def curve(self) -> dict[str, list[float]]:
        """The columns margin_db, mtbf, lower and upper (95%), from minutes to a century. Found on first use."""
        return self.trace_curve()

    @functools.cached_property
    def packets(self) -> dict[str, Any]:
        """The next two figures, their errors (`…_std_error`), and `copy_delays` in seconds. Found on first use."""
        return self.find_packets()

    @property
    def packet_error_rate(self) -> float:
        """The share of packets, or of slots, that are lost after all their copies."""
        return self.packets.get("packet_error_rate", math.nan)

    @property
    def copy_shares(self) -> list[float]:
        """The shares of packets that need a second copy, a third and so on: the tail of the latency."""
        return self.packets.get("copy_shares", [])

    @property
    def nines(self) -> float:
        """-log10 of the unavailability."""
        down = number(self.unavailability)
        return 0.0 - math.log10(down) if down else math.inf

    def sentence(self) -> str:
        """Return the answer as a designer would say it."""
        mtbf, lasting, down = map(number, (self.mtbf, self.mean_down_time, self.unavailability))
        if math.isnan(down):
            return "not begun"
        if down == 1 and not number(self.failure_rate):
            return "always down"
        if not number(self.failure_rate):
            failures = "no failure was seen to begin" if self.std_error["failure_rate"] else "no failure ever begins"
        else:
            failures = f"one failure in {time_span(mtbf)}, lasting {time_span(lasting)}"
        return f"{failures}; {self.nines:.1f} nines" if down else failures


def number(value: Any) -> float:
    return float(value.detach() if hasattr(value, "detach") else value)
