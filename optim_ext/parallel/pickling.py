"""Pickles a function for a worker: by name where the worker has it, and by value otherwise.

cloudpickle alone copies all that the script defines. A copied function gets globals of its own, which it does not share
with the rest of the script, and it must bring them with it, however large they are, or fail if one is a C library.
"""

import io
import pickle
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, reduce
from types import FunctionType, ModuleType, NoneType
from typing import Any

import cloudpickle

from optim_ext.parallel.script import CachedFunction, fingerprint, globals_read, names_read, script_globals, script_path

_STATELESS = (NoneType, int, float, complex, str, bytes, ModuleType)
_DEFINITIONS = (FunctionType, type, CachedFunction)
_supplied: set[str] = set()  # in a worker: the script's names that it was sent, and that may since have changed


@dataclass(frozen=True, slots=True, eq=False, repr=False)
class Packed:
    body: bytes  # the function, and the globals that the worker lacks
    script: str | None
    needs: dict[str, Any]  # the script's names that the worker must have, with their fingerprints

    def lacking(self) -> set[str]:
        if not self.needs or script_path() != self.script:
            return set(self.needs)
        own = script_globals()
        return {
            n for n, wanted in self.needs.items() if n not in own or n in _supplied or fingerprint(own[n]) != wanted
        }

    def unpack(self) -> Callable[[Any], Any]:
        function, supplies = _Unpickler(io.BytesIO(self.body)).load()
        if supplies:
            script_globals().update(supplies)
            _supplied.update(supplies)
        return function


def pack(function: Callable[[Any], Any], lacking: set[str], prefers_names: bool) -> Packed:
    """``lacking`` are names that a worker does not have. Without ``prefers_names``, a name is the last resort."""
    script = script_globals()
    shared: set[str] = set()  # globals that go by name, though they are not definitions
    supplied: set[str] = set()
    failures: dict[str, Exception] = {}
    while True:  # what goes by name shows only in the pickling, and then bears on the rest
        pickler = _Pickler(script, shared | failures.keys(), lacking if prefers_names else set(script))
        try:
            body = pickler.dumps((function, {name: script[name] for name in supplied - failures.keys()}))
        except Exception as error:
            if (culprit := pickler.culprit()) is None:
                raise _cannot_send(error) from error
            failures[culprit] = error
            continue
        if hopeless := pickler.named & lacking:
            raise _cannot_send(failures[min(hopeless)]) from failures[min(hopeless)]
        read = globals_read([script[name] for name in pickler.named], script)
        # A global that is read both by a copied function and by a named one must not become two objects.
        copied = (read & pickler.read_by_copies & pickler.copied.keys()) - lacking
        if not copied and read & lacking <= supplied:
            needs = {name: fingerprint(script[name]) for name in (pickler.named | read) - lacking}
            return Packed(body, script_path(), needs)
        shared |= copied
        supplied |= read & lacking


def _cannot_send(error: Exception) -> TypeError:
    return TypeError(f"workers: a function or its args cannot be pickled, to be sent to another process: {error}")


class _Pickler(cloudpickle.Pickler):
    def __init__(self, script: dict[str, Any], shared: set[str], lacking: set[str]) -> None:
        self._file = io.BytesIO()
        super().__init__(self._file)
        self._script, self._shared, self._lacking = script, shared, lacking
        names = sorted((n for n, value in script.items() if not isinstance(value, _STATELESS)), key=shared.__contains__)
        self._names = {id(script[name]): name for name in names}  # of several for one object, a shared one wins
        self.named: set[str] = set()  # the script's globals that went by name
        self.copied: dict[str, None] = {}  # and by value, in order
        self.read_by_copies: set[str] = set()

    def dumps(self, value: Any) -> bytes:
        self.dump(value)
        return self._file.getvalue()

    def culprit(self) -> str | None:
        """After a failure: the innermost of the script's globals that cannot be pickled."""
        for name in reversed(self.copied):
            try:
                _Pickler(self._script, self._shared, self._lacking).dumps(self._script[name])
            except Exception:
                return name
        return None

    def persistent_id(self, value: Any) -> str | None:
        name = self._names.get(id(value))
        if path := name if name in self._shared else self._path_of_definition(value):
            self.named.add(path.partition(".")[0])
            return path
        if name:
            self.copied[name] = None
        if type(value) is FunctionType and value.__globals__ is self._script:
            self.read_by_copies |= names_read(value.__code__)
        return None

    def reducer_override(self, value: Any) -> Any:
        """A cached function knows only how to go by name."""
        if type(value) is CachedFunction and (value.__module__ == "__main__" or "<locals>" in value.__qualname__):
            return _cached, (value.__wrapped__, value.cache_parameters())
        return super().reducer_override(value)

    def _path_of_definition(self, value: Any) -> str | None:
        if not isinstance(value, _DEFINITIONS) or value.__module__ != self._script["__name__"]:
            return None
        path = value.__qualname__
        is_found = path.partition(".")[0] not in self._lacking and _look_up(path, self._script) is value
        return path if is_found else None


class _Unpickler(pickle.Unpickler):
    def persistent_load(self, path: str) -> Any:
        return _look_up(path, script_globals())


def _look_up(path: str, script: dict[str, Any]) -> Any:
    first, *rest = path.split(".")
    return reduce(lambda owner, name: getattr(owner, name, None), rest, script.get(first))


def _cached(function: Callable[..., Any], parameters: dict[str, Any]) -> Any:
    return lru_cache(**parameters)(function)
