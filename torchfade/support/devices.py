"""The run's device and its memory."""

import contextlib
import functools
import os
import sys
from pathlib import Path

import torch

from torchfade.support.warning import filtered

CPU = torch.device("cpu")

_GROUPS = Path("/sys/fs/cgroup")
_INTERPRETER = 300_000_000  # Bytes that Python and torch hold before any job.


def resolve_device(device: str | torch.device) -> torch.device:
    """Return the CPU or a CUDA device that exists."""
    try:
        resolved = torch.device(device)
    except (RuntimeError, TypeError):
        resolved = None
    if resolved is None or resolved.type not in ("cpu", "cuda"):
        raise ValueError(f"device must be cpu, cuda or cuda:N, not {device!r}.")
    if resolved.type == "cuda" and (cause := _no_gpu(int(str(device).partition(":")[2] or resolved.index or 0))):
        raise ValueError(f"device={device}, but {cause}. Use device=cpu.")
    return resolved


def _no_gpu(index: int) -> str | None:
    """Return why this GPU cannot be used. The index is the user's: PyTorch keeps it in a byte, which wraps around."""
    if not torch.backends.cuda.is_built():
        return f"this PyTorch ({torch.__version__}) is built without CUDA. Install a CUDA build"
    try:
        # Counting asks only the management library, which also sees GPUs that the driver is too old to start.
        with filtered():
            if index >= (count := torch.cuda.device_count()):
                return f"PyTorch sees {count} GPUs here"
            torch.cuda.init()
    except (RuntimeError, AssertionError) as error:
        return f"CUDA does not start ({' '.join(str(error).split())[:200].rstrip('.')})"
    return None


def free_bytes(device: torch.device) -> int:
    """Return a GPU's free memory on first use, rounded down to a power of two so that blocks keep their size."""
    return _first_free(device.index)


def block_values(device: torch.device) -> int:
    """Return about how many numbers a block of paths should hold."""
    return free_bytes(device) // 256 if device.type == "cuda" else 2**21


def _first_free(index: int | None) -> int:
    # Plain "cuda" is the current GPU, which need not be the first.
    return _free_on(torch.cuda.current_device() if index is None else index)


@functools.cache
def _free_on(index: int) -> int:
    return 1 << (max(1, torch.cuda.mem_get_info(index)[0]).bit_length() - 1)


def memory_bytes(device: torch.device) -> int:
    """Return the memory of the device, or of the container where that is less."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    sizes = []
    with contextlib.suppress(AttributeError, OSError, ValueError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    return min([*sizes, *_group_limits(), *_address_room()], default=8 * 2**30)


@functools.cache
def _group_limits() -> list[int]:
    """Return the limits of this process's control groups and of those above them, as containers and Slurm set."""
    places, limits = {Path()}, []
    with contextlib.suppress(OSError, IndexError):
        own = [Path(line.split(":", 2)[2].lstrip("/")) for line in Path("/proc/self/cgroup").read_text().splitlines()]
        places.update(own, *(place.parents for place in own))
    for place in places:
        for file in (_GROUPS / place / "memory.max", _GROUPS / "memory" / place / "memory.limit_in_bytes"):
            with contextlib.suppress(OSError, ValueError):
                limits.append(max(0, int(file.read_text()) - _INTERPRETER))
    return limits


def _address_room() -> list[int]:
    """Return what a limit such as `ulimit -v` leaves beside the libraries, which map far more than they use."""
    if sys.platform != "linux":
        return []
    import resource

    limits = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return [
        max(0, limit - used) for limit, used in zip(limits, _mapped(), strict=True) if limit != resource.RLIM_INFINITY
    ]


@functools.cache
def _mapped() -> tuple[int, int]:
    """Return the bytes of all mappings and of the data, as they were before the first job."""
    with contextlib.suppress(OSError, ValueError, IndexError):
        pages = Path("/proc/self/statm").read_text().split()
        return int(pages[0]) * os.sysconf("SC_PAGE_SIZE"), int(pages[5]) * os.sysconf("SC_PAGE_SIZE")
    return 0, 0


def keep_freed_memory(device: torch.device) -> None:
    """Spare eager steps a page fault on every temporary: glibc keeps twice the largest block freed, up to 32 MB."""
    if device.type == "cpu":
        torch.empty(30_000_000, dtype=torch.uint8, device=device)


def fits(size: float, device: torch.device) -> bool:
    """Say whether `size` bytes leave room for the interpreter and for temporaries."""
    return size <= 0.6 * memory_bytes(device)


def shortage(size: float, device: torch.device) -> str | None:
    """Return the rest of a sentence that says how `size` bytes do not fit, or None if they do."""
    if fits(size, device):
        return None
    return f"would need {size / 1e9:,.1f} GB of the {memory_bytes(device) / 1e9:.1f} GB on {device}"


def require_memory(size: float, device: torch.device, what: str, remedy: str) -> None:
    if lack := shortage(size, device):
        raise ValueError(f"{what} {lack}. {remedy}")
