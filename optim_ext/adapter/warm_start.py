"""What a result keeps for a warm start, and reading it back.

Users store pickled results, which must open for ever. So ``WarmState`` keeps its name and this module its place, and it
holds only built-in types and arrays. A change in their meaning raises ``FORMAT``, and the old ones are still read.
"""

from collections import UserDict
from collections.abc import Mapping
from copy import deepcopy
from typing import Any

import numpy as np

from optim_ext.linalg.arrays import Vector
from optim_ext.problem.problem import Problem
from optim_ext.verdict.settings import WarmStart

FORMAT = 2


class WarmState(UserDict[str, Any]):
    """A mapping that takes one line when a result is printed."""

    def __repr__(self) -> str:
        return "<for the option 'warm_start'>"


def warm_state(method: str, problem: Problem, y: Vector, z: Vector, memory: Mapping[str, Any]) -> WarmState:
    """``z`` covers all the variables. ``memory`` is the method's own, and covers the free ones."""
    state = WarmState()
    state.data = {"format": FORMAT, "method": method, **_shape(problem), "fixed": problem.domain.fixed}
    state.data.update(y=y.copy(), z=z.copy(), memory=dict(memory))
    return state


def read_warm_start(result: Any, method: str, problem: Problem) -> WarmStart:
    state = result.get("warm_state") if isinstance(result, Mapping) else None
    if not isinstance(state, Mapping):
        raise TypeError("option 'warm_start' must be a result that one of optim_ext's methods returned")
    if state["format"] > FORMAT:
        raise ValueError("option 'warm_start' is a result from a newer version of optim_ext")
    shape = _shape(problem)
    if any(state.get(key) != size for key, size in shape.items()):
        raise ValueError(
            f"option 'warm_start' is from a problem of another shape: it had {state['variables']} variables and "
            f"constraints of sizes {state['rows']}, and this one has {shape['variables']} and {shape['rows']}"
        )
    applies = state["method"] == method and np.array_equal(state["fixed"], problem.domain.fixed)
    y, z = (np.where(np.isfinite(part), part, 0.0) for part in (state["y"], state["z"][problem.domain.free]))
    memory = deepcopy(state["memory"]) if applies else {}
    return WarmStart(y, z, _from_format_1(memory, y) if state["format"] == 1 else memory)


def _from_format_1(memory: dict[str, Any], y: Vector) -> dict[str, Any]:
    """A small run of ``trust_sqp`` kept a scaled model of each function, which add up to the Lagrangian's Hessian."""
    if "row_models" in memory:
        weights = np.append(1 / memory["objective"], y / memory["rows"])
        memory["hessian"] = np.tensordot(weights, memory["row_models"], 1) / np.outer(memory["units"], memory["units"])
    return memory


def _shape(problem: Problem) -> dict[str, Any]:
    return {"variables": problem.domain.full_size, "rows": problem.object_sizes}
