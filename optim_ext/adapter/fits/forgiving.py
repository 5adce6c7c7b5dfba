"""Calls of a model at points that its author did not choose, where it may fail and should not be heard."""

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from scipy.optimize import OptimizeWarning

from optim_ext.adapter.fits.curves import LengthError
from optim_ext.linalg.arrays import Vector
from optim_ext.linalg.sparse import users_level

MISTAKES = (LengthError, TypeError, NameError, AttributeError, LookupError, ImportError)  # no other point mends these


class Forgiving:
    """A function of the parameters that gives NaN where it would raise. It pickles if the function does."""

    def __init__(self, function: Callable[[Vector], Vector], size: int, expects_failures: bool = False) -> None:
        """Unless it ``expects_failures``, a mistake that shows in the first call is raised."""
        self._function, self._size = function, size
        self.is_called, self.is_mistaken = expects_failures, False
        self.error: Exception | None = None  # the first

    def __call__(self, parameters: Vector) -> Vector:
        was_called, self.is_called = self.is_called, True
        try:
            return self._function(parameters)
        except Exception as error:
            if not was_called and isinstance(error, MISTAKES):
                self.is_mistaken = True
                raise
            self.error = self.error or error
            return np.full(self._size, np.nan)


class _ThisThread:
    """Stands for the pattern of a warning filter. ``catch_warnings`` would change the filters of every thread."""

    def __init__(self) -> None:
        self._owner = threading.get_ident()

    def match(self, message: str) -> bool:
        return threading.get_ident() == self._owner


@contextmanager
def silence() -> Iterator[None]:
    filters: Any = warnings.filters
    filters.insert(0, entry := ("ignore", _ThisThread(), Warning, None, 0))
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        with suppress(ValueError):  # the model may have reset the filters
            filters.remove(entry)


def warn(message: str) -> None:
    warnings.warn(message, OptimizeWarning, stacklevel=users_level())
