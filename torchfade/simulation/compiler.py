"""When and how kernels are compiled."""

import functools
import logging
import os
import shutil
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch

Kernel = TypeVar("Kernel", bound=Callable[..., Any])

# Eager seconds that repay a cold compile.
_BREAK_EVEN = 40.0
_OPTIONS = {
    "assert_indirect_indexing": False,
    "size_asserts": False,
    "realize_opcount_threshold": 12,
    "max_fusion_size": 1024,
    "cpp.enable_floating_point_contract_flag": "fast",
}


def _has_compiler() -> bool:
    default = {"darwin": "clang++", "win32": "cl"}.get(sys.platform, "g++")
    return shutil.which(os.environ.get("CXX", default)) is not None


@functools.cache
def _announce() -> None:
    logging.getLogger("torchfade").info("Compiling the step kernel: up to a minute the first time, then seconds.")


def _failures() -> tuple[type[Exception], ...]:
    """Return what torch raises when it cannot compile. Those about Triton are of a class of their own."""
    # Importing these takes a second.
    from torch._dynamo.exc import BackendCompilerFailed
    from torch._inductor import exc

    names = ("TritonMissing", "GPUTooOldForTriton", "InductorError")
    return (BackendCompilerFailed, *(getattr(exc, name) for name in names if hasattr(exc, name)))


def _overwrite(old: Any, new: Any) -> None:
    if isinstance(old, tuple):
        for parts in zip(old, new, strict=True):
            _overwrite(*parts)
    elif old is not None:
        old.copy_(new)


@functools.cache
def _compiled(kernel: Callable[..., Any], in_place: bool) -> Callable[..., Any]:
    _announce()

    def update(state: Any, *arguments: Any) -> Any:
        _overwrite(state, kernel(state, *arguments))
        return state

    # Numbers arrive as tensors and blocks are padded to one size, so only a new kind of step recompiles.
    settings: dict[str, Any] = {"dynamic": False, "fullgraph": True, "options": _OPTIONS}
    return torch.compile(update if in_place else kernel, **settings)


class Compiler:
    """Hands out kernels, compiled or eager. After a fall back to eager, `notes` holds one line that says why.

    The choice depends on the job alone, never on a clock or a cache: compiled code rounds differently, and a seed must
    give the same result each time.
    """

    def __init__(self, mode: bool | str, device: torch.device) -> None:
        self.mode, self.device = mode, device
        self.active = False
        self.halvings = 0  # Of every block, after the device ran out of memory.
        self.notes: list[str] = []

    def plan(self, eager_seconds: float) -> None:
        """Choose for a job that would take about this long eagerly on a small CPU."""
        wanted = self.mode is True or (self.mode == "auto" and eager_seconds > _BREAK_EVEN)
        if wanted and not self.notes and self.device.type == "cpu" and not _has_compiler():
            self.notes.append("No C++ compiler was found, so the job runs eagerly. Install g++ to speed it up.")
        self.active = wanted and not self.notes

    def vary_size(self, tensor: torch.Tensor) -> torch.Tensor:
        """Declare that a tensor differs in size from call to call."""
        if self.active:
            torch._dynamo.maybe_mark_dynamic(tensor, list(range(tensor.ndim)))
        return tensor

    def __call__(self, kernel: Kernel, in_place: bool = False) -> Kernel:
        """With `in_place`, a compiled kernel writes its answer over its first argument: fresh memory is slow."""
        if not self.active:
            return kernel
        failures = _failures()

        def guarded(*arguments: Any) -> Any:
            if self.active:
                try:
                    with torch._dynamo.config.patch(recompile_limit=256):
                        return _compiled(kernel, in_place)(*arguments)
                except failures as error:
                    cause = str(error).strip().splitlines()[0]
                    self.notes.append(f"torch.compile failed ({cause}), so the job runs eagerly.")
                    self.active = False
            return kernel(*arguments)

        return cast(Kernel, guarded)
