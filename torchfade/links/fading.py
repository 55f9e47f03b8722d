"""The channel under a link: which ones will do, and the line of sight that a profile brings."""

import math
from typing import Any

import torch

from torchfade.channels.base import Channel, check_channel
from torchfade.channels.doppler import DopplerChannel
from torchfade.channels.ou import OUChannel
from torchfade.links.duplicated import Duplicated
from torchfade.links.profiles import Profile


def check_single(channel: Any) -> None:
    if isinstance(check_channel(channel), Duplicated):
        raise ValueError(
            "channel is a Duplicated, and a Link takes one channel. Put the links inside, as in "
            "Duplicated([Link(first, mcs=3), Link(second, mcs=3)])."
        )
    if hasattr(channel, "channel"):
        raise ValueError("channel is a Link already. Give all of a link's arguments to one Link.")


def circular(channel: Channel) -> Channel:
    form = channel.gaussian_form()
    lag = form.variance.new_ones(1) * (channel.correlation_time if isinstance(channel, OUChannel) else 0)
    if form.pinned:
        raise ValueError("A link needs a stationary channel. Leave start out.")
    if not all(math.isclose(*pair.tolist(), rel_tol=1e-9) for pair in (form.variance, form.correlation(lag)[0])):
        raise ValueError(
            f"A link needs I and Q to be alike, and a {channel.family.title()} channel's are not. Use a Doppler, "
            "Rayleigh or Rice channel."
        )
    return channel


def with_profiles_sight(channel: Channel, profile: Profile) -> Channel:
    """Return the channel with the profile's own line of sight, if it has one."""
    if not profile.k_factor:
        return channel
    if channel.family == "rice":
        raise ValueError(
            f"profile={profile.name} brings its own line of sight, and the channel has one too. Set k_factor=0, or "
            "take a profile without one, such as TDL-C."
        )
    scatter = 1 / (1 + profile.k_factor)
    sight = (channel.power * (1 - scatter)).sqrt()
    if isinstance(channel, OUChannel):
        return channel._with(mean=torch.stack([sight, 0 * sight]), diffusion=channel.diffusion * math.sqrt(scatter))
    if not (isinstance(channel, DopplerChannel) and channel.has_spectrum):
        raise ValueError(f"profile={profile.name} turns its line of sight by max_doppler. Give that, and a spectrum.")
    turning = profile.los_doppler * channel.max_doppler
    return channel._with(line_of_sight=sight, scatter=channel.scatter * scatter, los_doppler=turning)
