"""Settings of torch that a job needs for a while. Each is put back as it was found, also among several threads."""

import contextlib
import ctypes
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any

import torch


@functools.cache
def _thread_setters() -> list[Callable[[int], Any]]:
    """Return setters for the calling thread alone. torch's own also sets the count with which new threads begin."""
    with contextlib.suppress(OSError, AttributeError):
        library = ctypes.CDLL(torch._C.__file__)
        mkl = [library.MKL_Set_Num_Threads_Local] if torch.backends.mkl.is_available() else []
        return [library.omp_set_num_threads, *mkl]
    return [torch.set_num_threads]


@contextlib.contextmanager
def threads(count: int) -> Iterator[None]:
    """Set the threads of this thread's tensor operations."""
    before = torch.get_num_threads()
    setters = _thread_setters() if count != before else []
    for setter in setters:
        setter(count)
    try:
        yield
    finally:
        for setter in setters:
            setter(before)


def _raise_precision() -> Iterator[Callable[[], None]]:
    """Set each backend's matrix products to full float32, and yield the calls that put them back."""
    if not hasattr(torch.backends, "fp32_precision"):
        # Before 2.9 there is one setting for all backends, which allow_tf32 sets too.
        if (shared := torch.get_float32_matmul_precision()) != "highest":
            torch.set_float32_matmul_precision("highest")
            yield functools.partial(torch.set_float32_matmul_precision, shared)
        return
    for backend in (torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", None)):
        if (seen := getattr(backend, "fp32_precision", "ieee")) in ("tf32", "bf16") and backend is not None:
            # torch reports an inherited value as the backend's own, and "none" makes it inherit.
            backend.fp32_precision = "none"
            before = "none" if backend.fp32_precision == seen else seen
            backend.fp32_precision = "ieee"
            yield functools.partial(setattr, backend, "fp32_precision", before)


class _FullProducts:
    """Matrix products in full float32. The setting is the process's, so the last job to end puts it back."""

    def __init__(self) -> None:
        self._lock, self._jobs = threading.Lock(), 0
        self._restorers: list[Callable[[], None]] = []

    def __enter__(self) -> None:
        with self._lock:
            self._jobs += 1
            self._restorers += _raise_precision()

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._jobs -= 1
            while self._restorers and not self._jobs:
                self._restorers.pop(0)()


_full_products = _FullProducts()


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Undo a caller's autocast and TF32, which would spoil small eigenvalues."""
    with _full_products, contextlib.ExitStack() as stack:
        for kind in ("cpu", "cuda"):
            if torch.is_autocast_enabled(kind):
                stack.callback(torch.set_autocast_enabled, kind, True)
                torch.set_autocast_enabled(kind, False)
        yield
