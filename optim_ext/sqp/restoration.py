"""The restoration phase: when no step serves the objective and the rows together, reduce the violation alone.

It minimises half the sum of the squares of the rows' scaled excesses within the bounds, by Gauss-Newton steps in a
trust region. Each subproblem has soft rows, so it is always consistent. Where progress is slow, the rows'
curvature joins the model, which also leads away from maxima and saddles of the violation.
"""

from dataclasses import replace
from enum import Enum, auto

import numpy as np
import scipy.sparse as sp

from optim_ext.derivatives.hessians import Hessians
from optim_ext.linalg.arrays import Matrix, Vector, absolute, largest, scaled, scattered, summed, to_dense
from optim_ext.linalg.kkt import KKTSystem
from optim_ext.problem.point import Point
from optim_ext.qp.convex import Demands, solve_convex
from optim_ext.qp.primal_dual import solve_primal_dual
from optim_ext.qp.program import Ending, QuadraticProgram
from optim_ext.sqp.scaling import Scaling
from optim_ext.verdict.monitor import Monitor

STATIONARY = 1e-6  # the violation's gradient, relative to its terms
MOST_REJECTIONS = 12
ROUGH = 1e-3  # of the squared distance: the error of a large subproblem that is solved only roughly


class Restored(Enum):
    REDUCED = auto()
    INFEASIBLE = auto()  # at a local minimum of the violation
    STUCK = auto()


