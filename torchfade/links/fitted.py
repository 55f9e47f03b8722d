"""A fitted channel with the link that was fitted around it, if there was one."""

from torchfade.channels.base import Channel
from torchfade.channels.origin import Origin
from torchfade.links.link import Link


def fitted_channel(origin: Origin, branches: int = 1) -> Channel:
    keys = dict(origin.link)
    own = int(keys.pop("branches", 1))
    if own > 1 and branches not in (1, own):
        raise ValueError(
            f"branches={branches} does not go with a link that was fitted with {own} antennas. Leave it out."
        )
    channel = origin.channel(own if own > 1 else branches)
    return Link(channel, **keys) if origin.link else channel


def replicates_of(channel: Channel) -> list[Channel]:
    """Return the channel as each replicate of its fit has it. What the user has set since stays as it is."""
    origin, found = channel.origin, list[Channel]()
    for each in origin.replicates if origin else ():
        bare = Origin(origin.kind, each["arguments"], (), unit=origin.unit).channel(channel.branches)
        given = getattr(channel, "arguments", {})
        fitted = {name: value for name, value in each["link"].items() if str(given.get(name)) == str(origin.link[name])}
        found.append(Link(**{**given, **fitted, "channel": bare}))
    return found
