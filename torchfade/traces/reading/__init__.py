"""From a table whose columns have their roles to evenly spaced powers."""

from torchfade.traces.reading.trace import Trace, read_trace

__all__ = ["Trace", "read_trace"]
