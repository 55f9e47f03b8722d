"""The choice of a steering. For a model that fails at a strong summed power it is learnt, and checked or refused."""

import math
import time
from dataclasses import replace
from typing import NoReturn

import numpy as np

from torchfade.sionna.frames import complex_normal
from torchfade.sionna.probe import Probe
from torchfade.sionna.projection import Projection
from torchfade.sionna.steering import Steering
from torchfade.sionna.subspace import REPEATS, STRONG
from torchfade.sionna.waterfall import SNRS, effective_db
from torchfade.support.tracking import time_limited

_RANK_ONE_FRAMES, _RANK_ONE_SHARE = 64, 0.15  # A model that fails on so many strong channels of rank one has layers.
_MARGIN_DB = 12.0  # By which what leaks from unused directions stays under the waterfall.
_COUNTED_RATE, _ROUNDS, _ORDINARY, _STEERED = 0.04, 5, 200, 50  # The check against counting, and its frames a round.
_MOST_STRONG = 1  # Of its failures, in channels that the steering takes for strong.
_DEEP_FRAMES, _DEEP_DB, _DEEP_SHARE = 100, 3.0, 0.3  # Of channels so far under the waterfall, this share must fail.


def _refuse(reason: str) -> NoReturn:
    raise ValueError(
        f"model can fail while the channel's summed power is strong, and {reason}. Count its failures with sim_ber, or "
        "give fading only the channel that one stream sees."
    )


def _two_layers(probe: Probe) -> Projection:
    antennas = np.eye(probe.channel.antennas)
    if probe.channel.senders != 2:
        _refuse("its layers are not one on each of two transmit antennas")
    # One antenna alone hears one of the layers, and all the others hear the other.
    matrices = np.stack([antennas, 1 - antennas], 2).repeat(REPEATS, 0)
    first, second = (
        probe.fails_on_flat(STRONG * each).reshape(-1, REPEATS).all(1) for each in (matrices, matrices[..., ::-1])
    )
    return Projection(antennas[~(first | second)], np.eye(2), layers=2)


def _projection(probe: Probe) -> Projection:
    channel, random = probe.channel, probe.random
    counts = channel.antennas, channel.senders
    receive, transmit = (complex_normal(random, _RANK_ONE_FRAMES, count) for count in counts)
    if (
        min(counts) > 1
        and probe.fails_on_flat(STRONG * receive[..., None] * transmit[:, None]).mean() > _RANK_ONE_SHARE
    ):
        return _two_layers(probe)
    usual_db = 10 * math.log10(probe.steering.powers(channel.ordinary(random, _RANK_ONE_FRAMES)).mean())
    depth_db = _MARGIN_DB + max(_MARGIN_DB, usual_db + probe.ebno_db - probe.middle)
    return Projection(probe.used_rows(0, depth_db), probe.used_rows(1, depth_db))


def _agrees_with_counting(steering: Steering, random: np.random.Generator) -> bool:
    """Compare steered frames alone with ordinary ones, at an SNR where both see failures."""
    channel, waterfall = steering.channel, steering.waterfall
    powers = np.concatenate([steering.powers(channel.ordinary(random, _ORDINARY)) for _ in range(_ROUNDS)])
    unit = np.quantile(powers.mean(1), _COUNTED_RATE) / SNRS[waterfall.way]
    ebno_db = waterfall.middle - float(np.quantile(effective_db(powers, unit), _COUNTED_RATE))
    steered, counted, strong = list[float](), list[float](), 0
    for _ in range(_ROUNDS):
        waterfall = replace(steering.waterfall, floor=0.0)
        drawn = steering.proposal(ebno_db).draw(random, waterfall, _STEERED)
        steered.extend(np.exp(drawn.log_weights) * steering.decode(ebno_db, drawn.taps)[1].blocks)
        decibels, errors = steering.decode(ebno_db, channel.ordinary(random, _ORDINARY))
        counted.extend(errors.blocks)
        strong += int(np.count_nonzero(errors.blocks[waterfall.is_strong(decibels)]))
    # A count that is low by chance has too low a variance of its own.
    variance = np.var(steered) / len(steered) + max(np.var(counted), np.mean(steered)) / len(counted)
    return bool(strong <= _MOST_STRONG and abs(np.mean(steered) - np.mean(counted)) <= 4 * math.sqrt(variance))


def _fades_fail(steering: Steering, ebno_db: float, random: np.random.Generator) -> bool:
    """Counting cannot show a leak that matters only at a high SNR. The model then survives the steered fades."""
    waterfall = replace(steering.waterfall, floor=0.0)
    # The weaker half of these channels lies well under the waterfall.
    lower = replace(waterfall, middle=waterfall.middle - _DEEP_DB)
    decibels, errors = steering.decode(ebno_db, steering.proposal(ebno_db).draw(random, lower, _DEEP_FRAMES).taps)
    return bool((errors.blocks[decibels <= np.median(decibels)] > 0).mean() >= _DEEP_SHARE)


def _learnt_steering(probe: Probe) -> Steering:
    """Return a steering that holds up to the SNR of `probe`, which has found failures at a strong summed power."""
    summed, ebno_db, random = probe.steering, probe.ebno_db, probe.random
    projection = _projection(probe)
    sizes = len(projection.receive), len(projection.transmit)
    if min(sizes) < projection.layers or (projection.layers, *sizes) == (
        1,
        summed.channel.antennas,
        summed.channel.senders,
    ):
        _refuse(
            "no fixed precoder, unused antenna or pair of layers explains it, as with uncoded bits on a wide band or "
            "a random precoder"
        )
    steering = Steering(summed.decoder, projection, summed.seed, ebno_db)
    if not _agrees_with_counting(steering, random):
        _refuse(f"steering {projection} disagrees with counting")
    if Probe(steering, ebno_db).finds_strong_failures():
        _refuse(f"also while {projection} is strong")
    if not _fades_fail(steering, ebno_db, random):
        _refuse(f"at {ebno_db:g} dB it survives fades of {projection}")
    return steering


def checked_steering(summed: Steering, ebno_db: float, deadline: float) -> Steering:
    """Return a steering that sees the model's failures up to this SNR: that of the `summed` power, or a learnt one."""
    steering = summed
    if (probe := Probe(summed, ebno_db)).finds_strong_failures():
        with time_limited(deadline - time.monotonic()):
            steering = _learnt_steering(probe)
    if Probe(steering, ebno_db).finds_brief_failures():
        raise ValueError(
            f"At {ebno_db:g} dB, model fails in fades that are far shorter than its frame, and those are not steered. "
            "Count them with sim_ber, or use a shorter frame or a lower ebno_db."
        )
    return steering
