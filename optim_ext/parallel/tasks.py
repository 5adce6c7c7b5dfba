"""A function on its way to a worker, and what comes back if it raises."""

import pickle
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np


class WorkerTraceback(Exception):
    """The cause of an exception from another process: its text is the traceback there."""


@dataclass(slots=True, eq=False, repr=False)
class Raised:
    """Stands in for the value of a call that raised."""

    error: BaseException

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickling drops an exception's traceback, and fails on many a user's class. Neither may lose the report."""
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


class Task:
    """Calls ``function`` with the floating-point settings of the caller, and returns ``Raised`` instead of raising.

    Any pickler can send it, even if the function is a lambda or a closure.
    """

    def __init__(self, function: Callable[[Any], Any], errstate: Any = None) -> None:
        self._function, self._errstate = function, errstate or np.geterr()
        self._payload: bytes | None = None

    def __call__(self, item: Any) -> Any:
        try:
            with np.errstate(**self._errstate):
                return self._function(item)
        except Exception as error:
            return Raised(error)

    def payload(self) -> bytes:
        if self._payload is None:
            try:
                self._payload = dumps((self._function, self._errstate))
            except Exception as error:
                raise TypeError(
                    f"workers: a function or its args cannot be pickled, to be sent to another process: {error}"
                ) from error
        return self._payload

    def __reduce__(self) -> tuple[Any, ...]:
        return load_task, (self.payload(),)


def load_task(payload: bytes) -> Task:
    return Task(*pickle.loads(payload))


def dumps(value: Any) -> bytes:
    import cloudpickle  # only where work leaves this process

    return bytes(cloudpickle.dumps(value))
