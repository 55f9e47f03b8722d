"""How likely is a wireless link to stay in a fade for too long?"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torchfade.backward.value_function import ValueFunction, value_function
    from torchfade.channels.doppler import DopplerChannel
    from torchfade.channels.ou import OUChannel, hoyt, rayleigh, rice
    from torchfade.channels.projection import projected_coefficients
    from torchfade.checks import FadeWarning
    from torchfade.estimators.ccdf import fade_ccdf
    from torchfade.estimators.margin import FadeMargin, fade_margin
    from torchfade.estimators.results import FadeCCDF
    from torchfade.estimators.sampling import Batch, Progress
    from torchfade.estimators.single_fades import FadeLengths, FadeStatistics, fade_lengths, fade_statistics
    from torchfade.simulation.paths import simulate, simulate_gain
    from torchfade.traces.fit import Fit, fit, measure
    from torchfade.traces.reading import Trace, read_trace

__version__ = "0.1.0"

__all__ = [
    "Batch",
    "DopplerChannel",
    "FadeCCDF",
    "FadeLengths",
    "FadeMargin",
    "FadeStatistics",
    "FadeWarning",
    "Fit",
    "OUChannel",
    "Progress",
    "Trace",
    "ValueFunction",
    "fade_ccdf",
    "fade_lengths",
    "fade_margin",
    "fade_statistics",
    "fit",
    "hoyt",
    "measure",
    "projected_coefficients",
    "rayleigh",
    "read_trace",
    "rice",
    "simulate",
    "simulate_gain",
    "value_function",
]

# Names load on first use, so that the command's help and its errors need not wait for torch.
_MODULES = (
    "checks",
    "channels.ou",
    "channels.projection",
    "simulation.paths",
    "backward.value_function",
    "estimators.ccdf",
    "estimators.margin",
    "estimators.single_fades",
    "traces.fit",
)


def __getattr__(name: str) -> Any:
    if name in __all__:
        for module in _MODULES:
            if (value := getattr(importlib.import_module(f"torchfade.{module}"), name, None)) is not None:
                return value
    raise AttributeError(f"module 'torchfade' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
