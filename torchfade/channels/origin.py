"""What a fitted channel keeps of its fit: the verdict, and how far its parameters are known."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

from torchfade.channels.base import Channel
from torchfade.channels.kinds import build

_WITH_KEY = {"k_factor": "rice", "q": "hoyt"}  # What a Rayleigh fit becomes at the end of an interval.


@dataclass(frozen=True)
class Origin:
    """A channel of this `kind` and `arguments` was fitted.

    Attributes:
        warnings: the reasons not to trust the fit; None if its verdict was not kept.
        intervals: the 95% interval of each parameter.
        rivals: other channels that the recording does not rule out, each as its kind and its arguments.
        unit: "dBm" if the power is in mW, "dBW" if in W, or None.
        link: the arguments of a `Link` that was fitted with the channel, and its `branches`.
        replicates: then, in place of intervals, fits to resampled recordings, each with `arguments` and a `link`.
    """

    kind: str
    arguments: Mapping[str, Any]
    warnings: tuple[str, ...] | None = None
    intervals: tuple[tuple[str, float, float], ...] = ()
    rivals: tuple[Mapping[str, Any], ...] = ()
    unit: str | None = None
    link: Mapping[str, Any] = field(default_factory=dict)
    replicates: tuple[Mapping[str, Any], ...] = ()

    def channel(self, branches: int = 1) -> Channel:
        channel = build(self.kind, {**self.arguments, "branches": branches})
        channel.origin, channel.unit = self, self.unit or channel.unit
        return channel

    def changed(self, arguments: Mapping[str, Any]) -> Self:
        """Return the origin of a channel with some arguments set by hand, which are then taken as known."""
        same = {name for name, value in arguments.items() if self.arguments.get(name, value) == value}
        rivals = self.rivals if same >= self.arguments.keys() else ()
        intervals = tuple(each for each in self.intervals if each[0] in same or each[0] not in arguments)
        own = {name: value for name, value in arguments.items() if name not in same}
        replicates = tuple({**each, "arguments": {**each["arguments"], **own}} for each in self.replicates)
        return replace(self, arguments=arguments, intervals=intervals, rivals=rivals, replicates=replicates)

    @property
    def cautions(self) -> tuple[str, ...]:
        if not self.warnings:
            return ()
        return (f"DO NOT TRUST this result: the channel comes from a fit that was marked so. {self.warnings[0]}",)

    @property
    def notes(self) -> tuple[str, ...]:
        if self.warnings is not None:
            return ()
        return ("The channel's file keeps neither the fit's verdict nor its uncertainty. Run the fit again for them.",)

    def variants(self, branches: int) -> tuple[list[list[Channel]], list[Channel]]:
        """Return the channels at the two ends of each parameter's interval, and the rivals."""

        def made(kind: str, **arguments: Any) -> Channel:
            return Origin(kind, arguments, (), unit=self.unit).channel(branches)

        ends = [
            [
                made(_WITH_KEY.get(name, self.kind) if self.kind == "rayleigh" else self.kind, **changed)
                for changed in ({**self.arguments, name: end} for end in interval)
            ]
            for name, *interval in self.intervals
            if name in self.arguments or name in _WITH_KEY
        ]
        return ends, [made(**rival) for rival in self.rivals]
