"""Raising and silencing warnings, without touching what other threads see. Nothing here imports torch."""

import contextlib
import sys
import threading
import warnings
from collections.abc import Iterator
from typing import Any

from torchfade.support.checks import FadeWarning


def warn(*lines: str) -> None:
    """Raise each line as a `FadeWarning` from the caller's own line, however deep the library is."""
    frame: Any = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in ("torchfade", "contextlib"):
        frame, level = frame.f_back, level + 1
    for line in lines:
        warnings.warn(line, FadeWarning, stacklevel=level)


class _ThisThread:
    """Stands in for a filter's pattern of messages."""

    pattern = ""

    def __init__(self) -> None:
        self.thread = threading.get_ident()

    def match(self, message: str) -> bool:
        return threading.get_ident() == self.thread


@contextlib.contextmanager
def filtered(action: str = "ignore", category: type[Warning] = Warning) -> Iterator[None]:
    """Filter this thread's warnings. `warnings.catch_warnings` swaps the filters of the whole process."""
    filters: Any = warnings.filters
    filters.insert(0, entry := (action, _ThisThread(), category, None, 0))
    try:
        yield
    finally:
        with contextlib.suppress(ValueError):
            filters.remove(entry)
