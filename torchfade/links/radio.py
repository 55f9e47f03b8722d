"""The air between the modem's two ends: the transmit antennas and their scheme, the interferers, and the receiver."""

import math
from typing import Any

from torchfade.links.array import Array
from torchfade.links.modem import Modem
from torchfade.links.receivers import RECEIVERS, Receiver, Selection, Streams
from torchfade.support import checks
from torchfade.support.devices import CPU
from torchfade.support.numerics import finite

SCHEMES = ("diversity", "beamforming", "multiplexing")
_MOST_SENDERS = _MOST_INTERFERERS = 16


class Radio:
    """See `Link` for the arguments. `interferers` holds their linear powers over the noise."""

    def __init__(
        self,
        antennas: Any,
        correlation: Any,
        scheme: Any,
        delay: Any,
        interferers_db: Any,
        combining: Any,
        modem: Modem,
    ) -> None:
        antennas = checks.whole("transmit_antennas", antennas, 1, _MOST_SENDERS)
        self.senders = Array(antennas, correlation, "transmit_correlation", "transmit_antennas")
        self.scheme = checks.choice("transmit_scheme", scheme, SCHEMES)
        self.delay = checks.real("feedback_delay", delay, least=0)
        if self.delay and scheme != "beamforming":
            raise ValueError("feedback_delay is the age of a beam. Set transmit_scheme=beamforming, or leave it out.")
        decibels = finite("interferers_db", [] if interferers_db is None else interferers_db, CPU).detach().numpy()
        if decibels.ndim > 1 or decibels.size > _MOST_INTERFERERS or (abs(decibels) > 70).any():
            raise ValueError(
                f"interferers_db must list up to {_MOST_INTERFERERS} powers within 70 dB of the noise, as in [10,3]. "
                "They are over the noise, not in dBm."
            )
        self.interferers = 10 ** (decibels.ravel() / 10)
        named = not isinstance(combining, Receiver)
        self.receiver = RECEIVERS[checks.choice("combining", combining, RECEIVERS)] if named else combining
        if scheme == "multiplexing":
            self._check_streams(modem)
            self.receiver = Streams()

    def _check_streams(self, modem: Modem) -> None:
        if modem.modulation:
            raise ValueError(
                "transmit_scheme=multiplexing counts the capacity of all streams, and takes no modulation or mcs. "
                "Give spectral_efficiency alone."
            )
        if not self.receiver.sums:
            raise ValueError(
                f"transmit_scheme=multiplexing decodes from all antennas, so combining={self.receiver} does not go "
                "with it. Leave combining out."
            )

    @property
    def beam_delay(self) -> float | None:
        """The age of the beam in seconds, or None if there is no beam."""
        return self.delay if self.scheme == "beamforming" and self.senders.antennas > 1 else None

    def receiver_for(self, antennas: int) -> Receiver:
        return RECEIVERS["mrc"] if antennas == 1 and isinstance(self.receiver, Selection) else self.receiver

    def diversity(self, array: Array) -> float:
        """Return about how many independent gains add up in a subband, at the least."""
        if not self.receiver.sums:
            return 1.0
        sending = self.senders.diversity if self.scheme == "diversity" else 1.0
        return max(1.0, array.diversity - len(self.interferers)) * sending

    def describe(self) -> list[str]:
        parts = [f"{self.senders.antennas} transmit antennas ({self.scheme})"] * (self.senders.antennas > 1)
        parts += [f"a beam {1e3 * self.delay:g} ms old"] * bool(self.beam_delay)
        if len(self.interferers):
            parts.append(f"interferers at {', '.join(f'{10 * math.log10(each):.3g}' for each in self.interferers)} dB")
        return parts + [str(self.receiver)] * (str(self.receiver) not in ("mrc", "Streams"))

    @property
    def notes(self) -> list[str]:
        bound = "No orthogonal code of rate 1 exists for over two transmit antennas, so this is a bound."
        return [bound] * (self.scheme == "diversity" and self.senders.antennas > 2)
