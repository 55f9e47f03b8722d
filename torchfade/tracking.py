"""Hooks for long loops: to show their progress, and to cut them short."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any, TypeVar

Item = TypeVar("Item")

tracker: ContextVar[Callable[[Sequence[Any], str], Iterable[Any]] | None] = ContextVar("tracker", default=None)
_interrupt: ContextVar[Callable[[], bool] | None] = ContextVar("interrupt", default=None)


class Stopped(Exception):
    """A loop was cut short."""


@contextlib.contextmanager
def stopping_when(interrupt: Callable[[], bool]) -> Iterator[None]:
    token = _interrupt.set(interrupt)
    try:
        yield
    finally:
        _interrupt.reset(token)


def watched(items: Iterable[Item]) -> Iterator[Item]:
    """Yield the items, but raise `Stopped` once the job is to stop."""
    interrupt = _interrupt.get()
    for item in items:
        if interrupt and interrupt():
            raise Stopped
        yield item


def track(items: Sequence[Item], label: str) -> Iterable[Item]:
    """Like `watched`, with the progress shown."""
    wrap = tracker.get()
    return watched(wrap(items, label) if wrap else items)
