"""Puts stand-ins in place of functions of ``scipy.optimize``, and takes them away again."""

import functools
import sys
import threading
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any

import scipy.optimize

_claims: list["Claim"] = []  # those in force
_installed: dict[str, "StandIn"] = {}
_answers: dict[str, Callable[..., Any]] = {}  # those of the widest claim
_changing = threading.RLock()


class Claim:
    """Sends calls of SciPy's functions to ``answers``, by name, until it is withdrawn."""

    def __init__(self, answers: Mapping[str, Callable[..., Any]]) -> None:
        self.answers = answers
        with _changing:
            _settle([*_claims, self])

    def __enter__(self) -> None:
        pass

    def __exit__(self, *exception: object) -> None:
        with _changing:
            _settle([claim for claim in _claims if claim is not self])

    def __repr__(self) -> str:
        return f"<optim_ext stands in for SciPy's {', '.join(self.answers)}>"


class StandIn:
    """Whoever still holds one when no claim is in force gets SciPy's function."""

    def __init__(self, name: str) -> None:
        original = getattr(scipy.optimize, name)
        functools.update_wrapper(self, original)
        self.name, self.original = name, original

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        return _answers.get(self.name, self.original)(*args, **kwargs)

    def __reduce__(self) -> tuple[Any, ...]:
        from pkgutil import resolve_name

        return resolve_name, (f"scipy.optimize:{self.name}",)  # whatever has that name where it is loaded


def original(name: str) -> Callable[..., Any]:
    """SciPy's own function."""
    return _installed[name].original if name in _installed else getattr(scipy.optimize, name)


def withdraw_all() -> None:
    with _changing:
        _settle([])


def _settle(claims: list[Claim]) -> None:
    _claims[:] = claims
    widest = max((claim.answers for claim in claims), key=len, default={})
    gone = [_installed[name] for name in _installed.keys() - widest.keys()]
    new = {name: StandIn(name) for name in widest.keys() - _installed.keys()}
    _installed.update(new)
    _answers.update(widest)
    _rebind({id(s): s.original for s in gone} | {id(s.original): s for s in new.values()})
    for stand_in in gone:
        del _installed[stand_in.name], _answers[stand_in.name]


def _rebind(replacements: Mapping[int, Any]) -> None:
    """Replaces objects, given by their ids, in every module: ``from scipy.optimize import ...`` has made many names."""
    for module in list(sys.modules.values()) if replacements else ():
        if not issubclass(type(module), ModuleType):
            continue
        names = object.__getattribute__(module, "__dict__")  # ``vars`` would make a lazy module load
        if replacements.keys().isdisjoint(map(id, list(names.values()))):
            continue
        for name, value in list(names.items()):
            # Pickle finds a function where it was defined, so that name stays.
            if id(value) in replacements and (isinstance(value, StandIn) or value.__module__ != names.get("__name__")):
                names[name] = replacements[id(value)]
