"""torchfade inside Sionna. It needs the extra `sionna`."""

try:
    import sionna.phy  # noqa: F401
except ImportError as error:
    raise ImportError("torchfade.sionna needs Sionna 2. Install torchfade with its extra: '.[sionna]'.") from error

from torchfade.estimators.error_rates import ErrorRates
from torchfade.sionna.curves import measure_error_curve
from torchfade.sionna.model import FadingModel, FlatFadingModel
from torchfade.sionna.rare import rare_error_rate

__all__ = ["ErrorRates", "FadingModel", "FlatFadingModel", "measure_error_curve", "rare_error_rate"]
