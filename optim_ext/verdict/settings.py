"""The options that all methods share."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from optim_ext.linalg.arrays import Vector

TOLERANCE, GAIN_TOLERANCE, FEASIBILITY_TOLERANCE = 1e-7, 1e-9, 1e-8


@dataclass(slots=True, eq=False, repr=False)
class WarmStart:
    """What an earlier run of the same shape knew."""

    y: Vector
    z: Vector
    memory: dict[str, Any]  # empty if another method made it


@dataclass(slots=True, eq=False, repr=False)
class Settings:
    tolerance: float = TOLERANCE  # for what the slopes could give, relative to the objective's scale
    gain_tolerance: float = GAIN_TOLERANCE  # for what a model predicts
    limit_tolerance: float = 30 * TOLERANCE
    feasibility_tolerance: float = FEASIBILITY_TOLERANCE
    # The caller's ``gtol`` and ``ftol``, which also say where SciPy's method would have stopped.
    callers_gtol: float = 0.0
    callers_ftol: float = 0.0
    maxiter: float = 3000
    deadline: float = np.inf
    linear_solver: str = "auto"
    warm: WarmStart | None = None
    initial_radius: float | None = None
    initial_penalty: float | None = None
    initial_barrier: float | None = None
    memory: int = 10  # pairs in a limited-memory model
    max_backtracks: int = 30
