"""The paper's steps: O3D on the Hessian as it is, halted at the trust radius. No barrier outlives a subproblem."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from optim_ext.linalg.arrays import Vector, largest, summed
from optim_ext.linalg.kkt import KKTSystem
from optim_ext.linalg.low_rank import LowRankSum
from optim_ext.linalg.sparse import Backend
from optim_ext.qp.o3d import O3D
from optim_ext.qp.program import Ending, QuadraticProgram, Solution
from optim_ext.qp.working_set import HELD
from optim_ext.sqp.step import Step

MOST_SHIFTS = 3
LEAST_SIZE = 1e-6


class O3DSteps:
    def __init__(self, backend: Backend, y: Vector, system: KKTSystem) -> None:
        self._solver, self._y, self._corrector = O3D(system, y), y, KKTSystem(backend)
        self._size, self._was_truncated = 1.0, False  # of the last step

    def compute(self, qp: QuadraticProgram, radius: float) -> Step | None:
        self._qp = qp
        settled = None if self._was_truncated else self._solver.settled(qp, radius)
        step = None if settled is None else self._step_of(settled)
        if step is None or _is_beyond_a_rise(step):
            step = self._solved(qp, radius)
        shift = 0.0
        for _ in range(MOST_SHIFTS):
            if step is None or not _is_beyond_a_rise(step) or isinstance(qp.hessian, LowRankSum):
                break
            shift = max(4 * shift, -2 * step.curvature / float(step.p @ step.p))
            hessian = summed([qp.hessian, shift * sp.eye_array(step.p.size, format="csr")])
            if (step := self._solved(replace(qp, hessian=hessian), radius)) is not None:
                step.is_convex = False
        return step

    def corrected(self, step: Step, length: float, row_error: Vector) -> Step | None:
        """The shortest correction that restores the active rows, and stays on the active bounds."""
        assert step.loose is not None
        n = step.p.size
        self._corrector.load(sp.eye_array(n, format="csr"), self._qp.jacobian)
        if not self._corrector.factor(HELD * np.abs(self._solver.sides[:n]), np.where(step.loose, HELD, 1e-10)):
            return None
        correction, _ = self._corrector.solve(np.zeros(n), np.where(step.loose, 0.0, -row_error), accuracy=1e-3)
        return replace(step, p=step.p + correction / length)

    def accept(self, step: Step, length: float, row_change: Vector) -> Vector:
        self._size, self._was_truncated = max(length * largest(step.p), LEAST_SIZE), step.is_truncated
        self._y = step.y if length == 1 else self._y + length * (step.y - self._y)
        return self._y

    def _solved(self, qp: QuadraticProgram, radius: float) -> Step | None:
        solution = self._solver.solve(qp, radius, self._size)
        if solution.ending is not Ending.INCONSISTENT:
            return self._step_of(solution)
        step = self._step_of(self._solver.relaxed(qp, radius, self._size))
        step.is_relaxed, step.is_convex = True, False
        # Within the radius, the least gain is all that there is to gain. At it, a longer step may follow.
        left = np.linalg.norm(step.residual + step.residual_change) / np.linalg.norm(step.residual)
        return step if left < (0.9999 if step.is_truncated else 0.99) else None

    def _step_of(self, solution: Solution) -> Step:
        """Each slack is the nearest value to its row that is within the limits, before the step and after it."""
        qp, solver, p = self._qp, self._solver, solution.p
        motion, slack = qp.jacobian @ p, np.minimum(np.maximum(qp.row_lower, 0.0), qp.row_upper)
        slack_change = np.minimum(np.maximum(qp.row_lower, motion), qp.row_upper) - slack
        slope, curvature = float(qp.gradient @ p), float(p @ (qp.hessian @ p))
        step = Step(p, solution.y, -slack, slack_change, motion - slack_change, slope, curvature)
        step.is_convex = solver.is_convex and solution.ending is Ending.SOLVED
        step.is_truncated = solution.ending is Ending.TRUNCATED
        step.loose = (solver.sides[p.size :] == 0) & (qp.row_lower < qp.row_upper)
        return step


def _is_beyond_a_rise(step: Step) -> bool:
    """Whether the step is to a local solution of a nonconvex model that is uphill at first."""
    return step.curvature < 0 and not step.is_descent()
