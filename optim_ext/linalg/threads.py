"""Keeps every BLAS in the process on one thread while our own linear algebra runs, and leaves it as it was.

The threads of a BLAS spin while they wait for each other. Beside another process, or beside the second BLAS that the
wheels of NumPy and SciPy bring between them, that makes a factorisation many times slower than one thread would be.

    with one_thread(n * n):      # round a loop of products and factorisations; holds nest
        ...
        with users_threads:      # round a call of the user's code
            fun(x)
"""

import os
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

FEWEST_THREADED = 32**2  # entries; OpenBLAS starts no threads for a smaller matrix


class Hold:
    """Changes a setting of the process while any thread is inside: the first in changes it, the last out restores it.

    ``change`` returns the function that undoes it.
    """

    def __init__(self, change: Callable[[], Callable[[], object]]) -> None:
        self._change, self._lock, self._inside = change, threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._undo = self._change()
            self._inside += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self._undo()


@cache
def blas_libraries() -> tuple[list[Any], list[Any]]:
    """Those with one pool of threads for the process, and those whose limit may be the calling thread's own.

    Looking for them takes milliseconds, which a process that was started on one thread is spared.
    """
    overrides = (os.environ.get(f"{name}_NUM_THREADS", "1") for name in ("OPENBLAS", "MKL", "BLIS"))
    if os.environ.get("OMP_NUM_THREADS") == "1" and all(count == "1" for count in overrides):
        return [], []
    from threadpoolctl import ThreadpoolController

    found = ThreadpoolController().select(user_api="blas").lib_controllers
    shared = [library for library in found if getattr(library, "threading_layer", None) == "pthreads"]
    return shared, [library for library in found if library not in shared]


def _limit(libraries: list[Any]) -> Callable[[], object]:
    """Sets these to one thread, and returns the function that undoes that."""
    counts = [(library, count) for library in libraries if (count := library.get_num_threads() or 1) > 1]
    _set_counts([(library, 1) for library, _ in counts])
    return lambda: _set_counts(counts)


def _set_counts(counts: list[tuple[Any, int]]) -> None:
    for library, count in counts:
        library.set_num_threads(count)
        if hasattr(library, "clear_controlling_thread"):  # or threadpoolctl 3.8 would ignore every other thread
            library.clear_controlling_thread()


_SHARED_POOLS = Hold(lambda: _limit(blas_libraries()[0]))


class _OneThread(threading.local):
    depth = 0  # of the calling thread's holds, since it last entered the user's code

    def __enter__(self) -> None:
        if not self.depth:
            self.take()
        self.depth += 1

    def __exit__(self, *error: object) -> None:
        self.depth -= 1
        if not self.depth:
            self.release()

    def take(self) -> None:
        self._undo = _limit(blas_libraries()[1])
        _SHARED_POOLS.__enter__()

    def release(self) -> None:
        _SHARED_POOLS.__exit__()
        self._undo()


class _UsersThreads(threading.local):
    """Suspends the calling thread's holds, if it has any. The user's code may run a solve of its own meanwhile."""

    def __init__(self) -> None:
        self._depths: list[int] = []

    def __enter__(self) -> None:
        self._depths.append(depth := _ONE_THREAD.depth)
        if depth:
            _ONE_THREAD.depth = 0
            _ONE_THREAD.release()

    def __exit__(self, *error: object) -> None:
        if depth := self._depths.pop():
            _ONE_THREAD.take()
            _ONE_THREAD.depth = depth


_ONE_THREAD, _NO_HOLD = _OneThread(), nullcontext()
users_threads = _UsersThreads()


def one_thread(entries: float = FEWEST_THREADED) -> AbstractContextManager[None]:
    """A hold for work on arrays of up to so many entries. For small ones it does nothing."""
    return _ONE_THREAD if entries >= FEWEST_THREADED and any(blas_libraries()) else _NO_HOLD
