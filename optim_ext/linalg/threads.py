"""Keeps CHOLMOD on one thread while it works, and leaves the process as it was.

CHOLMOD asks OpenMP for four threads whatever the machine has, and its BLAS starts more. On the small blocks of a
sparse factor they mostly wait for each other: see ``docs/performance.md``.
"""

import ctypes
import threading
from collections.abc import Iterator
from contextlib import contextmanager


class ThreadLimit:
    """Finds the thread controls of the libraries that an extension module is linked to; it may have none."""

    def __init__(self, extension_path: str) -> None:
        try:
            self._library: ctypes.CDLL | None = ctypes.CDLL(extension_path)
        except OSError:
            self._library = None
        self._has_openmp = hasattr(self._library, "omp_set_max_active_levels")
        self._has_openblas = hasattr(self._library, "openblas_set_num_threads")
        self._lock, self._holders, self._blas_threads = threading.Lock(), 0, 1

    @contextmanager
    def single(self) -> Iterator[None]:
        with self._serial_openmp(), self._serial_blas():
            yield

    @contextmanager
    def _serial_openmp(self) -> Iterator[None]:
        if self._library is None or not self._has_openmp:
            yield
            return
        levels = self._library.omp_get_max_active_levels()  # a setting of the calling thread
        self._library.omp_set_max_active_levels(0)
        try:
            yield
        finally:
            self._library.omp_set_max_active_levels(levels)

    @contextmanager
    def _serial_blas(self) -> Iterator[None]:
        if self._library is None or not self._has_openblas:
            yield
            return
        with self._lock:  # a setting of the process: the first in saves it, and the last out restores it
            if not self._holders:
                self._blas_threads = self._library.openblas_get_num_threads()
                self._library.openblas_set_num_threads(1)
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._library.openblas_set_num_threads(self._blas_threads)
