"""Ends worker processes together with the programs that they have started.

A process group for each worker would be simpler, but would take it out of reach of Ctrl-Z, of a closing terminal and of
a batch system's signals.
"""

import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

GRACE_SECONDS = 1.0  # for a program to tidy up, or to end its own jobs on other machines


def end_with_descendants(workers: set[int]) -> None:
    if sys.platform == "win32":
        for pid in workers:
            with suppress(OSError):
                subprocess.run(["taskkill", "/F", "/T", "/PID", str(pid)], capture_output=True)
        return
    programs = _frozen_with_descendants(workers) - workers
    _send(workers, signal.SIGKILL)
    _send(programs, signal.SIGTERM)
    _send(programs, signal.SIGCONT)
    deadline = time.monotonic() + GRACE_SECONDS
    while programs and time.monotonic() < deadline:
        time.sleep(0.01)
        programs &= _parents().keys()
    _send(_frozen_with_descendants(programs), signal.SIGKILL)


def _frozen_with_descendants(roots: set[int]) -> set[int]:
    """Each is stopped before its children are listed, so that it cannot start another unseen."""
    frozen: set[int] = set()
    new = roots
    while new:
        _send(new, signal.SIGSTOP)
        frozen |= new
        new = {pid for pid, parent in _parents().items() if parent in frozen} - frozen
    return frozen


def _send(pids: Iterable[int], number: int) -> None:
    for pid in pids:
        with suppress(ProcessLookupError, PermissionError):
            os.kill(pid, number)


def _parents() -> dict[int, int]:
    """The parent of each process that is alive."""
    rows = _rows_from_proc() if sys.platform == "linux" else _rows_from_ps()
    return {int(pid): int(parent) for pid, state, parent in rows if not state.startswith(b"Z")}


def _rows_from_proc() -> list[list[bytes]]:
    rows = []
    for folder in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):  # it has gone
            rows.append([folder.name.encode(), *(folder / "stat").read_bytes().rpartition(b")")[2].split()[:2]])
    return [row for row in rows if len(row) == 3]


def _rows_from_ps() -> list[list[bytes]]:
    try:
        listing = subprocess.run(["ps", "-A", "-o", "pid=", "-o", "stat=", "-o", "ppid="], capture_output=True).stdout
    except OSError:
        return []
    return [line.split() for line in listing.splitlines()]
