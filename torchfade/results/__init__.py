"""What all results share."""

from torchfade.results.base import Result
from torchfade.results.tables import aligned, plain

__all__ = ["Result", "aligned", "plain"]
