"""Pickles what a worker sends home. An exception must arrive as the caller's own class, or ``except`` would miss it."""

import io
import pickle
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import cloudpickle

from optim_ext.parallel.script import SCRIPT_MODULES


def dumps(value: Any) -> bytes:
    _Pickler(file := io.BytesIO()).dump(value)
    return file.getvalue()


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        reduced = super().reducer_override(value)
        if reduced is NotImplemented or not (isinstance(value, type) and issubclass(value, BaseException)):
            return reduced
        copy = None
        with suppress(Exception):
            copy = cloudpickle.dumps(value)
        return _class_at_home, (_full_name(value), id(value), copy)


def _class_at_home(name: tuple[str, str], address: int, copy: bytes) -> type:
    """A class that a worker inherited has the same address in both. The copy serves if it exists only there."""
    namesakes = {id(known): known for known in _descendants(BaseException) if _full_name(known) == name}
    return next(iter(namesakes.values())) if len(namesakes) == 1 else namesakes.get(address) or pickle.loads(copy)


def _full_name(kind: type) -> tuple[str, str]:
    return "__main__" if kind.__module__ in SCRIPT_MODULES else kind.__module__, kind.__qualname__


def _descendants(kind: type) -> Iterator[type]:
    children: list[type] = type.__subclasses__(kind)
    for child in children:
        yield child
        yield from _descendants(child)
