"""Running rounds of paths side by side.

Eager tensor operations are too small to share out: the threads then wait for each other, and on a busy machine that
costs many times the work. So each thread takes whole rounds. A round depends on its place alone, and rounds are added
up in order, so the result does not depend on the threads.
"""

import contextvars
import itertools
import threading
import time
from collections.abc import Callable, Iterable
from concurrent import futures
from typing import Any, NamedTuple

import torch

from torchfade.methods.tally import Tally
from torchfade.support.devices import fits
from torchfade.support.torch_settings import threads
from torchfade.support.tracking import Stopped, stopping_when

_MOST_WORKERS = 8  # More only queue for the interpreter.
_POLL = 1.0  # Seconds.
_ROUND_BYTES = 150e6  # The temporaries of a round, and the heap of its thread.


class Round(NamedTuple):
    sampler: Any
    first: int
    units: int

    def run(self) -> list[Tally]:
        return list(self.sampler.run(self.first, self.units))


def workers_that_fit(device: torch.device, job_bytes: float = 0.0) -> int:
    """Return how many rounds may run at once: each needs its own memory."""
    workers = torch.get_num_threads()
    while workers > 1 and not fits((workers + 1) * (job_bytes + _ROUND_BYTES), device):
        workers -= 1
    return workers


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
    with threads(1), stopping_when(dropped.is_set):
        return each.run()
