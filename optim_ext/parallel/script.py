"""The user's script, ``__main__``: the one module of which a worker may have all, a part or nothing.

A spawned worker has run it up to the usual guard, the worker of an older pool has it as it once was, and one on another
machine has never seen it.
"""

import dis
import gc
import os
import sys
from collections.abc import Iterable, Iterator
from functools import lru_cache
from types import CodeType, FrameType, FunctionType, ModuleType
from typing import Any

SCRIPT_MODULES = ("__main__", "__mp_main__")  # the second is its name in a spawned process
CachedFunction: Any = type(lru_cache(len))


def script_globals() -> dict[str, Any]:
    names = vars(sys.modules["__main__"])
    if names["__name__"] == "__main__":
        return names
    # A spawned process keeps only a copy there, which the script's functions do not read.
    functions = _functions_within(names.values())
    return next((f.__globals__ for f in functions if f.__globals__.get("__name__") == "__mp_main__"), names)


def script_path() -> str | None:
    path = getattr(sys.modules["__main__"], "__file__", None)
    return path and os.path.realpath(path)


def globals_read(roots: Iterable[Any], script: dict[str, Any]) -> set[str]:
    """The script's names that these objects may read when they run."""
    found: set[str] = set()
    pending = list(roots)
    for function in _functions_within(pending):
        if function.__globals__ is script:
            names = (names_read(function.__code__) & script.keys()) - found
            found |= names
            pending += [script[name] for name in names]
    return found


def fingerprint(value: Any) -> Any:
    """Tells two definitions of a function or a class apart. All data look alike."""
    if isinstance(value, CodeType):
        constants = [fingerprint(c) if isinstance(c, CodeType) else c for c in value.co_consts]
        return value.co_code, value.co_names, constants
    if isinstance(value, CachedFunction):
        return fingerprint(value.__wrapped__)
    if isinstance(value, FunctionType):
        return fingerprint(value.__code__), fingerprint(getattr(value, "__wrapped__", None))
    if isinstance(value, type) and value.__module__ in SCRIPT_MODULES:
        return [fingerprint(member) for member in vars(value).values() if isinstance(member, FunctionType)]
    return None


def names_read(code: CodeType) -> set[str]:
    names = {step.argval for step in dis.get_instructions(code) if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    return names.union(*(names_read(inner) for inner in code.co_consts if isinstance(inner, CodeType)))


def _functions_within(roots: Iterable[Any]) -> Iterator[FunctionType]:
    """Those in containers, instances, closures and the script's classes. ``roots`` may grow meanwhile."""
    seen: dict[int, Any] = {}
    for root in roots:
        pending = [root]
        while pending:
            value = pending.pop()
            if id(value) in seen or issubclass(type(value), ModuleType | FrameType):
                continue
            seen[id(value)] = value
            if type(value) is FunctionType:
                yield value
                pending += [value.__closure__, value.__defaults__]
            elif not issubclass(type(value), type) or value.__module__ in SCRIPT_MODULES:
                pending += filter(gc.is_tracked, gc.get_referents(value))
