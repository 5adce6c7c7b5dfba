"""The main loop of ``trust_sqp``."""

from dataclasses import dataclass

import numpy as np

from optim_ext.linalg.arrays import Vector, largest
from optim_ext.linalg.kkt import KKTSystem
from optim_ext.problem.hessians import Hessians
from optim_ext.problem.monitor import Monitor, Outcome
from optim_ext.problem.optimality import Verdict
from optim_ext.problem.point import Point
from optim_ext.problem.status import Status
from optim_ext.qp.primal_dual import pushed_inside
from optim_ext.sqp.barrier_steps import PUSH, BarrierSteps
from optim_ext.sqp.curvature import Curvature
from optim_ext.sqp.exact_steps import ActiveSetSteps, fitted_multipliers
from optim_ext.sqp.restoration import Restoration, Restored
from optim_ext.sqp.saddle import leave_saddle
from optim_ext.sqp.scaling import choose_scaling
from optim_ext.sqp.search import Search
from optim_ext.sqp.step import Steps
from optim_ext.sqp.tune import DEBUG, T

MOST_UNTESTED = 5
MOST_SADDLES = 5


@dataclass(frozen=True, slots=True)
class Strategy:
    qp_solver: str
    true_hessian: bool
    patience: float = np.inf  # iterations, after which the next strategy takes over
    eased: bool = False


