"""Keeps a compiled library quiet and on one thread while it works, and leaves the process as it was.

CHOLMOD asks OpenMP for four threads whatever the machine has, and its BLAS starts more. On the small blocks of a
sparse factor they mostly wait for each other.
"""

import ctypes
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any


class LinkedLibraries:
    """The settings of the libraries that an extension module is linked to. Any that is not found is left alone."""

    def __init__(self, extension_path: str, blas_prefix: str = "") -> None:
        try:
            self._library: ctypes.CDLL | None = ctypes.CDLL(extension_path)
        except OSError:
            self._library = None
        self.openmp = self._accessors("omp_{}_max_active_levels", ctypes.c_int)
        self.blas = self._accessors(blas_prefix + "openblas_{}_num_threads", ctypes.c_int)
        self.printer = self._accessors("SuiteSparse_config_printf_func_{}", ctypes.c_void_p)
        self.serial_blas = _Hold(*self.blas, held=1) if self.blas else nullcontext()
        self._no_printer = _Hold(*self.printer, held=None) if self.printer else nullcontext()

    @contextmanager
    def single_thread(self) -> Iterator[None]:
        # OpenMP's setting belongs to the calling thread, which therefore shares it with no other.
        with _Hold(*self.openmp, held=0) if self.openmp else nullcontext(), self.serial_blas:
            yield

    def silent(self) -> AbstractContextManager[None]:
        return self._no_printer

    def _accessors(self, name: str, kind: Any) -> tuple[Any, Any] | None:
        """The C functions that get and set a value of this kind."""
        getter, setter = (getattr(self._library, name.format(verb), None) for verb in ("get", "set"))
        if getter is None or setter is None:
            return None
        getter.restype, setter.argtypes, setter.restype = kind, [kind], None
        return getter, setter


class _Hold:
    """Holds a setting at one value while any thread is inside: the first in saves it, and the last out restores it."""

    def __init__(self, getter: Any, setter: Any, held: int | None) -> None:
        self._get, self._set, self._held = getter, setter, held
        self._lock, self._inside, self._saved = threading.Lock(), 0, None

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._saved = self._get()
                self._set(self._held)
            self._inside += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self._set(self._saved)
