"""Steps from subproblems that are solved to the end, with no barrier: the fewest evaluations, for small problems."""

from dataclasses import replace

import numpy as np

from optim_ext.linalg.arrays import TINY, Vector, largest
from optim_ext.linalg.sparse import Backend
from optim_ext.qp.active_set import ActiveSetSolver
from optim_ext.qp.program import Ending, QuadraticProgram, Solution
from optim_ext.sqp.step import Step
from optim_ext.sqp.tune import T

ACTIVE = 1e-7  # the scaled distance of a limit that counts as met


class ActiveSetSteps:
    def __init__(self, backend: Backend, y: Vector) -> None:
        self._solver, self._y = ActiveSetSolver(backend), y

    def compute(self, qp: QuadraticProgram, radius: float) -> Step | None:
        from optim_ext.qp import face_descent; face_descent.FLIP[0] = T('flip', 1.0)
        solution = self._solver.solve(qp, T('qprad', 1.0) * radius)
        if solution.ending is Ending.INCONSISTENT:
            return None
        step = step_of(qp, solution, not self._solver.is_convexified)
        if step.curvature < 0 and not step.is_descent():
            step = step_of(qp, self._solver.convexified(qp, radius), is_convex=False)
        return step

    def corrected(self, step: Step, length: float, row_error: Vector) -> Step | None:
        return replace(step, p=step.p + self._solver.correction(row_error) / length)

    def accept(self, step: Step, length: float, row_change: Vector) -> Vector:
        self._y = step.y if length >= T("yfull", 1.0) else self._y + length * (step.y - self._y)
        return self._y


def step_of(qp: QuadraticProgram, solution: Solution, is_convex: bool) -> Step:
    """Each slack is the nearest value to its row that is within the limits, before the step and after it."""
    p, motion = solution.p, qp.jacobian @ solution.p
    slack = np.minimum(np.maximum(qp.row_lower, 0.0), qp.row_upper)
    slack_change = np.minimum(np.maximum(qp.row_lower, motion), qp.row_upper) - slack
    slope, curvature = float(qp.gradient @ p), float(p @ (qp.hessian @ p))
    return Step(p, solution.y, -slack, slack_change, motion - slack_change, slope, curvature, is_convex=is_convex)


def fitted_multipliers(qp: QuadraticProgram, backend: Backend) -> Vector:
    """The multipliers of the active limits that best balance the gradient. The Hessian of ``qp`` is the identity."""
    lower, row_lower = (np.where(limit > -ACTIVE, 0.0, -np.inf) for limit in (qp.lower, qp.row_lower))
    upper, row_upper = (np.where(limit < ACTIVE, 0.0, np.inf) for limit in (qp.upper, qp.row_upper))
    size = largest(qp.gradient) + TINY
    cone = QuadraticProgram(qp.hessian, qp.gradient / size, lower, upper, qp.jacobian, row_lower, row_upper)
    return size * ActiveSetSolver(backend).solve(cone).y
