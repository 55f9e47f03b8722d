"""Long loops: their progress bars, and cutting them short.

A bar appears once a loop has proved long, in a terminal or a notebook. A pipe or a file gets none.
"""

import contextlib
import math
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, TypeVar

if TYPE_CHECKING:
    import numpy as np
    from torch import Tensor

Item = TypeVar("Item")
Matrices = TypeVar("Matrices", "Tensor", "np.ndarray")

DELAY = 2.0  # Seconds.
_DECOMPOSING = 4e-10  # Seconds for each n³ of a singular value decomposition, on a small CPU.
_interrupt: ContextVar[Callable[[], bool] | None] = ContextVar("interrupt", default=None)
_deadline: ContextVar[float] = ContextVar("deadline", default=math.inf)
caption: ContextVar[Callable[[], str]] = ContextVar("caption", default=str)  # What bars show beside their counts.


def _is_interactive(stream: Any) -> bool:
    """Say whether the stream leads to a terminal or a notebook."""
    return bool(stream) and (stream.isatty() or type(stream).__module__.startswith("ipykernel"))


class Bar:
    def __init__(self, label: str, unit: str = "") -> None:
        self.label, self.unit, self.begun = label, unit, time.monotonic()
        self._bar: Any = None

    def show(self, done: int, total: int) -> None:
        if self._bar is None and time.monotonic() - self.begun >= DELAY and _is_interactive(sys.stderr):
            from tqdm import tqdm

            look: dict[str, Any] = {"unit": self.unit, "unit_scale": bool(self.unit), "leave": False, "miniters": 1}
            self._bar = tqdm(desc=self.label, total=total, initial=done, mininterval=0.2, **look)
        if self._bar is not None:
            self._bar.total = total
            self._bar.set_postfix_str(caption.get()(), refresh=False)
            self._bar.update(done - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


class Stopped(Exception):
    """A loop was cut short."""


class TooShort(Stopped):
    """The time ran out, or would, before there was any estimate. One needs about so many `seconds`."""

    def __init__(self, seconds: float) -> None:
        self.seconds = seconds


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


def time_share(parts: float) -> contextlib.AbstractContextManager:
    """Limit the next of so many parts to an equal share of the time that is left."""
    return time_limited(seconds_left() / parts)


def must_stop() -> bool:
    interrupt = _interrupt.get()
    return seconds_left() < 0 or bool(interrupt and interrupt())


def decomposable(matrices: Matrices) -> Matrices:
    """Return matrices [..., rows, columns], if there is time to decompose them. That cannot be cut short."""
    seconds = _DECOMPOSING * math.prod(matrices.shape) * min(matrices.shape[-2:])
    if seconds > 1 + max(0.0, seconds_left()):
        raise TooShort(10 * seconds)
    return matrices


def watched(items: Iterable[Item]) -> Iterator[Item]:
    """Yield the items, but raise `Stopped` once the job is to stop."""
    for item in items:
        if must_stop():
            raise Stopped
        yield item


def track(items: Sequence[Item], label: str) -> Iterator[Item]:
    """Like `watched`, with the progress shown."""
    with contextlib.closing(Bar(label)) as bar:
        for done, item in enumerate(watched(items)):
            bar.show(done, len(items))
            yield item
