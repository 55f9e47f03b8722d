"""The released home of the records that split, resume and watch a sampling job."""

from torchfade.methods.options import Batch, Progress

__all__ = ["Batch", "Progress"]
