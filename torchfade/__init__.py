"""How likely is a wireless link to stay in a fade for too long?"""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from torchfade.released.modules import MovedModules

if TYPE_CHECKING:
    from torchfade.backward.value_function import ValueFunction, value_function
    from torchfade.channels.base import Channel
    from torchfade.channels.doppler import DopplerChannel
    from torchfade.channels.lognormal import lognormal
    from torchfade.channels.nakagami import nakagami
    from torchfade.channels.ou import OUChannel, hoyt, rayleigh, rice
    from torchfade.channels.projection import projected_coefficients
    from torchfade.channels.rain import rain
    from torchfade.channels.steady import steady
    from torchfade.estimators.ccdf import fade_ccdf
    from torchfade.estimators.comparison import MarginTable, compare_margins
    from torchfade.estimators.failure_samples import Failures, sample_failures
    from torchfade.estimators.margin import FadeMargin, fade_margin
    from torchfade.estimators.rare_events import RareProbability, rare_probability
    from torchfade.estimators.reliability import link_reliability
    from torchfade.estimators.reliability_curve import ReliabilityCurve, reliability_curve
    from torchfade.estimators.reliability_result import LinkReliability
    from torchfade.estimators.results import FadeCCDF
    from torchfade.estimators.single_fades import FadeLengths, FadeStatistics, fade_lengths, fade_statistics
    from torchfade.links.duplicated import Duplicated
    from torchfade.links.link import Link
    from torchfade.links.losses import LossRule
    from torchfade.links.receivers import Receiver
    from torchfade.methods.options import Batch, Progress
    from torchfade.simulation.paths import simulate, simulate_gain
    from torchfade.storage.loading import load_channel, load_result
    from torchfade.support.checks import FadeWarning
    from torchfade.traces.analysis import Fit, fit, measure
    from torchfade.traces.reading import Trace, read_trace

__version__ = "0.4.0"

__all__ = [
    "Batch",
    "Channel",
    "DopplerChannel",
    "Duplicated",
    "FadeCCDF",
    "FadeLengths",
    "FadeMargin",
    "FadeStatistics",
    "FadeWarning",
    "Failures",
    "Fit",
    "Link",
    "LinkReliability",
    "LossRule",
    "MarginTable",
    "OUChannel",
    "Progress",
    "RareProbability",
    "Receiver",
    "ReliabilityCurve",
    "Trace",
    "ValueFunction",
    "compare_margins",
    "fade_ccdf",
    "fade_lengths",
    "fade_margin",
    "fade_statistics",
    "fit",
    "hoyt",
    "link_reliability",
    "load_channel",
    "load_result",
    "lognormal",
    "measure",
    "nakagami",
    "projected_coefficients",
    "rain",
    "rare_probability",
    "rayleigh",
    "read_trace",
    "reliability_curve",
    "rice",
    "sample_failures",
    "simulate",
    "simulate_gain",
    "steady",
    "value_function",
]

# Names load on first use, so that the command's help and its errors need not wait for torch.
_MODULES = {
    "backward.value_function": ("ValueFunction", "value_function"),
    "channels.base": ("Channel",),
    "channels.doppler": ("DopplerChannel",),
    "channels.lognormal": ("lognormal",),
    "channels.nakagami": ("nakagami",),
    "channels.rain": ("rain",),
    "channels.steady": ("steady",),
    "channels.ou": ("OUChannel", "hoyt", "rayleigh", "rice"),
    "channels.projection": ("projected_coefficients",),
    "estimators.ccdf": ("fade_ccdf",),
    "estimators.comparison": ("MarginTable", "compare_margins"),
    "estimators.failure_samples": ("Failures", "sample_failures"),
    "estimators.reliability_result": ("LinkReliability",),
    "estimators.reliability": ("link_reliability",),
    "estimators.rare_events": ("RareProbability", "rare_probability"),
    "estimators.reliability_curve": ("ReliabilityCurve", "reliability_curve"),
    "estimators.margin": ("FadeMargin", "fade_margin"),
    "estimators.results": ("FadeCCDF",),
    "estimators.single_fades": ("FadeLengths", "FadeStatistics", "fade_lengths", "fade_statistics"),
    "links.duplicated": ("Duplicated",),
    "links.link": ("Link",),
    "links.losses": ("LossRule",),
    "links.receivers": ("Receiver",),
    "methods.options": ("Batch", "Progress"),
    "simulation.paths": ("simulate", "simulate_gain"),
    "storage.loading": ("load_channel", "load_result"),
    "support.checks": ("FadeWarning",),
    "traces.analysis": ("Fit", "fit", "measure"),
    "traces.reading": ("Trace", "read_trace"),
}
sys.meta_path.append(MovedModules())


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(importlib.import_module(f"torchfade.{module}"), name)
    raise AttributeError(f"module 'torchfade' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
