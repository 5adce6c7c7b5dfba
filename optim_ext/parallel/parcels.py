"""A function reaches a worker once, and is known there by a key from then on."""

import os
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from optim_ext.parallel.pickling import Packed


class Key(NamedTuple):
    solve: bytes
    parcel: bytes


@dataclass(frozen=True, slots=True)
class Lacking:
    """A worker's answer if it cannot begin: it lacks these names of the script or, if there are none, the parcel."""

    names: frozenset[str] = frozenset()


class Parcel:
    """One function, at home. It is pickled only if it has to leave the process."""

    def __init__(self, function: Callable[[Any], Any], solve: bytes, prefers_names: bool) -> None:
        self.function, self.key = function, Key(solve, new_token())
        self._prefers_names = prefers_names
        self._lacking: set[str] = set()
        self._packed: Packed | None = None

    def packed(self) -> "Packed":
        from optim_ext.parallel.pickling import pack  # cloudpickle is slow to import

        self._packed = self._packed or pack(self.function, self._lacking, self._prefers_names)
        return self._packed

    def supply(self, names: frozenset[str]) -> None:
        """Makes it another parcel, which holds these names too."""
        if not names <= self._lacking:
            self._lacking |= names
            self.key, self._packed = Key(self.key.solve, new_token()), None


def new_token() -> bytes:
    return os.urandom(16)


# What a worker holds. Each thread opens a parcel for itself, so that threads do not share a function's scratch space.
_opened: dict[tuple[Key, int], Callable[[Any], Any] | Lacking] = {}
_stored: dict[Key, "Packed"] = {}


def open_parcel(key: Key, packed: "Packed | None") -> Callable[[Any], Any] | Lacking:
    thread = threading.get_ident()
    if known := _opened.get((key, thread)):
        return known
    if (packed := packed or _stored.get(key)) is None:
        return Lacking()
    # A pool of the user's is not told that a solve has ended, so the next one makes room.
    _drop(_opened, lambda entry: entry[1] == thread and entry[0].solve != key.solve)
    try:
        _opened[key, thread] = Lacking(frozenset(names)) if (names := packed.lacking()) else packed.unpack()
    except Exception as error:  # as when a module cannot be imported here
        _opened[key, thread] = partial(_fail, error)
    return _opened[key, thread]


def _fail(error: Exception, item: Any) -> None:
    raise error


def inherit(functions: dict[Key, Callable[[Any], Any]]) -> None:
    _opened.update({(key, threading.get_ident()): function for key, function in functions.items()})


def store(key: Key, packed: "Packed") -> None:
    _stored[key] = packed


def forget(solve: bytes) -> None:
    _drop(_opened, lambda entry: entry[0].solve == solve)
    _drop(_stored, lambda key: key.solve == solve)


def _drop(held: dict[Any, Any], is_over: Callable[[Any], bool]) -> None:
    for entry in filter(is_over, list(held)):
        held.pop(entry, None)
