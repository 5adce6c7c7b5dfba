"""What scikit-sparse does not offer of the C libraries beneath it. Whatever cannot be found is done without."""

import ctypes
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

from optim_ext.linalg.threads import Hold, one_thread


class SuiteSparse:
    """The libraries that an extension module is linked to."""

    def __init__(self, extension_path: str) -> None:
        try:
            self._library: ctypes.CDLL | None = ctypes.CDLL(extension_path)
        except OSError:
            self._library = None
        self.openmp = self._accessors("omp_{}_max_active_levels", ctypes.c_int)
        self.printer = printer = self._accessors("SuiteSparse_config_printf_func_{}", ctypes.c_void_p)
        self._no_printer = Hold(lambda: _changed(printer, None)) if printer else nullcontext()

    @contextmanager
    def single_thread(self) -> Iterator[None]:
        """CHOLMOD asks OpenMP for four threads by name, so no limit on their number holds it. One on nesting does."""
        undo = _changed(self.openmp, 0) if self.openmp else lambda: None  # this setting is the calling thread's own
        try:
            with one_thread():
                yield
        finally:
            undo()

    def silent(self) -> AbstractContextManager[None]:
        return self._no_printer

    def _accessors(self, name: str, kind: Any) -> tuple[Any, Any] | None:
        """The C functions that get and set a value of this kind."""
        getter, setter = (getattr(self._library, name.format(verb), None) for verb in ("get", "set"))
        if getter is None or setter is None:
            return None
        getter.restype, setter.argtypes, setter.restype = kind, [kind], None
        return getter, setter


def _changed(accessors: tuple[Any, Any], value: int | None) -> Callable[[], object]:
    """Sets a value, and returns the function that puts the old one back."""
    get, put = accessors
    saved = get()
    put(value)
    return lambda: put(saved)
