"""A call on its way to a worker, and what comes back if it raises."""

import pickle
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from optim_ext.parallel.parcels import Key, Lacking, Parcel, open_parcel

SMALL_PARCEL = 2**16  # bytes; it goes with every task, which is cheaper than finding out who lacks it


@dataclass(slots=True, eq=False, repr=False)
class Task:
    """Calls a function with the floating-point settings of the caller, and returns ``Raised`` instead of raising.

    Any pickler can send it, even if the function is a lambda or a closure.
    """

    parcel: Parcel
    errstate: Any
    is_awaited: bool  # some worker is known to lack the parcel

    def __call__(self, item: Any) -> Any:
        return _attempt(self.parcel.function, self.errstate, item)

    def sent(self, with_parcel: bool) -> "SentTask":
        return SentTask(self.parcel.key, self.errstate, self.parcel.packed() if with_parcel else None)

    def __reduce__(self) -> tuple[Any, ...]:
        return self.sent(self.is_awaited or len(self.parcel.packed().body) <= SMALL_PARCEL).__reduce__()


@dataclass(slots=True, eq=False, repr=False)
class SentTask:
    """A task in a worker. It may also return ``Lacking``."""

    key: Key
    errstate: Any
    packed: Any

    def __call__(self, item: Any) -> Any:
        function = open_parcel(self.key, self.packed)
        return function if isinstance(function, Lacking) else _attempt(function, self.errstate, item)

    def __reduce__(self) -> tuple[Any, ...]:
        return SentTask, (self.key, self.errstate, self.packed)


def _attempt(function: Callable[[Any], Any], errstate: Any, item: Any) -> Any:
    try:
        with np.errstate(**errstate):
            return function(item)
    except Exception as error:
        return Raised(error)


class WorkerTraceback(Exception):
    """The cause of an exception from another process: its text is the traceback there."""


@dataclass(slots=True, eq=False, repr=False)
class Raised:
    """Stands in for the value of a call that raised."""

    error: BaseException

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickling drops an exception's traceback, and fails on many a user's class. Neither may lose the report."""
        from optim_ext.parallel.answers import dumps

        try:
            payload = dumps(self.error)
            pickle.loads(payload)
        except Exception:
            payload = dumps(RuntimeError(f"{type(self.error).__name__}: {self.error}"))
        return _raised_elsewhere, (payload, "".join(traceback.format_exception(self.error)))


def _raised_elsewhere(payload: bytes, text: str) -> Raised:
    error = pickle.loads(payload)
    error.__cause__ = WorkerTraceback(f"\n{text}")
    return Raised(error)
