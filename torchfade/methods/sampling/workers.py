"""Running rounds of paths side by side.

Eager tensor operations are too small to share out: the threads then wait for each other, and on a busy machine that
costs many times the work. So each thread takes whole rounds. A round depends on its place alone, and rounds are added
up in order, so the result does not depend on the threads.
"""

import contextlib
import contextvars
import itertools
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from typing import Any, NamedTuple

import torch

from torchfade.methods.tally import Tally
from torchfade.support.tracking import Stopped, stopping_when

_MOST_WORKERS = 8  # More only queue for the interpreter.
_POLL = 1.0  # Seconds.


class Round(NamedTuple):
    sampler: Any
    first: int
    units: int

    def run(self) -> list[Tally]:
        return list(self.sampler.run(self.first, self.units))


@contextlib.contextmanager
def threads(count: int) -> Iterator[None]:
    """Set the threads of tensor operations, and put the caller's back."""
    before = torch.get_num_threads()
    if count != before:
        torch.set_num_threads(count)
    try:
        yield
    finally:
        if count != before:
            torch.set_num_threads(before)


class Runner:
    """Runs the next round, and begins those that will probably follow it. A long round asks `should_stop` too."""

    def __init__(self, workers: int, should_stop: Callable[[], bool]) -> None:
        self.workers, self.should_stop = min(workers, _MOST_WORKERS), should_stop
        self._pool = futures.ThreadPoolExecutor(self.workers)
        self._begun: dict[Round, tuple[futures.Future, threading.Event]] = {}

    def __call__(self, upcoming: Iterable[Round]) -> list[Tally]:
        rounds = list(itertools.islice(upcoming, 2 * self.workers - 1))
        self._drop(keep=rounds)
        if len(rounds) == 1 and not self._begun:
            return self._run_here(rounds[0])
        for each in rounds:
            if each not in self._begun:
                dropped = threading.Event()
                self._begun[each] = self._pool.submit(contextvars.copy_context().run, _run, each, dropped), dropped
        future = self._begun[rounds[0]][0]
        while not futures.wait([future], _POLL).done:
            if self.should_stop():
                raise Stopped
        return self._begun.pop(rounds[0])[0].result()

    def _run_here(self, only: Round) -> list[Tally]:
        due = time.monotonic() + _POLL

        def interrupt() -> bool:
            nonlocal due
            if time.monotonic() < due:
                return False
            due = time.monotonic() + _POLL
            return self.should_stop()

        with stopping_when(interrupt):
            return only.run()

    def _drop(self, keep: list[Round]) -> None:
        for each in self._begun.keys() - keep:
            future, dropped = self._begun.pop(each)
            future.cancel()
            dropped.set()

    def close(self) -> None:
        self._drop(keep=[])
        self._pool.shutdown()


def _run(each: Round, dropped: threading.Event) -> list[Tally]:
    with stopping_when(dropped.is_set):
        return each.run()
