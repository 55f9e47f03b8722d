"""From a user's arguments to a checked problem in the units that the methods work in."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchfade import checks
from torchfade.channels.base import check_channel
from torchfade.channels.ou import OUChannel
from torchfade.channels.projection import check_projection
from torchfade.devices import CPU, resolve_device
from torchfade.events import Problem
from torchfade.numerics import finite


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
        raise ValueError(
            f"dynamics={dynamics} and method=kbe serve OU channels only. Use dynamics=iq with method=splitting."
        )
    level = channel.envelope_level(threshold, threshold_db)
    amplitude = channel.power.sqrt().item()
    problem = Problem(channel.in_units(amplitude, slot), steps, level / amplitude, statistic, dynamics, substeps)
    return at_threshold(problem, problem.threshold), slot, amplitude


def at_threshold(problem: Problem, threshold: Tensor) -> Problem:
    """Return the problem with another threshold, in its own units. A start on the threshold is clear."""
    channel = problem.channel
    starts_faded = None if channel.start is None else bool(channel.power_mean(0.0) < threshold**2 * (1 - 1e-12))
    return replace(problem, threshold=threshold, starts_faded=starts_faded)


def check_durations(durations: Any) -> list[float]:
    values = finite("durations", durations, CPU).detach()
    if values.ndim > 1 or not 1 <= values.numel() <= checks.MAX_DURATIONS:
        raise ValueError(f"durations must be a flat list of 1 to {checks.MAX_DURATIONS:,} numbers.")
    if (values < 0).any():
        raise ValueError(f"durations must be at least 0, not {values.min().item():g}.")
    return values.reshape(-1).tolist()


def check_euler(problem: Problem) -> None:
    """Refuse an Euler step that overshoots the mean, as its paths bear no likeness to the SDE's."""
    if problem.dynamics != "iq" and (rate := problem.channel.rate.max().item()) > 0.5 * problem.substeps * (1 + 1e-9):
        raise ValueError(
            f"dynamics={problem.dynamics} is unstable with steps longer than half the correlation time. "
            f"Set substeps to {int(20 * rate) + 1} or more, or use dynamics=iq."
        )
