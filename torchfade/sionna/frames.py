"""The channel of one frame, as a linear map of independent complex Gaussians."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchfade.channels.base import Channel
from torchfade.channels.forms import Reception
from torchfade.links.fading import circular
from torchfade.simulation.runs import stretch_factor
from torchfade.sionna.harness import Frame
from torchfade.support.devices import CPU

_SUBBANDS, _MOMENTS = 24, 3  # At which a channel is judged. Together they are the parts of a frame.
_MOST_SAMPLES = 6000  # Of a channel with no Doppler spectrum.


def complex_normal(random: np.random.Generator, *shape: int) -> np.ndarray:
    return random.standard_normal((*shape, 2)).view(complex)[..., 0] * 0.5**0.5


def _evenly(count: int, length: int) -> np.ndarray:
    return np.unique(((np.arange(count) + 0.5) * length / count).astype(int))


class FrameChannel:
    """Taps are [frames, antennas, senders, taps, steps], in units of the channel's `amplitude`.

    Attributes:
        arrays: the maps [antennas, modes] of the receive and the transmit array.
        profile: each tap's amplitude.
        in_time: the map [steps, modes] of each tap's course.
        mean: the taps of the line of sight, for one frame.
    """

    def __init__(self, channel: Channel, frame: Frame) -> None:
        circular(getattr(channel, "channel", channel))
        self.frame, self.amplitude = frame, channel.power.sqrt().item()
        delays, form = channel.detach().to(CPU).in_units(self.amplitude, 1 / frame.rate).taps()
        form = replace(form, reception=Reception(), interferers=())
        if not form.lines and frame.steps > _MOST_SAMPLES:
            raise ValueError(
                f"A frame of over {_MOST_SAMPLES:,} samples needs a Doppler spectrum. Use a DopplerChannel."
            )
        width = getattr(channel, "bandwidth", 0.0)
        self.knows_band = frame.caller.frequencies is not None or bool(width) or len(delays) == 1
        band = width * np.linspace(-0.5, 0.5, 257) if frame.caller.frequencies is None else frame.caller.frequencies
        subbands = band[_evenly(_SUBBANDS if len(delays) > 1 else 1, len(band))]
        self.phases = np.exp(-2j * math.pi * np.outer(subbands, delays))
        self.moments, self.shadowing, layout = _evenly(_MOMENTS, frame.steps), form.shadowing, form.layout
        self.antennas, self.senders, _ = layout.places
        powers, sight = (each.numpy().reshape(layout.counts) for each in (form.powers, form.line_of_sight))
        receive, transmit = (
            np.eye(count) if matrix is None else matrix.numpy()
            for matrix, count in zip((layout.antennas, layout.senders), layout.counts, strict=False)
        )
        shares = powers / powers.sum()
        self.arrays = receive * np.sqrt(shares.sum((1, 2))), transmit * np.sqrt(shares.sum((0, 2)))
        self.profile = np.sqrt(shares.sum((0, 1)))
        self.in_time = stretch_factor(form, frame.steps)[0].numpy() * math.sqrt(powers.sum() * form.variance.sum())
        course = form.mean(form.times(frame.steps, CPU)).numpy() @ [1, 1j]
        self.mean = np.einsum("ai,sj,ijt,n->astn", receive, transmit, sight, course, optimize=True)[None]

    def noise(self, random: np.random.Generator, frames: int) -> np.ndarray:
        """Return [frames, receive modes, transmit modes, taps × modes in time]."""
        modes = (each.shape[1] for each in self.arrays)
        return complex_normal(random, frames, *modes, len(self.profile) * self.in_time.shape[1])

    def taps(self, random: np.random.Generator, noise: np.ndarray, shadows: np.ndarray) -> np.ndarray:
        """`shadows` [frames] are in deviations of the shadowing."""
        scatter = np.einsum("ai,sj,fijk->fask", *self.arrays, noise, optimize=True)
        scatter = self.profile[:, None] * scatter.reshape(*scatter.shape[:3], len(self.profile), -1) @ self.in_time.T
        # A line of sight has a random phase.
        return scaled(
            scatter + self.mean, np.exp(self.shadowing * shadows / 2 + 2j * math.pi * random.random(len(noise)))
        )

    def ordinary(self, random: np.random.Generator, frames: int) -> np.ndarray:
        """Return taps from the channel's own law."""
        return self.taps(random, self.noise(random, frames), random.standard_normal(frames))

    def gains(self, taps: np.ndarray) -> Tensor:
        """Return the frequency response, [antennas, senders, parts, frames]. Steady taps may have one step."""
        at_moments = taps[..., self.moments] if taps.shape[-1] > 1 else taps
        return torch.from_numpy(self.phases @ at_moments).flatten(3).movedim(0, 3)

    @property
    def to_parts(self) -> np.ndarray:
        """The map [parts, taps × modes in time]."""
        return np.kron(self.phases * self.profile, self.in_time[self.moments])


def scaled(taps: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
    """Return each frame's taps times its amplitude."""
    return taps * amplitudes[:, None, None, None, None]
