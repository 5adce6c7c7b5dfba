"""Steps from subproblems that are solved with no barrier, by an active-set method or by O3D."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from optim_ext.linalg.arrays import TINY, Vector, largest, summed
from optim_ext.linalg.kkt import KKTSystem
from optim_ext.linalg.low_rank import LowRankSum
from optim_ext.linalg.sparse import Backend
from optim_ext.qp.active_set import ActiveSetSolver
from optim_ext.qp.o3d import O3D
from optim_ext.qp.program import Ending, QuadraticProgram, Solution
from optim_ext.qp.working_set import HELD
from optim_ext.sqp.step import Step

ACTIVE = 1e-7  # the scaled distance of a limit that counts as met
# After so many steps in a row that a nonconvex model proposed and the search cut, its far minima are not pursued.
MOST_MISLED = 2
MOST_SHIFTS = 3
LEAST_SIZE = 1e-6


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


class O3DSteps:
    """The paper's steps: O3D on the Hessian as it is, halted at the trust radius."""

    def __init__(self, backend: Backend, y: Vector, system: KKTSystem, small: bool) -> None:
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
        qp, solver = self._qp, self._solver
        step = _step_of(qp, solution, is_convex=solver.is_convex and solution.ending is Ending.SOLVED)
        step.is_truncated = solution.ending is Ending.TRUNCATED
        step.loose = (solver.sides[step.p.size :] == 0) & (qp.row_lower < qp.row_upper)
        return step


def _is_beyond_a_rise(step: Step) -> bool:
    """Whether the step is to a local solution of a nonconvex model that is uphill at first."""
    return step.curvature < 0 and not step.is_descent()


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
    change, loose = motion - slack_change, solution.y == 0
    return Step(p, solution.y, -slack, slack_change, change, slope, curvature, is_convex=is_convex, loose=loose)
