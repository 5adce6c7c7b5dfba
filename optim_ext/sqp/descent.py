"""The main loop of ``trust_sqp`` with an interior-point solver for its subproblems."""

from contextlib import suppress
from typing import Any

import numpy as np

from optim_ext.derivatives.hessians import Hessians
from optim_ext.linalg.arrays import EPS, Vector, largest, row_maxima, scaled
from optim_ext.linalg.kkt import KKTSystem
from optim_ext.linalg.products import product_with
from optim_ext.problem.point import Point
from optim_ext.problem.status import Status, Stop
from optim_ext.qp.primal_dual import pushed_inside
from optim_ext.qp.program import QuadraticProgram
from optim_ext.sqp.barrier_steps import BarrierSteps, push_for
from optim_ext.sqp.curvature import Curvature
from optim_ext.sqp.landing import land
from optim_ext.sqp.least_squares_merit import LeastSquaresMerit
from optim_ext.sqp.merit import AugmentedLagrangian, Merit
from optim_ext.sqp.o3d_steps import O3DSteps
from optim_ext.sqp.restoration import Restoration, Restored
from optim_ext.sqp.saddle import negative_curvature
from optim_ext.sqp.scaling import Scaling, choose_scaling, choose_units
from optim_ext.sqp.search import Search
from optim_ext.sqp.step import Step, Steps
from optim_ext.verdict.certificates import AT_LIMIT, Verdict
from optim_ext.verdict.challenge import measured_gain
from optim_ext.verdict.monitor import Monitor, Outcome
from optim_ext.verdict.saddles import leave_saddle

COLD_MU, WARM_MU = 1.0, 1e-4
MOST_UNTESTED = 5
MOST_SADDLES = 5
OUTGROWN = 1e3  # a scaled variable, or a row's scaled slope, of this size calls for a new scaling