class Restoration:
    def __init__(self, monitor: Monitor, hessians: Hessians, scaling: Scaling) -> None:
        self._monitor, self._problem, self._hessians, self._scaling = monitor, monitor.problem, hessians, scaling
        self._system = KKTSystem(monitor.backend)
        self._radius = 1.0
        self.conflict = np.zeros(
            0
        )  # the weights of the rows that pull against each other, once they have been found to

    def distance(self, point: Point) -> float:
        return float(np.linalg.norm(self.excess(point)))

    def excess(self, point: Point) -> Vector:
        return self._scaling.excess(point.c)

    def run(self, point: Point, goal: float) -> tuple[Point, Restored]:
        """Iterates until the distance from feasibility is down to ``goal``. The point returned has been judged."""
        self._radius = max(self._radius, 1.0)
        monitor, no_multipliers, slow = self._monitor, np.zeros(self._problem.m), 0
        if self._problem.is_linear.all() and (ended := self._project(point)):
            return ended
        while True:
            before = self.distance(point)
            stationary = self._is_stationary(point)
            better = None if stationary else self._step(point, use_curvature=slow >= 2)
            if better is None and not stationary and self._problem.sharpen(point):
                self._radius = 1.0
                continue
            if better is None and (better := self._escape(point)) is None:
                looks_least = stationary or self._is_stationary(point, 1e3 * STATIONARY)
                self.conflict = self.excess(point)
                return point, Restored.INFEASIBLE if looks_least and before > 1e-7 else Restored.STUCK
            point, after, self._radius = better, self.distance(better), max(self._radius, 1e-8)
            slow += after > 0.8 * before
            monitor.advance()
            if monitor.judge(point, no_multipliers).feasible or after <= goal:
                return point, Restored.REDUCED

    def _project(self, point: Point) -> tuple[Point, Restored] | None:
        """Linear rows need no iteration: there is a nearest point that meets them, or a proof that none does."""
        problem, monitor = self._problem, self._monitor
        qp, nothing = self._scaling.program(problem, point, self._identity()), np.zeros(problem.n)
        tolerance, terms = monitor.settings.feasibility_tolerance, self._scaling.rows * problem.row_noise(point)
        demands = Demands(feasibility=tolerance, deadline=monitor.settings.deadline)
        answer = solve_convex(replace(qp, gradient=nothing), monitor.backend, nothing, demands, terms / tolerance)
        nearest = problem.evaluate(point.x + self._scaling.units * answer.x)
        if answer.ending is Ending.UNFINISHED or not (nearest.is_finite and problem.differentiate(nearest)):
            return None
        monitor.advance()
        is_feasible = monitor.judge(nearest, np.zeros(problem.m)).feasible
        if answer.conflict is not None and not is_feasible:
            self.conflict = answer.conflict
            return nearest, Restored.INFEASIBLE
        return nearest, Restored.REDUCED if is_feasible else Restored.STUCK

    def _identity(self) -> Matrix:
        return np.eye(self._problem.n) if self._problem.small else sp.eye_array(self._problem.n, format="csr")

    def _is_stationary(self, point: Point, tolerance: float = STATIONARY) -> bool:
        problem, distance = self._problem, self.distance(point)
        units = np.maximum(self._scaling.units, problem.domain.lengths(point.x))
        weights = self._scaling.rows * self.excess(point)
        slope = weights @ point.jacobian
        room = np.minimum(np.where(slope > 0, point.x - problem.xl, problem.xu - point.x) / units, 1.0)
        terms = largest(np.abs(weights) @ absolute(point.jacobian) * units)
        return largest(slope * units * room) <= tolerance * max(terms, min(distance, distance**2))

    def _curvature(self, point: Point) -> Matrix | None:
        hessian = self._hessians.matrix(point, self._scaling.rows * self.excess(point), weight=0.0)
        return None if hessian is None else scaled(hessian, self._scaling.units, self._scaling.units)

    def _step(self, point: Point, use_curvature: bool) -> Point | None:
        problem, distance = self._problem, self.distance(point)
        curvature = self._curvature(point) if use_curvature else None
        qp = self._scaling.program(problem, point, None)
        # The subproblem is posed in units of the distance, so that its tolerance is relative.
        row_limits = qp.row_lower / distance, qp.row_upper / distance
        sizes = np.maximum(problem.domain.lengths(point.x) / self._scaling.units, 1.0)
        for _ in range(MOST_REJECTIONS):
            reach = self._radius * sizes
            limits = np.maximum(qp.lower, -reach) / distance, np.minimum(qp.upper, reach) / distance
            # Of the steps that do equally well, a little damping picks the shortest.
            damping = scaled(self._identity(), 1e-3 * (distance / max(self._radius, distance)) ** 2 / sizes, 1 / sizes)
            hessian = damping if curvature is None else summed([curvature, damping])
            soft = QuadraticProgram(
                hessian, np.zeros(problem.n), *limits, qp.jacobian, *row_limits, softness=np.ones(problem.m)
            )
            for tolerance in (ROUGH / problem.n, 1e-10)[problem.small :]:  # a rough step may do
                p = solve_primal_dual(soft, self._system, tolerance, most_steps=25).p
                predicted = 1 - float(np.sum(soft.excess(p) ** 2)) - (0.0 if curvature is None else p @ (curvature @ p))
                if 10 * ROUGH < predicted < 1 - 10 * ROUGH:
                    break
            ratio, length = -1.0, distance * largest(p / sizes)
            if predicted > 0:
                trial = problem.evaluate(point.x + distance * self._scaling.units * p)
                ratio = (1 - (self.distance(trial) / distance) ** 2) / predicted if trial.is_finite else -1.0
            if ratio > 1e-2 and problem.differentiate(trial):
                if ratio > 0.5:
                    self._radius = max(self._radius, 3 * length)
                elif ratio < 0.1:
                    self._radius = length / 2
                return trial if predicted > 1e-13 else None
            self._radius = min(self._radius, length) / 4 if predicted > 0 else self._radius / 10
        return None

    def _escape(self, point: Point) -> Point | None:
        """A less infeasible point, if the violation is stationary here without being least."""
        problem, units, distance = self._problem, self._scaling.units, self.distance(point)
        if problem.is_linear.all():
            return None
        directions = [scattered(problem.n, turn) for turn in range(2)]
        if problem.small and (curvature := self._curvature(point)) is not None:
            violated = scaled(point.jacobian, self._scaling.rows * (self.excess(point) != 0), units)
            values, vectors = np.linalg.eigh(to_dense(curvature) + violated.T @ violated)
            directions = [vectors[:, 0]] * bool(values[0] < 0) + directions
        for direction in directions:
            for length in (1.0, -1.0, 0.03, -0.03):
                trial = problem.evaluate(problem.domain.inward(point.x, length * units * direction))
                if trial.is_finite and self.distance(trial) < (1 - 1e-6) * distance and problem.differentiate(trial):
                    return trial
        return None
