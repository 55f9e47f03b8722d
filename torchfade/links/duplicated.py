"""Each packet on several independent links."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from torchfade.channels.base import Channel, check_channel, refuse_gradients
from torchfade.channels.forms import GaussianForm
from torchfade.channels.power_law import PowerLaw
from torchfade.channels.stationarity import LONG_RUN
from torchfade.support.devices import CPU
from torchfade.support.numerics import finite

_MOST_LINKS = 16


def _of_first(name: str) -> Any:
    return property(lambda both: getattr(both.parts[0], name), doc="That of the first link.")


class Duplicated(Channel):
    """A packet is lost only if every link loses it. It serves wherever a link does.

    Link i has the mean SNR `snr_db` plus `offsets_db[i]`, whatever its channel's power. A threshold and a margin refer
    to the first link, before its offset.
    """

    def __init__(self, links: Sequence[Channel], offsets_db: Sequence[float] | None = None) -> None:
        if not isinstance(links, list | tuple) or not 1 <= len(links) <= _MOST_LINKS:
            raise ValueError(f"links must be a list of 1 to {_MOST_LINKS} links, as in Duplicated([first, second]).")
        self.parts = [check_channel(each) for each in links]
        if any(isinstance(each, Duplicated) or each.start is not None for each in self.parts):
            raise ValueError("links must be stationary and single. Leave start out, and list all in one Duplicated.")
        refuse_gradients(offsets_db=offsets_db)
        offsets = finite("offsets_db", [0.0] * len(links) if offsets_db is None else offsets_db, CPU)
        if offsets.shape != (len(links),) or offsets.abs().max() > 100:
            raise ValueError(f"offsets_db must list one offset within 100 dB for each of the {len(links)} links.")
        self.branches, self.offsets_db = self.parts[0].branches, offsets.tolist()

    power, family, k_factor, unit = map(_of_first, ("power", "family", "k_factor", "unit"))
    axis, shadowing_db = map(_of_first, ("axis", "shadowing_db"))  # type: ignore[assignment]
    has_gain, has_law, shape_requires_grad = False, False, True  # type: ignore[assignment]

    def __repr__(self) -> str:
        return f"Duplicated({self.parts!r}, offsets_db={self.offsets_db})"

    def describe(self) -> str:
        pairs = enumerate(zip(self.parts, self.offsets_db, strict=True), 1)
        return "; ".join(
            f"link {at} at {offset:+g} dB: {each.describe() or each.family.title()}" for at, (each, offset) in pairs
        )

    def links(self) -> list[tuple[Channel, float]]:
        def gain(link: Channel) -> float:
            return 1 / (link.power.item() * (link.needed_snr or 1.0))

        pairs = zip(self.parts, self.offsets_db, strict=True)
        return [(link, 10 ** (offset / 10) * gain(link) / gain(self.parts[0])) for link, offset in pairs]

    def _each(self, change: Callable[[Channel], Channel]) -> Self:
        return self._with(parts=[change(each) for each in self.parts])

    def _argument_names(self) -> set[str]:
        if "offsets_db" not in vars(self):
            return set()
        return {"links", "offsets_db"}.union(*(each._argument_names() for each in self.parts))

    def changed(self, **arguments: Any) -> "Duplicated":
        made = Duplicated(arguments.pop("links", self.parts), arguments.pop("offsets_db", self.offsets_db))
        return Duplicated([each.changed(**arguments) for each in made.parts], made.offsets_db) if arguments else made

    def drifts(self, slots: int = LONG_RUN) -> bool:
        return any(each.drifts(slots) for each in self.parts)

    def law(self, time: Any = None) -> PowerLaw:
        raise ValueError("Duplicated links have no closed-form law. Use fade_statistics for their outage, or simulate.")

    def mean_gain(self, times: Tensor) -> Tensor:
        return self.parts[0].mean_gain(times)

    def correlation(self, lags: Tensor) -> Tensor:
        return self.parts[0].correlation(lags)

    def gaussian_form(self) -> GaussianForm:
        """Return the first link's, for rough figures. A method that serves all of them asks for `links`."""
        return self.parts[0].gaussian_form()

    def taps(self) -> tuple[list[float], GaussianForm]:
        raise ValueError("Duplicated links have no one set of taps. Give each link on its own.")

    def in_units(self, amplitude: float, time: float) -> Self:
        return self._each(
            lambda each: each.in_units(each.power.sqrt().item() * amplitude / self.power.sqrt().item(), time)
        )

    def to(self, device: torch.device) -> Self:
        return self._each(lambda each: each.to(device))

    def detach(self) -> Self:
        return self._each(lambda each: each.detach())

    def _tensors(self) -> dict[str, Tensor]:
        return {f"{at}.{name}": each for at, link in enumerate(self.parts) for name, each in link._tensors().items()}

    def check_slot(self, slot: float) -> None:
        for each in self.parts:
            each.check_slot(slot)

    def doubts(self, level: float) -> list[str]:
        return [line for link, factor in self.links() for line in link.doubts(level / factor)]

    def at_one_place(self) -> Self:
        return self._each(lambda each: each.at_one_place()) if any(each.shadowing_db for each in self.parts) else self

    def measured_only(self) -> Self | None:
        if not any(each.measured_only() for each in self.parts):
            return None
        return self._each(lambda each: each.measured_only() or each)

    @property
    def loss_floor(self) -> float:
        return math.prod(each.loss_floor for each in self.parts)

    @property
    def needed_snr(self) -> float:
        return self.parts[0].needed_snr or 1.0

    @property
    def constant(self) -> bool:
        return all(each.constant for each in self.parts)

    @property
    def notes(self) -> tuple[str, ...]:
        assumed = "The links are taken to fade independently. A cause that they share, such as a blockage, is left out."
        return (assumed, *dict.fromkeys(note for each in self.parts for note in each.notes))

    @property
    def cautions(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(line for each in self.parts for line in each.cautions))
