"""From a user's arguments to a checked problem in the units that the methods work in."""

from typing import Any

import torch

from torchfade import checks
from torchfade.channels.base import check_channel
from torchfade.channels.ou import OUChannel
from torchfade.channels.projection import check_projection
from torchfade.devices import resolve_device
from torchfade.events import Problem


def pose(
    channel: Any,
    window: Any,
    steps: Any,
    *,
    device: str | torch.device,
    threshold: Any = None,
    threshold_db: Any = None,
    statistic: Any = "total",
    dynamics: Any = "iq",
    substeps: Any = 1,
) -> tuple[Problem, float, float]:
    """Return the problem, the length of a slot, and the amplitude that a gain of 1 stands for."""
    channel = check_channel(channel).to(resolve_device(device))
    steps = checks.whole("steps", steps, 1, checks.MAX_STEPS)
    slot = checks.real("window", window, above=0) / steps
    checks.choice("statistic", statistic, checks.STATISTICS)
    substeps = checks.whole("substeps", substeps, 1, checks.MAX_SUBSTEPS)
    if steps * substeps > checks.MAX_STEPS:
        raise ValueError(f"steps times substeps must be at most {checks.MAX_STEPS:,}. Lower one of them.")
    if checks.choice("dynamics", dynamics, checks.DYNAMICS) == "iq":
        # Exact steps gain nothing from being split.
        substeps = 1
    elif isinstance(channel, OUChannel):
        check_projection(channel, dynamics)
    else:
        raise ValueError(f"dynamics={dynamics} is defined for OU channels only. Use dynamics=iq.")
    level = channel.envelope_level(threshold, threshold_db)
    amplitude = channel.power.sqrt().item()
    starts_faded = None if channel.start is None else bool(channel.power_mean(0.0) < level**2 * (1 - 1e-12))
    scaled = channel.in_units(amplitude, slot)
    return Problem(scaled, steps, level / amplitude, statistic, dynamics, substeps, starts_faded), slot, amplitude


def check_euler(problem: Problem) -> None:
    """Refuse an Euler step that overshoots the mean, as its paths bear no likeness to the SDE's."""
    if problem.dynamics != "iq" and (rate := problem.channel.rate.max().item()) > 0.5 * problem.substeps * (1 + 1e-9):
        raise ValueError(
            f"dynamics={problem.dynamics} is unstable with steps longer than half the correlation time. "
            f"Set substeps to {int(20 * rate) + 1} or more, or use dynamics=iq."
        )
