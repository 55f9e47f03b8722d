"""From a file or an array to evenly spaced powers: a format gives a table, whose columns then get their roles."""

from torchfade.traces.reading.trace import Trace, read_trace

__all__ = ["Trace", "read_trace"]
