"""torchfade inside Sionna. It needs the extra `sionna`."""

from torchfade.sionna.model import FadingModel, FlatFadingModel

__all__ = ["FadingModel", "FlatFadingModel"]
