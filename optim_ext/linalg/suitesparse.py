"""What scikit-sparse does not offer of the C libraries beneath it. Whatever cannot be found is done without."""

import ctypes
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import numpy as np

from optim_ext.linalg.arrays import Indices, Sparse
from optim_ext.linalg.fill import Fill
from optim_ext.linalg.threads import Hold, one_thread

AMD_INFO, AMD_LNZ, AMD_NMULTSUBS_LDL = 20, 9, 11  # the size of its statistics and two places in them, from amd.h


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

    def minimum_degree(self, lower: Sparse) -> tuple[Indices, Fill] | None:
        """AMD's ordering of a symmetric pattern, and the fill that it has counted on the way."""
        if (amd_order := getattr(self._library, "amd_order", None)) is None:
            return None
        size = lower.shape[0]
        starts, rows = (np.ascontiguousarray(part, np.int32) for part in (lower.indptr, lower.indices))
        order, info = np.empty(size, np.int32), np.zeros(AMD_INFO)
        addresses = [ctypes.c_void_p(array.ctypes.data) for array in (starts, rows, order, info)]
        if amd_order(ctypes.c_int(size), *addresses[:3], None, addresses[3]) < 0:
            return None
        return order, Fill(float(info[AMD_LNZ]) + size, 2 * float(info[AMD_NMULTSUBS_LDL]))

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
