"""`measure_error_curve`: a user's own receiver on a steady channel."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch

from torchfade.sionna.harness import Frame, Harness
from torchfade.sionna.model import FadingModel
from torchfade.support import checks
from torchfade.support.devices import CPU
from torchfade.support.numerics import finite
from torchfade.support.tracking import track
from torchfade.support.warning import warn

_FEWEST_ERRORS = 5


def measure_error_curve(
    model: Callable[..., Any],
    fading: FadingModel,
    snr_dbs: Sequence[float] | torch.Tensor,
    batch_size: int = 250,
    *,
    errors: int = 100,
    max_frames: int = 10_000,
    soft_estimates: bool = False,
) -> list[list[float]]:
    """Return pairs of an SNR in dB and the model's block error rate there, for `Link(error_curve=…)`.

    The channel is flat and steady, with a power of 1 over all receive antennas together, and each of `snr_dbs` is
    passed as `ebno_db`. So a link with this curve has its `snr_db` on the model's own scale. A point is counted to
    so many `errors`, within `max_frames`. The curve ends before the first point with under five.
    """
    harness, values = Harness(model, fading, soft_estimates), sorted(finite("snr_dbs", snr_dbs, CPU).flatten().tolist())
    batch_size, errors = (
        checks.whole("batch_size", batch_size, 1, 10**7),
        checks.whole("errors", errors, _FEWEST_ERRORS, 10**9),
    )
    most, (delays, form), pairs = checks.whole("max_frames", max_frames, 1, 10**12), fading.channel.taps(), []

    def steady(frame: Frame) -> torch.Tensor:
        antennas, senders, _ = form.layout.places
        taps = torch.zeros(batch_size, antennas, senders, len(delays), frame.steps, dtype=torch.complex128, device=CPU)
        # Phases that differ from antenna to antenna, as no real channel lines them up.
        phases = 2 * math.pi * torch.rand(batch_size, antennas, senders, 1, generator=phase_source, device=CPU)
        taps[:, :, :, delays.index(min(delays))] = torch.polar(torch.full_like(phases, antennas**-0.5), phases)
        return taps * fading.channel.power.sqrt().item()

    phase_source = torch.Generator().manual_seed(0)
    for snr_db in track(values, "error curve"):
        frames, wrong, failed = 0, 0.0, 0
        while failed < errors and frames < most:
            blocks = harness(snr_db, batch_size, steady).blocks
            frames, wrong, failed = frames + batch_size, wrong + blocks.sum(), failed + int((blocks > 0).sum())
        if failed < _FEWEST_ERRORS:
            break
        pairs.append([snr_db, float(wrong / frames)])
    if sum(rate < 1 for _, rate in pairs) < 2:
        seen = (
            "always fails"
            if len(pairs) == len(values) and pairs
            else f"hardly fails from {values[len(pairs)]:g} dB on"
            if values
            else "was given no SNR"
        )
        raise ValueError(
            f"model {seen}, so snr_dbs hold under two points of its waterfall. Give SNRs across it, about 0.5 dB apart."
        )
    if pairs[-1][1] > 0.05:
        warn(
            f"The curve ends at a rate of {pairs[-1][1]:.2g}, so most losses lie beyond it. Give higher or closer SNRs."
        )
    return pairs
