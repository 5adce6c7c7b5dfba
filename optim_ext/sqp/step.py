"""A step as the line search sees it, and what a way of finding steps must offer."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from optim_ext.linalg.arrays import Mask, Vector
from optim_ext.qp.program import QuadraticProgram


@dataclass(slots=True, eq=False, repr=False)
class Step:
    """In scaled units. The residual of a row is its value less its slack, which for an equality is its limit."""

    p: Vector
    y: Vector  # the subproblem's multipliers
    residual: Vector
    slack_change: Vector
    residual_change: Vector  # J p - slack_change: minus the residual, unless the subproblem was truncated
    slope: float  # of the objective, with the barrier if there is one
    curvature: float  # p'Hp
    mu: float = 0.0
    gap_rates: Vector | None = None  # the relative change of each distance in the barrier
    is_convex: bool = True  # whether the subproblem's Hessian needed no change
    is_truncated: bool = False  # whether the subproblem's solver was halted, as it is at the trust radius
    is_relaxed: bool = False  # whether the subproblem's rows could not be met
    loose: Mask | None = None  # rows that do not hold the step, whose slacks may follow their values

    def is_descent(self) -> bool:
        """Whether the step goes down the merit function with a penalty no higher than the multipliers suggest."""
        return self.slope + self.y @ self.residual_change < np.abs(self.y) @ np.abs(self.residual_change)


class Steps(Protocol):
    def compute(self, qp: QuadraticProgram, radius: float) -> Step | None:
        """None if the linearised rows cannot be met."""

    def corrected(self, step: Step, length: float, row_error: Vector) -> Step | None:
        """``length`` times the step, with a second-order correction for the error that it left in the rows."""

    def accept(self, step: Step, length: float, row_change: Vector) -> Vector:
        """Moves on by this much of the step, over which the rows changed so. Returns the new multipliers."""
