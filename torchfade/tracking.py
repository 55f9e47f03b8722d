"""A hook through which the application shows the progress of a long loop. The library itself never prints."""

from collections.abc import Callable, Iterable, Sequence
from contextvars import ContextVar
from typing import Any, TypeVar

Item = TypeVar("Item")

tracker: ContextVar[Callable[[Sequence[Any], str], Iterable[Any]] | None] = ContextVar("tracker", default=None)


def track(items: Sequence[Item], label: str) -> Iterable[Item]:
    wrap = tracker.get()
    return wrap(items, label) if wrap else items
