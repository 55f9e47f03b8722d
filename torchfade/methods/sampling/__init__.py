"""What all methods that draw paths share."""

from torchfade.methods.sampling.loop import SamplingMethod
from torchfade.methods.sampling.sampler import Sampler

__all__ = ["Sampler", "SamplingMethod"]
