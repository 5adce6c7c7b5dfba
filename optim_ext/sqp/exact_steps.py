"""Steps from subproblems that are solved with no barrier, by an active-set method or by O3D."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from optim_ext.linalg.arrays import TINY, Vector, largest, summed
from optim_ext.linalg.kkt import KKTSystem
from optim_ext.linalg.sparse import Backend
from optim_ext.qp.active_set import ActiveSetSolver
from optim_ext.qp.o3d import solve_o3d
from optim_ext.qp.program import Ending, QuadraticProgram, Solution
from optim_ext.sqp.step import Step

ACTIVE = 1e-7  # the scaled distance of a limit that counts as met
# After so many steps in a row that a nonconvex model proposed and the search cut, its far minima are not pursued.
MOST_MISLED = 2


class ActiveSetSteps:
    """The fewest evaluations and the least overhead, for small problems."""

    def __init__(self, backend: Backend, y: Vector) -> None:
        self._solver, self._y, self._misled = ActiveSetSolver(backend), y, 0

    def compute(self, qp: QuadraticProgram, radius: float) -> Step | None:
        solution = self._solver.solve(qp, radius, try_true=self._misled < MOST_MISLED)
        if solution.ending is Ending.INCONSISTENT:
            return None
        step = _step_of(qp, solution, is_convex=not self._solver.is_convexified)
        if step.curvature < 0 and not step.is_descent():
            step = _step_of(qp, self._solver.convexified(qp, radius), is_convex=False)
        return step

    def corrected(self, step: Step, length: float, row_error: Vector) -> Step | None:
        return replace(step, p=step.p + self._solver.correction(row_error) / length)

    def accept(self, step: Step, length: float, row_change: Vector) -> Vector:
        self._misled = self._misled + 1 if length < 1 and not step.is_convex else 0
        self._y = step.y if length == 1 else self._y + length * (step.y - self._y)
        return self._y


class O3DSteps(ActiveSetSteps):
    """The paper's steps: O3D on the Hessian as it is, halted at the trust radius.

    In a small problem the active set that O3D finds is solved for exactly, and kept for as long as it holds.
    """

    def __init__(self, backend: Backend, y: Vector, system: KKTSystem, small: bool) -> None:
        super().__init__(backend, y)
        self._system, self._small = system, small

    def compute(self, qp: QuadraticProgram, radius: float) -> Step | None:
        settled = self._solver.settled(qp, radius) if self._small else None
        if settled is not None and (step := _step_of(qp, settled, is_convex=True)).is_descent():
            return step
        shifted, shift = qp, 0.0
        for _ in range(4):
            solution = solve_o3d(shifted, self._system, radius=radius)
            if solution.ending is Ending.INCONSISTENT:
                return None
            step = _step_of(qp, self._polished(shifted, solution), is_convex=False)
            if step.is_descent() or step.curvature >= 0 or not isinstance(qp.hessian, np.ndarray | sp.sparray):
                break
            # The solution lies beyond a rise in the model.
            shift = max(4 * shift, -2 * step.curvature / float(step.p @ step.p))
            shifted = replace(qp, hessian=summed([qp.hessian, shift * sp.eye_array(step.p.size, format="csr")]))
        return step

    def corrected(self, step: Step, length: float, row_error: Vector) -> Step | None:
        return super().corrected(step, length, row_error) if self._small else None

    def _polished(self, qp: QuadraticProgram, solution: Solution) -> Solution:
        if self._small and solution.ending is not Ending.TRUNCATED:
            for nearness in (1e-8, 1e-6, 1e-4):
                if exact := self._solver.adopt(qp, solution, nearness):
                    return exact
        return solution


def fitted_multipliers(qp: QuadraticProgram, backend: Backend) -> Vector:
    """The multipliers of a small program's active limits that best balance its gradient."""
    lower, row_lower = (np.where(limit > -ACTIVE, 0.0, -np.inf) for limit in (qp.lower, qp.row_lower))
    upper, row_upper = (np.where(limit < ACTIVE, 0.0, np.inf) for limit in (qp.upper, qp.row_upper))
    size, identity = largest(qp.gradient) + TINY, np.eye(qp.lower.size)
    cone = QuadraticProgram(identity, qp.gradient / size, lower, upper, qp.jacobian, row_lower, row_upper)
    return size * ActiveSetSolver(backend).solve(cone).y


def _step_of(qp: QuadraticProgram, solution: Solution, is_convex: bool) -> Step:
    """Each slack is the nearest value to its row that is within the limits, before the step and after it."""
    p, motion = solution.p, qp.jacobian @ solution.p
    slack = np.minimum(np.maximum(qp.row_lower, 0.0), qp.row_upper)
    slack_change = np.minimum(np.maximum(qp.row_lower, motion), qp.row_upper) - slack
    slope, curvature = float(qp.gradient @ p), float(p @ (qp.hessian @ p))
    return Step(p, solution.y, -slack, slack_change, motion - slack_change, slope, curvature, is_convex=is_convex)
