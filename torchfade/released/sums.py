"""Sums of earlier releases, which do not record all that today's do. Nothing here imports torch."""

from collections.abc import Sequence
from typing import Any

FIRST_LAYOUT = "as in 0.1.0"
UNPLACED = "The stored sums do not record the threshold that they were drawn at, so the margin was sampled anew."
ONE_CAUSE = "The stored sums were drawn without regard to the error curve's floor or steps, so they are set aside."
BY_PLACES = "The stored sums are of places that this release chooses otherwise, so the average was sampled anew."


def whole_sums(tallies: Sequence[Any], limits: Sequence[Any]) -> dict[Any, Any] | None:
    """Return by limit the sums of releases up to 0.3.0, whose tilt drew the shadowing with each path.

    For a long window they held several places instead, and None is returned.
    """
    whole = [tally for tally in tallies if tally.units and not tally.part]
    if any("places" in tally.layout for tally in whole):
        return None
    # Those of nearby thresholds follow a sampler's own.
    owned = {limit: [tally for tally in whole if limit in tally.limits] for limit in limits}
    return {limit: own[own[0].limits.index(limit)] for limit, own in owned.items() if own}


def misses_causes(tally: Any) -> bool:
    """Say whether sums come from a sampler of release 0.3.0, which could miss all but one cause of a loss."""
    return bool(tally.units) and "guided" not in tally.layout


def first_method(tallies: Sequence[Any], limits: int, markov: bool) -> str:
    """Return the method that made sums of release 0.1.0.

    Its "auto" took splitting for a channel with no Markov form. For the others it took importance sampling, or Monte
    Carlo if no value table fitted in memory.
    """
    only = tallies[0]
    if len(tallies) == 1 and only.peak == 0 and only.scale == 1 and len(only.sums) == limits:
        return "mc"
    return "is" if markov else "splitting"


def fade_length_sums(tallies: Sequence[Any], unit: int) -> list[dict[str, Any]]:
    """Return the fields of today's tallies for those of `fade_lengths` in release 0.2.0, or nothing for any others.

    It summed the weights of single paths, and their squares. They become units of `unit` paths.
    """
    if not tallies or tallies[0].layout != "after a tilted slot":
        return []
    (whole, *longer), old = zip(tallies[0].sums, tallies[1].sums, strict=True), tallies[0]
    shorter = [(whole[0] - weight, whole[1] - square) for weight, square in longer]
    units, scale = max(1, old.paths // unit), whole[0] / old.paths or 1.0
    shared = {
        "units": units,
        "peak": 1.0,
        "scale": scale,
        "method": old.method,
        "paths": old.paths,
        "limits": old.limits,
    }
    means = [
        (weight / scale / old.paths, square / scale / scale / old.paths)
        for weight, square in (whole, *longer, *shorter)
    ]
    return [
        {"sums": (units * mean, units * (mean**2 + (square - mean**2) / unit), 0.0, 0.0), **shared}
        for mean, square in means
    ]
