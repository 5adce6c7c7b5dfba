"""What a result keeps for a warm start, and reading it back.

``result.warm_state`` holds only built-in types and arrays, so that a pickled result outlives changes to our classes.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from optim_ext.linalg.arrays import Vector
from optim_ext.problem.monitor import WarmStart
from optim_ext.problem.problem import Problem

FORMAT = 1


def warm_state(method: str, problem: Problem, y: Vector, z: Vector, memory: Mapping[str, Any]) -> dict[str, Any]:
    """``z`` covers all the variables. ``memory`` is the method's own, and covers the free ones."""
    shape = {"variables": problem.domain.full_size, "rows": [function.size for function in problem.constraints]}
    return {
        "format": FORMAT,
        "method": method,
        **shape,
        "fixed": problem.domain.fixed,
        "y": y,
        "z": z,
        "memory": dict(memory),
    }


def read_warm_start(result: Any, method: str, problem: Problem) -> WarmStart:
    state = result.get("warm_state") if isinstance(result, Mapping) else None
    if not isinstance(state, Mapping):
        raise TypeError("option 'warm_start' must be a result that one of optim_ext's methods returned")
    if state["format"] > FORMAT:
        raise ValueError("option 'warm_start' is a result from a newer version of optim_ext")
    n, rows = problem.domain.full_size, [function.size for function in problem.constraints]
    if (state["variables"], state["rows"]) != (n, rows):
        raise ValueError(
            f"option 'warm_start' is from a problem of another shape: it had {state['variables']} variables and "
            f"constraints of sizes {state['rows']}, and this one has {n} and {rows}"
        )
    applies = state["method"] == method and np.array_equal(state["fixed"], problem.domain.fixed)
    y, z = np.nan_to_num(state["y"]), np.nan_to_num(state["z"][problem.domain.free])
    return WarmStart(y, z, dict(state["memory"]) if applies else {})
