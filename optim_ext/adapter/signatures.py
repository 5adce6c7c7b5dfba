"""The parameters of a user's function."""

import inspect
import sys
from typing import Any

_LEAVE_ANNOTATIONS: dict[str, Any] = {}
if sys.version_info >= (3, 14):  # it would evaluate them, and they may name what only a type checker imports
    from annotationlib import Format

    _LEAVE_ANNOTATIONS["annotation_format"] = Format.STRING


def parameters_of(function: Any) -> list[inspect.Parameter]:
    """Empty for a built-in that has no signature."""
    try:
        return list(inspect.signature(function, **_LEAVE_ANNOTATIONS).parameters.values())
    except (TypeError, ValueError):
        return []


def positional(parameters: list[inspect.Parameter]) -> list[inspect.Parameter]:
    return [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