class Descent:
    """One run of the method, with one solver for the subproblems and one merit function."""

    def __init__(
        self, monitor: Monitor, hessians: Hessians, qp_solver: str, merit: str, point: Point, y: Vector
    ) -> None:
        self.monitor, self.problem, self.hessians, self.qp_solver = monitor, monitor.problem, hessians, qp_solver
        self.merit = merit
        self.point, self.y = point, y  # in the user's units
        self._system = KKTSystem(monitor.backend)
        self._is_linear = np.count_nonzero(self.problem.is_linear) == self.problem.m
        self._was_convex, self._saddles = False, 0
        self._reviewed_error, self._next_review = np.inf, monitor.iterations + 5

    def run(self, is_warm: bool, memory: dict[str, Any]) -> Outcome:
        """``is_warm`` says that the start is near a solution; ``memory`` is that of an earlier solve, or empty."""
        self._begin(WARM_MU if is_warm else self.monitor.settings.initial_barrier or COLD_MU, memory)
        try:
            return self._iterate()
        finally:  # a run that is cut short leaves its model too
            scales = {"units": self.scaling.units, "rows": self.scaling.rows, "objective": self.scaling.objective}
            self.monitor.memory = scales | self.curvature.saved()

    def _iterate(self) -> Outcome:
        monitor = self.monitor
        while True:
            verdict = self._judged()
            if not verdict.optimal:
                if monitor.iterations >= self._next_review:
                    self._review(verdict)
                if self._is_barrier_swamped(verdict):
                    self._rescale(COLD_MU)
                if not self._take_step(verdict) and (outcome := self._recover()):
                    return outcome
            if monitor.latest.verdict.optimal and not self._leave_saddle():
                return self._succeeded()

    def _judged(self) -> Verdict:
        """The test of a large iterate costs a sixth of an iteration, and is spared while the barrier rules it out."""
        monitor, point, scaling = self.monitor, self.point, self.scaling
        z = self.steps.bound_multipliers() if isinstance(self.steps, BarrierSteps) else None
        if z is None or self.problem.small or not np.count_nonzero(point.gradient):
            return monitor.judge(point, self.y)
        residual = point.gradient + product_with(point.jacobian, transposed=True)(self.y)
        verdict = monitor.note(point, self.y, residual, z / (scaling.objective * scaling.units))
        monitor.check_budgets()
        return verdict

    def _succeeded(self) -> Outcome:
        if isinstance(self.steps, BarrierSteps) and self.monitor.iterations < self.monitor.settings.maxiter:
            with suppress(Stop):  # a budget that runs out now takes nothing from the success
                land(self.monitor, self.steps, self.scaling.units)
        return self.monitor.succeeded()

    def _begin(self, mu: float, memory: dict[str, Any]) -> None:
        """Chooses the scaling at the current point, and starts everything that depends on it."""
        problem, settings = self.problem, self.monitor.settings
        units = memory["units"] if memory else choose_units(problem, self.point)
        self._move_inside(units, mu)
        if memory:
            self.scaling = Scaling(units, memory["rows"], memory["objective"], problem.cl, problem.cu)
        else:
            self.scaling = choose_scaling(problem, self.point, units)
        self.curvature = Curvature(self.hessians, self.scaling, settings.memory)
        if memory:
            self.curvature.restore(memory)
        radius = settings.initial_radius or (2.0 if problem.small else 10.0) * max(
            1.0, largest(problem.domain.lengths(self.point.x) / units)
        )
        # The first tube is as wide as the rows' change over a step of half a unit in every variable.
        jacobian = scaled(self.point.jacobian, self.scaling.rows, units)
        slopes = jacobian if isinstance(jacobian, np.ndarray) else jacobian.data
        tube = 0.3 * max(float(np.vdot(slopes, slopes)), problem.m) ** 0.5
        self.search = Search(problem, self.scaling, radius, tube, self._new_merit(), settings.max_backtracks)
        self.steps = self._new_steps(mu)

    def _take_step(self, verdict: Verdict) -> bool:
        """Solves the subproblem and searches along its step. Returns False if that leads nowhere."""
        point, search, scaling = self.point, self.search, self.scaling
        if search.untested >= MOST_UNTESTED:
            search.untested = 0
            return False
        qp = scaling.program(self.problem, point, self.curvature.matrix(point, self.y))
        step = self.steps.compute(qp, search.radius)
        if step is None:
            return False
        y = scaling.user_multipliers(step.y)
        # That the model was convex says something of the solution only if it had the solution's multipliers.
        self._was_convex = step.is_convex and (self._is_linear or largest(y - self.y) <= 0.1 * largest(y))
        if verdict.feasible and self._is_finished(qp, step, y):
            self.y = y
            return True
        trial = search.along(point, step, self.steps)
        if trial is None:
            return False
        self.point = trial.point
        self.y = scaling.user_multipliers(self.steps.accept(trial.step, trial.length, trial.row_change))
        self.curvature.learn(point, self.point, self.y)
        self.monitor.advance()
        return True

    def _is_finished(self, qp: QuadraticProgram, step: Step, y: Vector) -> bool:
        """Whether the subproblem shows that the point has nothing left to gain. If not, it stays judged as it was."""
        monitor, objective = self.monitor, self.scaling.objective
        gain = (abs(step.curvature) / 2 + float(np.abs(step.y) @ np.abs(step.residual))) / objective
        gap = abs(float(qp.gradient @ step.p) + step.curvature + float(step.y @ step.residual_change))
        gap += EPS * largest(
            step.y
        )  # multipliers so large that their rounding could balance the gradient prove nothing
        gap = (gap + (0.0 if step.gap_rates is None else step.mu * step.gap_rates.size)) / objective
        if not gain + gap <= AT_LIMIT * monitor.certificates.ceiling() + self.problem.noise(self.point, y):
            return False
        if not step.is_convex:  # a shift shortens the step, so then only the slopes can tell
            return not step.mu and monitor.judge(self.point, y).optimal
        if not self.curvature.is_true:  # a secant model's word is challenged, once it is worth the cost
            steps, units = self.steps, self.scaling.units
            negligible = monitor.settings.gain_tolerance * monitor.certificates.scale()
            if not (isinstance(steps, BarrierSteps) and gain <= negligible + self.problem.noise(self.point, y)):
                return False
            measured = measured_gain(
                self.hessians, self.point, y, lambda v: units * steps.inverse(objective * units * v)
            )
            gain = max(gain, measured)
        return monitor.judge(self.point, y, gain, gap).optimal

    def _recover(self) -> Outcome | None:
        """After a step has failed: makes the run able to go on, or ends it."""
        monitor, restoration = self.monitor, Restoration(self.monitor, self.hessians, self.scaling)
        distance = restoration.distance(self.point)
        if distance < 1e-5 and self.problem.sharpen(self.point):
            return None
        if distance < 1e-7 and monitor.passes_at_limit():
            return self._succeeded()
        if monitor.latest.verdict.feasible or not distance:
            return monitor.failed(Status.STALLED)
        self.point, ending = restoration.run(self.point, distance / 10)
        self.y = np.zeros(self.problem.m)
        if ending is Restored.INFEASIBLE:
            return monitor.infeasible(restoration.conflict)
        if ending is Restored.STUCK:
            return monitor.stalled() if monitor.latest.verdict.feasible else monitor.failed(Status.STALLED)
        self.search.restored_from(distance)
        mu = min(max(distance / 10, 1e-9), COLD_MU)
        self._move_inside(self.scaling.units, mu)
        self.steps = self._new_steps(mu)
        return None

    def _review(self, verdict: Verdict) -> None:
        """Looks, less and less often, for a scaling that no longer fits."""
        point, scaling, error = self.point, self.scaling, self._reviewed_error
        self._reviewed_error, self._next_review = verdict.error, int(1.1 * self.monitor.iterations) + 5
        if verdict.error < 0.1 * error and verdict.feasible:
            return
        slope = largest(point.gradient * scaling.units) * scaling.objective
        lengths, rows = self.problem.domain.lengths(point.x), scaled(point.jacobian, scaling.rows, scaling.units)
        growth = max(largest(lengths / scaling.units), largest(row_maxima(rows)))
        if growth > OUTGROWN or (verdict.error > 1e-3 and 0 < slope < 1e-6):
            self._rescale(WARM_MU)

    def _is_barrier_swamped(self, verdict: Verdict) -> bool:
        """Whether the start was so much flatter than the first iterates that the barrier cannot keep them central."""
        if self.qp_solver != "primal-dual" or verdict.error < 1e-2 or not 1 <= self.monitor.iterations <= 2:
            return False
        return largest(self.point.gradient * self.scaling.units) * self.scaling.objective > 100

    def _rescale(self, mu: float) -> None:
        self._begin(mu, {})
        self.monitor.judge(self.point, self.y)

    def _leave_saddle(self) -> bool:
        if self._was_convex or not self.hessians.is_exact or self._saddles >= MOST_SADDLES:
            return False
        hessian = self.curvature.matrix(self.point, self.y)
        if not self.curvature.is_true:
            return False
        qp, y = self.scaling.program(self.problem, self.point, hessian), self.scaling.scaled_multipliers(self.y)
        if (direction := negative_curvature(qp, y, self._system)) is None:
            return False
        curvature = float(direction @ (hessian @ direction)) / self.scaling.objective
        lower = leave_saddle(self.problem, self.point, self.y, self.scaling.units * direction, curvature)
        if lower is None:
            return False
        self.point, self._saddles = lower, self._saddles + 1
        self._begin(1e-2 * WARM_MU, {})
        self.monitor.advance()
        return True

    def _new_merit(self) -> Merit:
        penalty = self.monitor.settings.initial_penalty or 1.0
        if self.merit == "least-squares" and self.problem.m:
            return LeastSquaresMerit(self.problem, self.scaling, KKTSystem(self.monitor.backend), penalty)
        return AugmentedLagrangian(penalty)

    def _new_steps(self, mu: float) -> Steps:
        problem, y = self.problem, self.scaling.scaled_multipliers(self.y)
        if self.qp_solver == "o3d":
            return O3DSteps(self.monitor.backend, y, self._system)
        # More inner steps save evaluations, and cost factorisations.
        most_inner = 1 if self.hessians.is_exact and not problem.small else 4
        return BarrierSteps(self._system, self.curvature, mu, y, problem.keep_feasible, most_inner)

    def _move_inside(self, units: Vector, mu: float) -> None:
        """A barrier needs a point that is off its bounds."""
        if self.qp_solver != "primal-dual":
            return
        problem = self.problem
        for push in (push_for(mu), 1e-4 * push_for(mu)):
            x = pushed_inside(self.point.x, problem.xl, problem.xu, push * units, push)
            if np.array_equal(x, self.point.x):
                return
            if (inside := problem.evaluate(x)).is_finite and problem.differentiate(inside):
                self.point = inside
                return
