"""The paper's steps: O3D on the Hessian as it is, halted at the trust radius. No barrier outlives a subproblem."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from optim_ext.linalg.arrays import Vector, largest, scattered, summed
from optim_ext.linalg.kkt import KKTSystem
from optim_ext.linalg.low_rank import LowRankSum
from optim_ext.linalg.sparse import Backend
from optim_ext.qp.o3d import O3D
from optim_ext.qp.program import Ending, QuadraticProgram, Solution
from optim_ext.qp.working_set import HELD
from optim_ext.sqp.step import Step

MOST_DAMPINGS = 3  # of one subproblem
LEAST_SIZE = 1e-6
FIT_SOFTNESS, CORRECTION_SOFTNESS = 1e-8, 1e-10  # for rows that are dependent


class O3DSteps:
    def __init__(self, backend: Backend, y: Vector, system: KKTSystem) -> None:
        self._solver, self._y, self._on_face = O3D(system, y), y, KKTSystem(backend)
        self._size, self._was_truncated = 1.0, False  # of the last step

    def compute(self, qp: QuadraticProgram, radius: float) -> Step | None:
        self._qp = qp = _with_idle_variables_held(qp)
        settled = None if self._was_truncated else self._solver.settled(qp, radius)
        if settled is not None and not _is_beyond_a_rise(face_step := self._step_of(settled)):
            return face_step
        step, damping = self._solved(radius, 0.0), 0.0
        for _ in range(MOST_DAMPINGS):
            if step is None or not _is_beyond_a_rise(step):
                break
            damping = max(4 * damping, -2 * step.curvature / float(step.p @ step.p))
            step = self._solved(radius, damping)
        return step

    def corrected(self, step: Step, length: float, row_error: Vector) -> Step | None:
        """The shortest correction that restores the active rows, and stays on the active bounds."""
        if not self._factor_face(step, CORRECTION_SOFTNESS):
            return None
        correction, _ = self._on_face.solve(np.zeros(step.p.size), -row_error, accuracy=1e-3)
        return replace(step, p=step.p + correction / length)

    def accept(self, step: Step, length: float, row_change: Vector) -> Vector:
        self._size, self._was_truncated = max(length * largest(step.p), LEAST_SIZE), step.is_truncated
        y = self._fitted_multipliers(step) if step.is_relaxed else step.y
        self._y = y if length == 1 else self._y + length * (y - self._y)
        return self._y

    def _solved(self, radius: float, damping: float) -> Step | None:
        qp = self._qp
        if damping and not isinstance(qp.hessian, LowRankSum):  # such a model is convex already
            qp = replace(qp, hessian=summed([qp.hessian, damping * sp.eye_array(qp.lower.size, format="csr")]))
        solution = self._solver.solve(qp, radius, self._size)
        if solution.ending is not Ending.INCONSISTENT:
            step = self._step_of(solution)
            step.is_convex &= not damping
            return step
        step = self._step_of(self._solver.relaxed(qp, radius, self._size))
        step.is_relaxed, step.is_convex = True, False
        # A small gain is no use if it is all that there is. If the radius halted it, a longer step may follow.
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
        step.is_truncated = solution.ending is not Ending.SOLVED
        step.loose = (solver.sides[p.size :] == 0) & (qp.row_lower < qp.row_upper)
        return step

    def _fitted_multipliers(self, step: Step) -> Vector:
        """Those of the active rows that best balance the gradient, as in the paper.

        A relaxed step's own are as large as its penalty makes them, and would swell the next Hessian.
        """
        if not self._factor_face(step, FIT_SOFTNESS):
            return step.y
        _, y = self._on_face.solve(-self._qp.gradient, -FIT_SOFTNESS * step.y, accuracy=1e-3)
        is_of_right_sign = y * self._solver.sides[step.p.size :] > 0
        return np.where(is_of_right_sign | (self._qp.row_lower == self._qp.row_upper), y, 0.0)

    def _factor_face(self, step: Step, softness: float) -> bool:
        """For least-squares problems in the rows that hold the step, and in the variables that no bound holds."""
        assert step.loose is not None
        n = step.p.size
        self._on_face.load(sp.eye_array(n, format="csr"), self._qp.jacobian)
        return self._on_face.factor(HELD * np.abs(self._solver.sides[:n]), np.where(step.loose, HELD, softness))


def _with_idle_variables_held(qp: QuadraticProgram) -> QuadraticProgram:
    """A variable that changes nothing would drift to the centre of its bounds. Curvature in their place holds it."""
    is_idle = qp.gradient == 0
    if isinstance(qp.hessian, LowRankSum) or not np.count_nonzero(is_idle):
        return qp
    is_idle &= (qp.hessian @ scattered(qp.lower.size) == 0) & (scattered(qp.row_lower.size) @ qp.jacobian == 0)
    if not np.count_nonzero(is_idle):
        return qp
    lower, upper = np.where(is_idle, -np.inf, qp.lower), np.where(is_idle, np.inf, qp.upper)
    hessian = summed([qp.hessian, sp.diags_array(1.0 * is_idle, format="csr")])
    return replace(qp, hessian=hessian, lower=lower, upper=upper)


def _is_beyond_a_rise(step: Step) -> bool:
    """Whether the step is to a local solution of a nonconvex model that is uphill at first."""
    return step.curvature < 0 and not step.is_descent()
