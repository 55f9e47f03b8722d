"""`measure_error_curve`: a user's own receiver on a steady channel."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from torchfade.sionna.harness import Frame, Harness
from torchfade.sionna.model import FadingModel
from torchfade.sionna.noise import noise_powers
from torchfade.support import checks
from torchfade.support.devices import CPU
from torchfade.support.numerics import finite
from torchfade.support.tracking import track
from torchfade.support.warning import warn

_FEWEST_ERRORS = 5
_SAME_DB = 0.01
_PHASE_TRIALS = 6


def _steady_matrix(antennas: int, senders: int) -> torch.Tensor:
    """Return gains [antennas, senders] with a power of 1 from each sender.

    With no more senders than antennas the columns are orthogonal, so every precoder and layer has that power too. With
    more, the phases of a Zadoff-Chu sequence keep the precoders of a DFT codebook out of a null.
    """
    row, column = np.ogrid[:antennas, :senders]
    turns = row * column / max(antennas, senders) + column * (column + senders % 2) / (2 * senders)
    return torch.from_numpy(np.exp(2j * math.pi * turns) / math.sqrt(antennas))


class _SteadyChannel:
    """The same flat channel in every frame, but for a phase at each receive antenna, as no real one lines them up."""

    def __init__(self, fading: FadingModel, frames: int) -> None:
        self.delays, form = fading.channel.taps()
        self.antennas, self.senders, _ = form.layout.places
        self.matrix = _steady_matrix(self.antennas, self.senders) * fading.channel.power.sqrt().item()
        self.frames, self.random = frames, torch.Generator().manual_seed(0)

    def __call__(self, frame: Frame, sender_phases: torch.Tensor | float = 0.0) -> torch.Tensor:
        shape = (self.frames, self.antennas, self.senders, len(self.delays), frame.steps)
        taps = torch.zeros(shape, dtype=torch.complex128, device=CPU)
        phases = 2 * math.pi * torch.rand(self.frames, self.antennas, 1, 1, generator=self.random, device=CPU)
        phases = phases + sender_phases
        taps[:, :, :, self.delays.index(min(self.delays))] = self.matrix[..., None] * (1j * phases).exp()
        return taps


def _count(
    harness: Harness, channel: Callable[[Frame], torch.Tensor], ebno_db: float, batch_size: int, errors: int, most: int
) -> np.ndarray:
    """Return each frame's share of wrong blocks, up to so many failed frames or the `most` frames."""
    batches: list[np.ndarray] = []
    failed = 0
    while failed < errors and len(batches) * batch_size < most:
        batches.append(harness(ebno_db, batch_size, channel).blocks)
        failed += int(np.count_nonzero(batches[-1]))
    return np.concatenate(batches)


def _differ(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether the means are over five standard errors apart."""
    error = np.append(first, second).std() * math.sqrt(1 / len(first) + 1 / len(second))
    return abs(first.mean() - second.mean()) > 5 * error


def _measured_offset_db(noises: dict[float, list[float]], power: float) -> float:
    """Return a symbol's SNR less `ebno_db`, from the noise powers that were seen at each value of that."""
    offsets = [10 * math.log10(power / noise) - ebno_db for ebno_db, seen in noises.items() for noise in seen if noise]
    if not offsets or np.ptp(offsets) > _SAME_DB:
        warn(
            "The model's noise is not one level of Sionna's AWGN, so ebno_db is taken as the SNR of a symbol. Set "
            "snr_offset_db=0 if it is, or for an Eb/N0 to 10 log10 of the information bits in a symbol."
        )
        return 0.0
    offset_db = float(np.mean(offsets))
    if abs(offset_db) < _SAME_DB:
        return 0.0
    warn(
        f"By the model's noise, the SNR of a symbol is ebno_db {offset_db:+.2f} dB. The curve is against that SNR, as "
        f"a Link needs. Set snr_offset_db={offset_db:.2f} to confirm it."
    )
    return offset_db


def _check_waterfall(rates: dict[float, float], values: list[float]) -> None:
    if sum(rate < 1 for rate in rates.values()) < 2:
        left = [each for each in values if each not in rates]
        seen = f"hardly fails from {left[0]:g} dB on" if left else "always fails" if values else "was given no SNR"
        raise ValueError(
            f"model {seen}, so snr_dbs hold under two points of its waterfall. Give SNRs across it, about 0.5 dB apart."
        )
    if (last := rates[max(rates)]) > 0.05:
        warn(f"The curve ends at a rate of {last:.2g}, so most losses lie beyond it. Give higher or closer SNRs.")


def measure_error_curve(
    model: Callable[..., Any],
    fading: FadingModel,
    snr_dbs: Sequence[float] | torch.Tensor,
    batch_size: int = 250,
    *,
    errors: int = 100,
    max_frames: int = 10_000,
    soft_estimates: bool = False,
    snr_offset_db: float | None = None,
) -> list[list[float]]:
    """Return pairs of a symbol's SNR in dB and the model's block error rate there, for `Link(error_curve=…)`.

    The channel is flat and steady, with a power of 1 from each transmit antenna over all receive antennas together.
    The curve ends before the first point with under five errors.

    Args:
        snr_dbs: each is passed to the model as `ebno_db`.
        errors: a point is counted to so many, within `max_frames`.
        snr_offset_db: the SNR of a symbol less `ebno_db`. With None it is measured from the noise that the model gives
            to Sionna's channel, for symbols with an energy of 1 over all transmit antennas. A warning tells of an
            offset that is not 0, or cannot be measured.
    """
    harness, values = Harness(model, fading, soft_estimates), sorted(finite("snr_dbs", snr_dbs, CPU).flatten().tolist())
    batch_size = checks.whole("batch_size", batch_size, 1, 10**7)
    errors = checks.whole("errors", errors, _FEWEST_ERRORS, 10**9)
    most = checks.whole("max_frames", max_frames, 1, 10**12)
    if snr_offset_db is not None:
        snr_offset_db = checks.real("snr_offset_db", snr_offset_db, least=-150, most=150)
    steady, counted, noises = _SteadyChannel(fading, batch_size), {}, {}
    for ebno_db in track(values, "error curve"):
        with noise_powers() as noises[ebno_db]:
            blocks = _count(harness, steady, ebno_db, batch_size, errors, most)
        if np.count_nonzero(blocks) < _FEWEST_ERRORS:
            break
        counted[ebno_db] = blocks
    rates = {ebno_db: float(blocks.mean()) for ebno_db, blocks in counted.items()}
    if rates and steady.senders > steady.antennas:
        # No matrix of this shape treats all precoders alike. Over random phases a precoder's mean gain is 1, so the
        # curve is right if they change nothing.
        middle = min(rates, key=lambda each: abs(rates[each] - 0.5))
        phases = 2 * math.pi * torch.rand(_PHASE_TRIALS, steady.senders, 1, generator=steady.random, device=CPU)
        others = (functools.partial(steady, sender_phases=each) for each in phases)
        if any(_differ(counted[middle], _count(harness, each, middle, batch_size, errors, most)) for each in others):
            raise ValueError(
                "model's error rate depends on the phases of its transmit antennas, so it has no one curve. Measure "
                "it without the precoder, on one transmit antenna."
            )
    _check_waterfall(rates, values)
    if snr_offset_db is None:
        snr_offset_db = _measured_offset_db(noises, fading.channel.power.item())
    return [[ebno_db + snr_offset_db, rate] for ebno_db, rate in rates.items()]
