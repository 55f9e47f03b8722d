"""Long loops: their progress bars, and cutting them short.

A bar appears once a loop has proved long, in a terminal or a notebook. In a pipe the library stays quiet.
"""

import contextlib
import math
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any, TypeVar

Item = TypeVar("Item")

DELAY = 2.0  # Seconds.
logs_progress: ContextVar[bool] = ContextVar("logs_progress", default=False)  # Whether a pipe gets bars too.
_interrupt: ContextVar[Callable[[], bool] | None] = ContextVar("interrupt", default=None)
_deadline: ContextVar[float] = ContextVar("deadline", default=math.inf)
caption: ContextVar[Callable[[], str]] = ContextVar("caption", default=str)  # What bars show beside their counts.


class Bar:
    def __init__(self, label: str, unit: str = "") -> None:
        self.label, self.unit, self.begun = label, unit, time.monotonic()
        self._bar: Any = None

    def show(self, done: int, total: int) -> None:
        elapsed = time.monotonic() - self.begun
        if elapsed < DELAY:
            return
        live = bool(sys.stderr and sys.stderr.isatty()) or "ipykernel" in sys.modules
        if self._bar is None and (live or logs_progress.get()):
            from tqdm import tqdm

            look: dict[str, Any] = {"unit": self.unit, "unit_scale": bool(self.unit), "leave": False, "miniters": 1}
            self._bar = tqdm(desc=self.label, total=total, initial=done, **look)
        if self._bar is not None:
            # A log gets ever fewer lines.
            self._bar.total, self._bar.mininterval = total, 0.2 if live else elapsed / 4
            self._bar.set_postfix_str(caption.get()(), refresh=False)
            self._bar.update(done - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


class Stopped(Exception):
    """A loop was cut short."""


@contextlib.contextmanager
def setting(variable: ContextVar[Item], value: Item) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def stopping_when(interrupt: Callable[[], bool]) -> contextlib.AbstractContextManager:
    outer = _interrupt.get()
    return setting(_interrupt, lambda: interrupt() or bool(outer and outer()))


def time_limited(seconds: float | None) -> contextlib.AbstractContextManager:
    return setting(_deadline, min(_deadline.get(), math.inf if seconds is None else time.monotonic() + seconds))


def seconds_left() -> float:
    return _deadline.get() - time.monotonic()


def watched(items: Iterable[Item]) -> Iterator[Item]:
    """Yield the items, but raise `Stopped` once the job is to stop."""
    interrupt = _interrupt.get()
    for item in items:
        if seconds_left() < 0 or (interrupt and interrupt()):
            raise Stopped
        yield item


def track(items: Sequence[Item], label: str) -> Iterator[Item]:
    """Like `watched`, with the progress shown."""
    with contextlib.closing(Bar(label)) as bar:
        for done, item in enumerate(watched(items)):
            bar.show(done, len(items))
            yield item
