"""What all methods that draw paths share."""

from torchfade.methods.sampling.loop import Sampler, SamplingMethod

__all__ = ["Sampler", "SamplingMethod"]
