"""A solver's iterate or outcome as an ``OptimizeResult``, over all the user's variables."""

from itertools import accumulate, pairwise
from time import perf_counter
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from optim_ext.adapter.build import Posed
from optim_ext.adapter.inverse_hessian import InverseHessian
from optim_ext.adapter.warm_start import warm_state
from optim_ext.linalg.arrays import Vector, largest
from optim_ext.problem.point import Point
from optim_ext.problem.problem import Problem
from optim_ext.problem.status import MESSAGES, Status
from optim_ext.verdict.monitor import Monitor, Outcome

HISTORY_FIELDS = ("fun", "constr_violation", "optimality", "nfev")


class Reporter:
    """Describes the iterates of one run."""

    def __init__(
        self, method: str, posed: Posed, monitor: Monitor, bounded: bool, began: float, keeps_points: Any
    ) -> None:
        self._method, self._posed, self._monitor, self._bounded, self._began = method, posed, monitor, bounded, began
        self.history: list[tuple[float, float, float, int]] = []
        self._points: list[Vector] | None = [] if keeps_points else None

    def remember(self, iterate: Outcome) -> None:
        point, calls = iterate.point, self._posed.objective.evaluations
        self.history.append((point.f, point.violation, self._optimality(iterate), calls))
        if self._points is not None:
            self._points.append(self._posed.problem.domain.embed(point.x).copy())

    def state(self, iterate: Outcome) -> OptimizeResult:
        """What a callback sees."""
        problem, point, y = self._posed.problem, iterate.point, iterate.verdict.y
        gradient, residual = _full_gradients(problem, point, y)
        z = -residual  # a fixed variable's bound takes up all of its residual
        z[problem.domain.free] = iterate.verdict.z
        objects = list(pairwise(accumulate(problem.object_sizes, initial=0)))
        c, y = point.c.copy(), y.copy()
        state = OptimizeResult(
            x=problem.domain.embed(point.x).copy(),
            fun=point.f,
            jac=gradient,
            **self._posed.counts(),
            nit=self._monitor.iterations,
            optimality=self._optimality(iterate),
            constr_violation=point.violation,
            maxcv=point.violation,
            grad=gradient.copy(),
            lagrangian_grad=residual + z,
            execution_time=perf_counter() - self._began,
            niter=self._monitor.iterations,
            constr=[c[start:stop] for start, stop in objects],
            v=[y[start:stop] for start, stop in objects] + [z] * self._bounded,
        )
        if problem.norm is not None:
            state["residuals"] = point.outputs.copy()
        return state

    def result(self, outcome: Outcome) -> OptimizeResult:
        problem, monitor = self._posed.problem, self._monitor
        result = self.state(outcome)
        result.update(success=outcome.status is Status.SUCCESS, status=outcome.status, method=self._method)
        result.update(message=f"{MESSAGES[outcome.status]} {outcome.note}".rstrip(), linear_solver=monitor.backend.used)
        result["multipliers"] = _slsqp_multipliers(problem, outcome.verdict.y)
        if not problem.m and problem.norm is None:
            result["hess_inv"] = InverseHessian(problem, outcome.point, self._posed.session)
        if self._points is not None:
            result["allvecs"] = self._points
        result.update(outcome.fields)
        columns = np.array(self.history).reshape(-1, len(HISTORY_FIELDS)).T
        result["history"] = dict(zip(HISTORY_FIELDS, columns, strict=True))
        z = result["v"][-1] if self._bounded else np.zeros(problem.domain.full_size)
        result["warm_state"] = warm_state(self._method, problem, outcome.verdict.y, z, monitor.memory)
        return result

    def _optimality(self, iterate: Outcome) -> float:
        """The largest entry of the Lagrangian's gradient, as trust-constr reports it."""
        residual = iterate.verdict.residual
        if self._posed.problem.domain.is_bounded:
            residual = residual + iterate.verdict.z
        return largest(residual)


def _slsqp_multipliers(problem: Problem, y: Vector) -> Vector:
    """In SLSQP's signs and order: equalities, then each constraint's lower limits and upper ones.

    The inequalities of a constraint that has equalities too come last.
    """
    if not problem.m:
        return np.zeros(0)
    is_equality, pushes = problem.cl == problem.cu, np.array([-y, y])
    limited = np.isfinite([problem.cl, problem.cu]) & ~is_equality
    # Dicts that stand as one function have either kind of row, but keep their places.
    mixed = {
        id(rows)
        for f, rows in zip(problem.constraints, problem.rows, strict=True)
        if not f.parts and np.count_nonzero(is_equality[rows])
    }
    ordered = sorted(problem.rows, key=lambda rows: id(rows) in mixed)
    return np.concatenate([-y[is_equality], *(np.maximum(pushes[:, rows][limited[:, rows]], 0.0) for rows in ordered)])


def _full_gradients(problem: Problem, point: Point, y: Vector) -> tuple[Vector, Vector]:
    """``grad f`` and ``grad f + J'y``. No difference fits within a fixed variable's bounds: such entries are NaN."""
    domain = problem.domain
    if point.is_differentiated and not domain.fixed.size:
        return point.gradient.copy(), point.lagrangian_gradient(y)
    gradient, residual = np.full((2, domain.full_size), np.nan)
    if not point.is_differentiated:
        return gradient, residual
    if domain.fixed.size:
        parts: list[Any] = [
            np.nan if block is None else problem.weights_of(k, point, y) @ block
            for k, block in enumerate(point.given_blocks)
        ]
        gradient[:], residual[:] = parts[0], sum(parts)
    gradient[domain.free], residual[domain.free] = point.gradient, point.lagrangian_gradient(y)
    return gradient, residual
