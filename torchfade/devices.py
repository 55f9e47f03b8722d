"""The run's device and its memory."""

import contextlib
import os
from pathlib import Path

import torch

CPU = torch.device("cpu")


def resolve_device(device: str | torch.device) -> torch.device:
    """Return the CPU or a CUDA device that exists."""
    try:
        resolved = torch.device(device)
    except (RuntimeError, TypeError):
        resolved = None
    if resolved is None or resolved.type not in ("cpu", "cuda"):
        raise ValueError(f"device must be cpu, cuda or cuda:N, not {device!r}.")
    # PyTorch keeps the index in one byte, so a large one wraps around.
    if (
        resolved.type == "cuda"
        and int(str(device).partition(":")[2] or resolved.index or 0) >= torch.cuda.device_count()
    ):
        raise ValueError(f"device={device}, but PyTorch sees {torch.cuda.device_count()} GPUs here. Use device=cpu.")
    return resolved


def memory_bytes(device: torch.device) -> int:
    """Return the memory of the device, or of the container where that is less."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    sizes = []
    with contextlib.suppress(AttributeError, OSError, ValueError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            sizes.append(int(Path(limit).read_text()))
    return min(sizes, default=8 * 2**30)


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
