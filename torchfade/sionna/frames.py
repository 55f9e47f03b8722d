"""A frame's channel as independent complex Gaussians, in which a tilt of its mean power is diagonal."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor

from torchfade.channels.base import Channel
from torchfade.channels.forms import Reception
from torchfade.channels.gains import Gains
from torchfade.links.fading import circular
from torchfade.simulation.runs import stretch_factor
from torchfade.sionna.harness import Frame
from torchfade.support.devices import CPU

_SUBBANDS, _MOMENTS = 24, 3  # At which a channel is judged.
_MOST_SAMPLES = 6000  # Of a channel with no Doppler spectrum.
_THETAS = np.append(0.0, np.geomspace(1e-3, 1e16, 400))
_SHADOWS = np.arange(-12, 8, 0.02)
_PLAIN_SHARE = 0.02


class Candidates(NamedTuple):
    """Channels by their `noise` [count, active], with the others yet to be drawn. The rest is [count].

    `log_weight` is against the whole mixture, and `shares` [count, aims] tells which of its parts a channel is due to.
    """

    noise: np.ndarray
    shadow: np.ndarray
    log_weight: np.ndarray
    shares: np.ndarray
    mean_power: np.ndarray


def complex_normal(random: np.random.Generator, *shape: int) -> np.ndarray:
    return random.standard_normal((*shape, 2)).view(complex)[..., 0] * 0.5**0.5


class FrameChannel:
    """The mean power over a frame, summed over the antennas, is `steady` + Σ (`powers` |z|² + 2 Re `pull`* z)."""

    def __init__(self, channel: Channel, frame: Frame) -> None:
        circular(getattr(channel, "channel", channel))
        self.frame, self.amplitude = frame, channel.power.sqrt().item()
        delays, form = channel.detach().to(CPU).in_units(self.amplitude, 1 / frame.rate).taps()
        self.form = form = replace(form, reception=Reception(), interferers=())
        if not form.lines and frame.steps > _MOST_SAMPLES:
            raise ValueError(
                f"A frame of over {_MOST_SAMPLES:,} samples needs a Doppler spectrum. Use a DopplerChannel."
            )
        width = getattr(channel, "bandwidth", 0.0)
        self.knows_band = frame.caller.frequencies is not None or bool(width) or len(delays) == 1
        band = width * np.linspace(-0.5, 0.5, 257) if frame.caller.frequencies is None else frame.caller.frequencies
        turns = np.exp(-2j * math.pi * np.outer(band, delays))
        counts, self.taps = (form.layout.counts[0] * form.layout.counts[1], len(delays)), len(delays)
        strengths, sights = (
            each.numpy().reshape(counts) for each in (form.powers * form.variance.sum(), form.line_of_sight)
        )
        profile = np.sqrt(strengths.sum(0) / strengths.sum())
        overlap = turns.conj().T @ turns / len(band)
        over_band, shapes = np.linalg.eigh(profile[:, None] * overlap * profile)
        self.spreads, self.to_taps = np.sqrt(strengths.sum(1)), profile[:, None] * shapes
        self.in_time = stretch_factor(form, frame.steps)[0].numpy()
        self.mean = sights[..., None] * (form.mean(form.times(frame.steps, CPU)).numpy() @ [1, 1j])
        self.shape = (len(self.spreads), self.taps, self.in_time.shape[1])
        self.powers = np.einsum("a,b,r->abr", self.spreads**2, over_band.clip(min=0), (self.in_time**2).mean(0)).ravel()
        heard = overlap @ self.mean
        self.pull = (self.spreads[:, None, None] * (self.to_taps.conj().T @ heard @ self.in_time) / frame.steps).ravel()
        self.steady = (self.mean.conj() * heard).real.sum() / frame.steps
        self.turns = turns[np.unique(((np.arange(_SUBBANDS) + 0.5) * len(band) / _SUBBANDS).astype(int))][
            : _SUBBANDS if len(delays) > 1 else 1
        ]
        self.moments = np.unique(((np.arange(_MOMENTS) + 0.5) * frame.steps / _MOMENTS).astype(int))

    @property
    def usual_power(self) -> float:
        return self.steady + self.powers.sum()

    def active(self, lowest: float) -> np.ndarray:
        """Return the numbers of noise that matter at a mean power down to `lowest`."""
        return np.flatnonzero((self.powers > 1e-4 * min(lowest, self.powers.max())) | (abs(self.pull) > 1e-3 * lowest))

    def _tilts(self, active: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the log of the mean power under each of the tilts, and log E[exp(-θ power)] less the steady part's."""
        shrinks, pulls = 1 / (1 + _THETAS[:, None] * self.powers[active]), abs(self.pull[active]) ** 2
        means = self.steady + (self.powers[active] * shrinks - _THETAS[:, None] * pulls * shrinks * (1 + shrinks)).sum(
            1
        )
        return np.log(np.minimum.accumulate(means).clip(min=1e-14 * self.usual_power)), np.log(shrinks).sum(1)

    def draw(self, random: np.random.Generator, count: int, aims: np.ndarray, shares: np.ndarray) -> Candidates:
        """Draw from a mixture, with these shares, of tilts towards these mean powers. An infinite one is no tilt."""
        active, deviation = self.active(aims.min()), self.form.shadowing
        (log_means, log_masses), powers, pull = self._tilts(active), self.powers[active], self.pull[active]

        def tilt_for(log_aims: np.ndarray) -> np.ndarray:
            return np.searchsorted(-log_means, -log_aims).clip(0, len(_THETAS) - 1)

        part, shadow = random.choice(len(aims), count, p=shares), np.zeros(count)
        log_shares = np.log(shares) + np.zeros((count, 1))
        if deviation:
            # A shadow is as likely as the fade that it leaves to the scatter, by Chernoff's bound.
            depths = np.cumsum(np.append(0, _THETAS[1:] * np.diff(np.exp(log_means))))
            odds = scipy.special.softmax(
                depths[tilt_for(np.log(aims)[:, None] - deviation * _SHADOWS)] - _SHADOWS**2 / 2, 1
            )
            odds = (1 - _PLAIN_SHARE) * odds + _PLAIN_SHARE * scipy.special.softmax(-(_SHADOWS**2) / 2)
            flat = (odds.cumsum(1) + np.arange(len(aims))[:, None]).ravel()
            cell = (np.searchsorted(flat, part + random.random(count)) - part * len(_SHADOWS)).clip(
                0, len(_SHADOWS) - 1
            )
            shadow = _SHADOWS[cell] + 0.02 * (random.random(count) - 0.5)
            log_shares += np.log(odds[:, cell].T / 0.02) + (shadow**2 + math.log(2 * math.pi))[:, None] / 2
        tilts = tilt_for(np.log(aims) - deviation * shadow[:, None])
        own = _THETAS[tilts[np.arange(count), part], None]
        shrinks = 1 / (1 + own * powers)
        noise = np.sqrt(shrinks) * complex_normal(random, count, len(active)) - own * shrinks * pull
        # Each tilt's density is written about its own centre: the line of sight's terms would cancel to no digits.
        squares, densities = noise.real**2 + noise.imag**2, np.empty((count, len(aims)))
        for index, column in enumerate(tilts.T):
            theta = _THETAS[column if deviation else column[:1], None]
            apart = noise + theta * pull / (1 + theta * powers)
            densities[:, index] = (squares - (apart.real**2 + apart.imag**2) * (1 + theta * powers)).sum(
                1
            ) - log_masses[column]
        total = scipy.special.logsumexp(densities + log_shares, 1, keepdims=True)
        mean_power = self.steady + squares @ powers + 2 * (noise @ pull.conj()).real
        return Candidates(
            noise, np.exp(deviation * shadow), -total[:, 0], np.exp(densities + log_shares - total), mean_power
        )

    def subband_powers(self, noise: np.ndarray, active: np.ndarray) -> np.ndarray:
        """Return the power summed over the antennas, [count, subbands × moments], from the active noise."""
        row, tap, rank = np.unravel_index(active, self.shape)
        columns = (self.spreads[row] * (self.turns @ self.to_taps)[:, tap])[:, None] * self.in_time[self.moments][
            :, rank
        ]
        columns, means = (
            columns.reshape(-1, len(active)).T,
            (self.turns @ self.mean[..., self.moments]).reshape(self.shape[0], -1),
        )
        gains = (noise[:, row == each] @ columns[row == each] + means[each] for each in range(self.shape[0]))
        return sum(each.real**2 + each.imag**2 for each in gains)  # type: ignore[return-value]

    def taps_of(self, random: np.random.Generator, noise: np.ndarray, active: np.ndarray, scale: np.ndarray) -> Tensor:
        """Return taps [count, antennas, senders, taps, steps], with the other noise drawn and the power scaled."""
        whole = complex_normal(random, len(noise), len(self.powers))
        whole[:, active] = noise
        scatter = self.spreads[:, None, None] * (self.to_taps @ whole.reshape(-1, *self.shape))
        # A line of sight has a random phase.
        factor = self.amplitude * np.sqrt(scale) * np.exp(2j * math.pi * random.random(len(noise)))
        gains = torch.from_numpy(
            ((scatter @ self.in_time.T + self.mean) * factor[:, None, None, None]).reshape(
                len(noise), -1, self.frame.steps
            )
        ).transpose(0, 1)
        return Gains((gains.real, gains.imag), self.form.layout).matrix().unflatten(3, (len(noise), -1)).movedim(3, 0)
