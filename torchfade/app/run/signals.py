"""Ctrl-C and SIGTERM as a request to stop, so that a job can hand in what it has."""

import contextlib
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any

from torchfade.support.tracking import Stopped, stopping_when


class Signals:
    """`number` is the signal that came, if any. `save` is called as soon as one does."""

    def __init__(self, save: Callable[[], None] = lambda: None) -> None:
        self.save = save
        self.number: int | None = None
        self._handlers: dict[int, Any] = {}

    def should_stop(self) -> bool:
        return self.number is not None

    def _caught(self, number: int, frame: FrameType | None) -> None:
        if self.number == number == signal.SIGINT:
            raise KeyboardInterrupt
        # The round in progress may outlast the scheduler's patience.
        self.save()
        if number == signal.SIGTERM and callable(launchers_own := self._handlers.get(number)):
            # submitit waits for a later signal to requeue the job, which must still be running then.
            launchers_own(number, frame)
        else:
            self.number = number

    @contextlib.contextmanager
    def guarding(self) -> Iterator[None]:
        """Let a signal stop any long loop, and save on the way out, however the job ends."""
        if threading.current_thread() is threading.main_thread():
            self._handlers = {number: signal.signal(number, self._caught) for number in (signal.SIGINT, signal.SIGTERM)}
        try:
            with stopping_when(self.should_stop):
                yield
        except Stopped:
            if self.number is None:
                raise
            print("Stopped before there was any estimate.", file=sys.stderr)
            sys.exit(128 + self.number)
        finally:
            for number, handler in self._handlers.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)
            self.save()