class Descent:
    """One run of the method with one strategy and one scaling."""

    def __init__(self, monitor: Monitor, hessians: Hessians, strategy: Strategy, point: Point, y: Vector, units: Vector):
        problem, settings = monitor.problem, monitor.settings
        self.monitor, self.problem, self.hessians, self.strategy = monitor, problem, hessians, strategy
        self.point, self.y = point, y
        self.system = KKTSystem(monitor.backend)
        self.mu = settings.initial_barrier or T("mu0", 1.0)
        if strategy.qp_solver == "primal-dual":
            self._move_inside(units)
        self.scaling = scaling = choose_scaling(problem, self.point, units)
        if strategy.eased:
            allowed, excess = 0.5 * monitor.test.allowed_violation, problem.excess(point.c)
            equal = problem.cl == problem.cu
            scaling.cl = problem.cl + np.where(equal, np.clip(excess, -allowed, allowed), -allowed)
            scaling.cu = np.where(equal, scaling.cl, problem.cu + allowed)
        self.curvature = Curvature(hessians, scaling, strategy.true_hessian, settings.memory)
        radius = settings.initial_radius or T("rad0", 10.0) * max(1.0, largest(point.x / units))
        self.search = Search(problem, scaling, radius, settings.initial_penalty or T("pen0", 1.0), settings.max_backtracks)
        self.steps = self._new_steps()
        self._restoration: Restoration | None = None
        self._was_convex, self._saddles, self.drifted = False, 0, False
        self._reviewed, self._next_review = (np.inf, np.inf), monitor.iterations + 5

    def run(self) -> Outcome:
        monitor, last = self.monitor, self.monitor.iterations + self.strategy.patience
        while True:
            verdict = monitor.judge(self.point, self.y)
            if DEBUG: print(f"{monitor.iterations} f {self.point.f:.10g} viol {self.point.violation:.1e} feas {verdict.feasible} err {verdict.error:.1e} fac {monitor.backend.factorisations}")
            if verdict.optimal and not self._leave_saddle():
                return monitor.succeeded()
            if verdict.optimal:
                continue
            if monitor.seems_unbounded():
                return monitor.failed(Status.UNBOUNDED)
            if self._is_stagnant(verdict) and self._passes_at_limit():
                return monitor.succeeded()
            if monitor.iterations >= last or (monitor.iterations % 10 == 9 and self._has_drifted()):
                return monitor.failed(Status.STALLED)
            if not self._take_step(verdict) and (outcome := self._recover()):
                return outcome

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
        self._was_convex = step.is_convex
        if verdict.feasible and not step.mu and step.y.size and largest(step.p) < 1e-5:
            # The point may be optimal already, and have lacked only the multipliers to show it.
            if self.monitor.judge(point, y := scaling.user_multipliers(step.y)).optimal:
                self.y = y
                return True
        trial = search.along(point, step, self.steps)
        if trial is None:
            return False
        self.y = scaling.user_multipliers(self.steps.accept(trial.step, trial.length, trial.row_change))
        self.curvature.learn(point, trial.point, self.y if T("learny", 1) else scaling.user_multipliers(step.y))
        self.point = trial.point
        self.monitor.advance()
        return True

    def _recover(self) -> Outcome | None:
        """After a step has failed: makes the run able to go on, or ends it."""
        monitor = self.monitor
        if self._restoration is None:
            self._restoration = Restoration(monitor, self.hessians, self.scaling)
        distance = self._restoration.distance(self.point)
        if distance < 1e-5 and self.problem.sharpen(self.point):
            return None
        if distance < 1e-7 and self._passes_at_limit():
            return monitor.succeeded()
        if monitor.latest.verdict.feasible or not distance:
            return monitor.failed(Status.STALLED)
        self.point, ending = self._restoration.run(self.point, T("goal", 0.1) * distance, self.strategy.patience / T("rpat", 8))
        if ending is Restored.INFEASIBLE:
            return monitor.infeasible(self._restoration.excess(self.point))
        if ending is Restored.STUCK:
            return monitor.stalled()
        self.search.restart(distance)
        self.y = np.zeros(self.problem.m)
        if self.strategy.qp_solver == "primal-dual":
            self.mu = min(self.mu, max(self.steps.mu, distance * 0.1))
            self._move_inside(self.scaling.units)
        self.steps = self._new_steps()
        return None

    def _is_stagnant(self, verdict: Verdict) -> bool:
        """Whether the last several iterations have gained next to nothing. It says so less and less often."""
        iteration = self.monitor.iterations
        if iteration < self._next_review or not verdict.feasible:
            return False
        f, error = self._reviewed
        self._reviewed, self._next_review = (self.point.f, verdict.error), iteration + 5 + iteration // 10
        scale = max(abs(self.monitor.start.f - self.point.f), 1 / self.scaling.objective)
        return verdict.error > 0.1 * error and abs(f - self.point.f) < T("stag", 1e-8) * scale

    def _has_drifted(self) -> bool:
        """Whether the variables have outgrown their units, or the objective its own."""
        if self.strategy.patience == np.inf or not T("drift", 1):
            return False
        units = self.scaling.units
        self.drifted = largest(self.point.x / units) > T("driftx", 1e3)
        return self.drifted

    def _passes_at_limit(self) -> bool:
        """Near dependent rows the subproblem's multipliers lag behind, so the best-fitting ones are tried too."""
        if self.problem.small and self.problem.m:
            qp = self.scaling.program(self.problem, self.point, np.eye(self.problem.n))
            fitted = fitted_multipliers(qp, self.monitor.backend)
            error = self.monitor.latest.verdict.error
            if self.monitor.judge(self.point, self.scaling.user_multipliers(fitted)).error > error:
                self.monitor.judge(self.point, self.y)
        return self.monitor.passes_at_limit()

    def _leave_saddle(self) -> bool:
        if self._was_convex or not self.hessians.is_exact or self._saddles >= MOST_SADDLES:
            return False
        hessian = self.curvature.matrix(self.point, self.y)
        if not self.curvature.is_true:
            return False
        qp, y = self.scaling.program(self.problem, self.point, hessian), self.scaling.scaled_multipliers(self.y)
        lower = leave_saddle(self.problem, self.point, y, qp, self.scaling, self.system)
        if lower is None:
            return False
        self.point, self._saddles = lower, self._saddles + 1
        self.search.tube = np.inf
        if self.strategy.qp_solver == "primal-dual":
            self.mu = 1e-6
            self._move_inside(self.scaling.units)
        self.steps = self._new_steps()
        self.monitor.advance()
        return True

    def _new_steps(self) -> Steps:
        y = self.scaling.scaled_multipliers(self.y)
        if self.strategy.qp_solver == "primal-dual":
            return BarrierSteps(self.system, self.mu, y, self.problem.keep_feasible)
        return ActiveSetSteps(self.monitor.backend, y)

    def _move_inside(self, units: Vector) -> None:
        problem, margin = self.problem, min(T("push", PUSH), self.mu * T("pushmu", 1.0))
        for share in (margin, 1e-4 * margin):
            x = pushed_inside(self.point.x, problem.xl, problem.xu, share * units, share)
            if np.array_equal(x, self.point.x):
                return
            if (inside := problem.evaluate(x)).is_finite and problem.differentiate(inside):
                self.point = inside
                return
