"""A modem: from the SINRs of a packet's copies to the power R, below which as a threshold the packet gets through."""

import copy
import json
import math
from importlib import resources
from typing import Any, Self

import numpy as np
from torch import Tensor

from torchfade.channels.loss_curve import LossCurve
from torchfade.links.error_curve import ErrorCurve
from torchfade.links.information import MODULATIONS, Information, Modulated
from torchfade.links.losses import LossRule, ShortPacket
from torchfade.support import checks
from torchfade.support.devices import CPU
from torchfade.support.numerics import doubles

HARQ = ("chase", "incremental", "none")
_MOST_COPIES = 16


class _DefaultRate(float):
    """A default that can be told from the same value given beside an MCS."""


RATE: float = _DefaultRate(1.0)


def _scheme(mcs: Any, table: Any) -> tuple[str, float]:
    """Return the modulation and the bits a symbol of an MCS."""
    tables = json.loads(resources.files(__package__).joinpath("mcs.json").read_text())
    rows = tables[str(checks.whole("mcs_table", table, 1, 3))]
    index = checks.whole("mcs", mcs, 0, len(rows["rate_x1024"]) - 1)
    bits = rows["bits_per_symbol"][index]
    return next(name for name, each in MODULATIONS.items() if each == bits), bits * rows["rate_x1024"][index] / 1024


