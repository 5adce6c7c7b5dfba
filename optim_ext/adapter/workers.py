"""The ``workers`` option."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from optim_ext.problem.calls import Mapper


@contextmanager
def open_mapper(workers: Any) -> Iterator[Mapper | None]:
    """A map-like callable for the length of one solve, or None to evaluate in this process."""
    if workers is None or workers == 1:
        yield None
    elif callable(workers):
        yield workers
    else:
        raise TypeError(f"option 'workers' must be 1 or a map-like callable, not {workers!r}")
