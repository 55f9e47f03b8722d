"""What a sweep needs of Slurm beyond submitit: true exit codes, and an end when its jobs have left the queue."""

import _thread
import atexit
import contextlib
import os
import re
import shutil
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from torchfade.app.keys.errors import from_launcher

_POLL = 5.0  # Seconds. It grows as the sweep goes on, to spare the scheduler.


def fail_at_exit(cause: str) -> None:
    """End a Slurm job with a failure, but only once submitit has told the sweep, which must wait for the other jobs."""

    def leave() -> None:
        print(f"error: {cause}", file=sys.stderr, flush=True)
        sys.stdout.flush()
        os._exit(1)

    if os.environ.get("SUBMITIT_EXECUTOR") == "slurm" and sys.argv[0].endswith("_submit.py"):
        atexit.register(leave)


def job_ids(folder: Path) -> list[str]:
    """Return the sweep's latest Slurm jobs, in the order of its own."""
    since = plan.stat().st_mtime if (plan := folder / "sweep.json").exists() else 0
    names = [
        path.name.removesuffix("_submitted.pkl")
        for path in folder.glob(".submitit/*/*_submitted.pkl")
        if path.stat().st_mtime >= since
    ]
    scripted = next(folder.glob(".submitit/*/*_submission.sh"), None)
    ids = [name for name in names if scripted and re.fullmatch(r"\d+(_\d+)?", name)]
    return sorted(ids, key=lambda name: [int(part) for part in name.split("_")])


def _ask(*command: str) -> list[str] | None:
    with contextlib.suppress(OSError, subprocess.SubprocessError):
        return subprocess.run(command, capture_output=True, text=True, check=True, timeout=60).stdout.splitlines()
    return None


def _queued(ids: Sequence[str]) -> bool | None:
    """Say whether any of the jobs waits or runs, or None if Slurm does not answer."""
    listed = _ask("squeue", "--me", "--noheader", "--array", "--format=%i")
    return None if listed is None else bool({line.strip() for line in listed} & set(ids))


def states(folder: Path) -> list[str]:
    """Return what became of each of the sweep's jobs, in Slurm's words; nothing if it did not run on Slurm."""
    if not (ids := job_ids(folder)):
        return []
    arrays = ",".join({name.partition("_")[0] for name in ids})
    rows = _ask("sacct", "--noheader", "--parsable2", "--allocations", "--format=JobID,State", f"--jobs={arrays}") or []
    known = {name: state.split()[0].lower() for name, _, state in (row.partition("|") for row in rows) if state}
    unlisted = "pending" if _queued(ids) else "cancelled before it began, or lost"
    return [f"Slurm job {name}: {known.get(name, unlisted)}" for name in ids]


class _QueueEmpty(BaseException):
    """It is no Exception, so that neither Hydra nor submitit catches it."""


def _leave_the_wait(*_: object) -> None:
    raise _QueueEmpty


@contextlib.contextmanager
def watching(started: list[Path], sweeps: bool) -> Iterator[None]:
    """Wait for exactly as long as a job of the sweep is in the queue.

    submitit waits for ever on a job that sacct does not list, and stops waiting for all once one is cancelled.
    """
    if not (sweeps and shutil.which("squeue")):
        yield
        return
    over, begun = threading.Event(), time.monotonic()

    def pause() -> float:
        return min(60.0, _POLL + (time.monotonic() - begun) / 20)

    def watch() -> None:
        misses = 0
        while misses < 3 and not over.wait(pause()):
            ids = job_ids(started[-1]) if started else []
            misses = misses + 1 if ids and _queued(ids) is False else 0
        if not over.is_set():
            _thread.interrupt_main(signal.SIGURG)

    # Not SIGINT, which a shell has its background commands ignore.
    before = signal.signal(signal.SIGURG, _leave_the_wait)
    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    except _QueueEmpty:
        print("No job of the sweep is in Slurm's queue any more, so it ends here.", file=sys.stderr)
    except Exception as error:
        over.set()
        if not (from_launcher(error) and started and (ids := job_ids(started[-1]))):
            raise
        while _queued(ids):
            time.sleep(pause())
    finally:
        over.set()
        signal.signal(signal.SIGURG, before)