class Modem:
    """See `Link` for the arguments.

    Attributes:
        snr: where a steady flat channel loses half of its single packets, linear.
        curve: the chance of a loss, which is one half at `snr`; None for a plain threshold.
        streams: how many carry a packet together; None for as many as the receiver returns.
    """

    streams: int | None = None

    def __init__(
        self,
        spectral_efficiency: Any,
        modulation: Any,
        mcs: Any,
        mcs_table: Any,
        packet_bits: Any,
        error_curve: Any,
        loss: Any,
        transmissions: Any,
        transmission_interval: Any,
        harq: Any,
    ) -> None:
        if mcs is not None:
            if not isinstance(spectral_efficiency, _DefaultRate) or modulation is not None:
                raise ValueError("mcs sets spectral_efficiency and modulation. Give it, or the other two.")
            modulation, spectral_efficiency = _scheme(mcs, mcs_table)
        self.mcs, self.rate = mcs, checks.real("spectral_efficiency", spectral_efficiency, above=0, least=1e-3, most=20)
        self.modulation, self.information = None, Information()
        if modulation is not None:
            spelt = modulation.lower().replace("-", "") if isinstance(modulation, str) else modulation
            self.modulation = checks.choice("modulation", spelt, MODULATIONS)
            self.information = Modulated(bits := MODULATIONS[self.modulation])
            if self.rate > bits - 1e-3:
                raise ValueError(
                    f"modulation={self.modulation} carries under {bits} bits a symbol, and spectral_efficiency is "
                    f"{self.rate:g}. Lower that, or take a larger modulation."
                )
        self.rule = self._rule(packet_bits, error_curve, loss)
        self.curve = None if self.rule is None else self.rule.curve()
        ideal = (
            self.information.snr_for(doubles(self.rate * math.log(2), CPU)).item() if modulation else 2**self.rate - 1
        )
        self.snr = ideal if self.curve is None else self.curve.snr_at(0.0)
        self.copies, self.harq = checks.whole("transmissions", transmissions, 1, _MOST_COPIES), harq
        checks.choice("harq", harq, HARQ)
        if self.copies > 1 and transmission_interval is None:
            raise ValueError("transmissions needs the time between copies. Set transmission_interval, as in 0.25ms.")
        self.interval = checks.real("transmission_interval", transmission_interval or 0.0, least=0)
        self._match_curve()

    def _rule(self, packet_bits: Any, error_curve: Any, loss: Any) -> LossRule | None:
        rules = {"packet_bits": packet_bits, "error_curve": error_curve, "loss": loss}
        if len(given := [name for name, each in rules.items() if each is not None]) > 1:
            raise ValueError(f"{' and '.join(given)} are set together, and each is a whole loss rule. Give one.")
        if packet_bits is not None:
            return ShortPacket(checks.whole("packet_bits", packet_bits, 8, 10**12), self.rate, self.information)
        if loss is not None and not isinstance(loss, LossRule):
            raise ValueError(f"loss must be an instance of torchfade.LossRule, not {loss!r}.")
        return loss if error_curve is None else ErrorCurve.of(error_curve)

    def changed(self, **attributes: Any) -> Self:
        changed = copy.copy(self)
        vars(changed).update(attributes)
        if "curve" not in attributes:
            changed._match_curve()
        return changed

    def _blocks(self, streams: int = 1) -> int:
        """Return over how many copies and streams the best code spreads a packet. Any other rule is of one block."""
        if not isinstance(self.rule, ShortPacket):
            return 1
        return (self.streams or streams) * (self.copies if self.harq == "incremental" else 1)

    def _match_curve(self) -> None:
        """Give `curve` the shape of the code over all blocks. It stays at `snr`, as R refers to one transmission."""
        if isinstance(self.rule, ShortPacket):
            joint = self.rule.curve(self._blocks())
            self.curve = LossCurve(joint.decibels + 10 * math.log10(self.snr / joint.snr_at(0.0)), joint.normals)

    @property
    def decoding_noise(self) -> int:
        """How many times a packet is decoded on its own luck."""
        return 0 if self.curve is None else self.copies if self.harq == "none" else 1

    def _parts(self, sinr: Tensor) -> tuple[Tensor, float]:
        """Return the SINRs [choices, parts, attempts, slots, paths], and how many of their means add up in a block."""
        added = sinr.shape[1] / self._blocks(sinr.shape[1])
        if self.harq == "chase" or self.copies == 1:
            return (sinr.squeeze(4) if self.copies == 1 else sinr.sum(4)).flatten(1, 2)[:, :, None], added
        copies = sinr.flatten(1, 2).transpose(2, 3)
        return (copies, added) if self.harq == "none" else (copies.flatten(1, 2)[:, :, None], added * self.copies)

    def _needed(self, decoding_noise: Tensor | None, sinr: Tensor) -> Tensor:
        """Return the effective SNR of a block that each packet needs, or with no noise that half of them do."""
        curve, median = self.curve, self.snr
        if isinstance(self.rule, ShortPacket) and (blocks := self._blocks(sinr.shape[1])) > 1:
            curve = self.rule.curve(blocks)
            median = 10 ** (np.interp(0.0, curve.normals, curve.decibels).item() / 10)
        if curve is None or decoding_noise is None:
            return sinr.new_full((1, 1, 1), median)
        return curve.needed(decoding_noise.to(sinr.dtype))

    def power(self, sinr: Tensor, decoding_noise: Tensor | None) -> Tensor:
        """Return R [slots, paths], from SINRs [choices, streams, subbands, slots, copies, paths] at a mean SNR of 1."""
        return self.attempts(sinr, decoding_noise).amax((0, 1))

    def attempts(self, sinr: Tensor, decoding_noise: Tensor | None) -> Tensor:
        """Return R for each attempt to decode, [choices, attempts, slots, paths]."""
        (parts, added), needed = self._parts(sinr), self._needed(decoding_noise, sinr)
        if parts.shape[1] == added == 1:
            return parts.squeeze(1) * (self.snr / needed)
        # Past saturation the information tells no SNRs apart, so the rest is taken as on a flat channel.
        told = needed.clamp(max=self.information.highest_snr)
        target = (self.information.carried(told) / added).expand(parts.shape[2:]).flatten()
        gain = self.information.gain_for(parts.flatten(2), target).unflatten(1, parts.shape[2:])
        return self.snr * told / needed / gain

    def below(self, sinr: Tensor, decoding_noise: Tensor | None, level: Tensor) -> Tensor:
        """Return R < `level` without solving for R."""
        (parts, added), needed = self._parts(sinr), self._needed(decoding_noise, sinr)
        if parts.shape[1] == added == 1:
            return self.power(sinr, decoding_noise) < level
        told = needed.clamp(max=self.information.highest_snr)
        carried = self.information.carried(parts * (self.snr / level * told / needed).to(parts.dtype)).mean(1)
        return (carried * added < self.information.carried(told)).flatten(0, 1).all(0)

    def overflow(self, bandwidth: float, slot: float) -> list[str]:
        """Return a warning if the packet's copies do not fit in `bandwidth` Hz and `slot` seconds."""
        carried = self.rate * bandwidth * slot / self.copies
        if not isinstance(self.rule, ShortPacket) or not bandwidth or self.rule.bits <= carried * (1 + 1e-9):
            return []
        each = f" in each of {self.copies} copies" * (self.copies > 1)
        return [
            f"packet_bits={self.rule.bits} does not fit: at {self.rate:.4g} bit/s/Hz, a slot of {1e3 * slot:g} ms and "
            f"{bandwidth / 1e6:g} MHz carries {math.floor(carried * (1 + 1e-9)):,} bits{each}. Raise bandwidth, slot "
            "or the rate, or shorten the packet."
        ]

    def describe(self) -> list[str]:
        parts = [f"MCS {self.mcs}"] * (self.mcs is not None) + [
            str(each) for each in (self.modulation, self.rule) if each
        ]
        return parts + [f"{self.copies} copies {1e3 * self.interval:g} ms apart (harq={self.harq})"] * (self.copies > 1)

    @property
    def notes(self) -> list[str]:
        if self.mcs is None or not (self.rule is None or isinstance(self.rule, ShortPacket)):
            return list(getattr(self.rule, "notes", ()))
        return [f"The code of MCS {self.mcs} is taken as ideal. A real one needs more SNR: give its error_curve."]
