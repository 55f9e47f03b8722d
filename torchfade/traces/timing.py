"""The released home of `Irregularities`."""

from torchfade.traces.reading.timing import Irregularities

__all__ = ["Irregularities"]
