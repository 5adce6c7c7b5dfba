"""One fit, from the arguments of SciPy's ``least_squares`` to a result of its form."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import OptimizeResult

from optim_ext import fitting
from optim_ext.adapter.arrays import finite_vector
from optim_ext.adapter.build import Arguments
from optim_ext.adapter.callbacks import takes_result
from optim_ext.adapter.constraints import listed
from optim_ext.adapter.fits.arguments import (
    DEFAULTS,
    evaluation_limit,
    free_scales,
    has_limits,
    read_norm,
    read_sides,
    read_start,
)
from optim_ext.adapter.functions import Objective, Wrapping
from optim_ext.adapter.options import checked_later, steps_for
from optim_ext.adapter.run import Method, run
from optim_ext.fitting.covariance import Covariance, active_sides, covariance
from optim_ext.fitting.model import rescaled
from optim_ext.fitting.norms import Squares
from optim_ext.fitting.plain import MOST_VARIABLES, PlainSteps
from optim_ext.fitting.search import Trials
from optim_ext.linalg.arrays import EPS, Matrix, Vector, largest, to_dense
from optim_ext.parallel.workers import open_mapper
from optim_ext.problem.calls import Session
from optim_ext.problem.point import Point
from optim_ext.problem.problem import Problem
from optim_ext.problem.status import MESSAGES, Status
from optim_ext.verdict.monitor import Monitor, Outcome

STATUS_NUMBERS = {  # SciPy's as far as it has them
    Status.SUCCESS: 1,
    Status.MAX_EVALUATIONS: 0,
    Status.MAX_ITERATIONS: 0,
    Status.CALLBACK: -2,
    Status.STALLED: -3,
    Status.INFEASIBLE: -4,
    Status.UNBOUNDED: -5,
    Status.INTERRUPTED: -6,
}


@dataclass(slots=True, eq=False, repr=False)
class _Bound:
    """A function with its extra arguments, which pickles if they do. Its result must be a vector."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: Mapping[str, Any]

    def __call__(self, x: Vector) -> Any:
        result = self.function(x, *self.args, **self.kwargs)
        if getattr(result, "ndim", 1) > 1:
            raise ValueError(f"fun must return at most a one-dimensional array, but returned shape {result.shape}")
        return result


class FitRun:
    """``given`` holds every argument of ``least_squares`` by name."""

    def __init__(self, given: Mapping[str, Any], wants_covariance: bool = False, start_name: str = "x0") -> None:
        self._given, self._wants_covariance = given, wants_covariance
        self._x0 = x0 = read_start(given["x0"], start_name)
        self._limits = read_sides(given["bounds"], x0.size) if has_limits(given["bounds"]) else None
        if self._limits and np.count_nonzero(outside := (x0 < self._limits[0]) | (x0 > self._limits[1])):
            raise ValueError(f"Initial guess is outside of provided bounds: see {start_name}[{outside.argmax()}]")
        self.norm = read_norm(given["norm"], given["loss"], given["f_scale"])
        self._trials, self._options = Trials(evaluation_limit(given["max_nfev"])), _options(given, x0.size)
        if not callable(given["fun"]):
            raise TypeError(f"fun must be callable, not {type(given['fun']).__name__}")
        self._fun = _Bound(given["fun"], tuple(given["args"]), given["kwargs"] or {})
        self._jac = self._jacobian if callable(given["jac"]) else given["jac"]
        self._is_sparse = given["jac_sparsity"] is not None and not callable(given["jac"])
        self._callback, scale = given["callback"], given["x_scale"]
        # Libraries pass on SciPy's default of 1, which says nothing of the problem.
        self._x_scale = None if isinstance(scale, str | float) and scale in ("jac", 1.0) else scale
        self.covariance: Covariance | None = None

    def result(self) -> OptimizeResult:
        if not self._is_plain():
            return self._in_full(self._x0)
        with open_mapper(self._given["workers"]) as mapper, Session(mapper) as session:
            function = Objective(Wrapping(self._x0.size, session, False), self._fun, (), self._jac, None, None).function
            steps = PlainSteps(function, self._x0, self._limits, self._trials)
            try:
                has_converged = steps.converge(self._options["ftol"])
            except KeyboardInterrupt as interrupt:
                if steps.point is not None:
                    interrupt.result = _plain_result(steps, Status.INTERRUPTED)  # type: ignore[attr-defined]
                raise
            if has_converged and self._wants_covariance:
                self.covariance = Covariance(steps.inverse_gram(), self._x0.size)
        if has_converged:
            return _plain_result(steps, Status.SUCCESS)
        fit = self._in_full(self._x0 if steps.point is None else steps.point.x)
        fit.update(nit=fit.nit + steps.iterations, njev=fit.njev + steps.jacobians)
        return fit

    def _is_plain(self) -> bool:
        """Whether this is a small sum of squares, with no option that only the full method has."""
        given, jac = self._given, self._jac
        if type(self.norm) is not Squares or self._x0.size > MOST_VARIABLES or listed(given["constraints"]):
            return False
        is_unwatched = self._callback is None and not given["verbose"]
        has_our_steps = given["diff_step"] is None and not self._is_sparse
        is_forward = jac is None or (type(jac) is str and jac == "2-point")
        return self._x_scale is None and is_unwatched and (callable(jac) or (is_forward and has_our_steps))

    def _in_full(self, start: Vector) -> OptimizeResult:
        lower, upper = self._limits or (np.full(start.size, -np.inf), np.full(start.size, np.inf))
        # The solve replaces these, unless the bounds fix every variable and there is none.
        self._sides, self._last_jacobian = -(lower == upper).astype(int), None
        arguments = Arguments(self._fun, start, jac=self._jac, constraints=self._given["constraints"])
        arguments.bounds = np.column_stack((lower, upper))
        arguments.callback = self._report if callable(self._callback) else self._callback
        method = Method(
            "dfnlp", self._solve, {"jac_sparsity": checked_later}, lambda options, size: self.norm, self._conclude
        )
        options = self._options | {"maxiter": self._trials.limit + 1 if self._trials.limit < np.inf else None}
        try:
            return self._converted(run(method, arguments, options))
        except KeyboardInterrupt as interrupt:
            if isinstance(getattr(interrupt, "result", None), OptimizeResult):
                interrupt.result = self._converted(interrupt.result)  # type: ignore[attr-defined]
            raise

    def _jacobian(self, x: Vector) -> Any:
        jacobian = self._given["jac"](x, *self._given["args"], **(self._given["kwargs"] or {}))
        if getattr(jacobian, "ndim", 2) > 2:
            raise ValueError(f"jac must return at most a two-dimensional array, but returned shape {jacobian.shape}")
        self._is_sparse = sp.issparse(jacobian)
        return jacobian

    def _report(self, intermediate_result: OptimizeResult) -> None:
        state = intermediate_result
        state.update(cost=state.fun, fun=state.pop("residuals"), nfev=self._trials.count)
        del state["jac"]
        if takes_result(self._callback):
            self._callback(intermediate_result=state)
        else:
            self._callback(state.x)

    def _solve(self, problem: Problem, start: Point, monitor: Monitor, jac_sparsity: Any = None) -> Outcome:
        x_scale = free_scales(self._x_scale, problem.domain, "x_scale")
        return fitting.solve(problem, start, monitor, x_scale, trials=self._trials)

    def _conclude(self, problem: Problem, outcome: Outcome) -> None:
        """Keeps what SciPy's results have and that of ``minimize`` does not."""
        if not problem.n:
            return
        point = outcome.point
        if self._wants_covariance and self.norm.is_smooth and outcome.status in (Status.SUCCESS, Status.STALLED):
            self.covariance = covariance(problem, point, outcome.verdict.y, self._row_factors(point.outputs))
        self._sides[problem.domain.free] = active_sides(problem, point.x)
        if point.is_differentiated:
            jacobian, factors = _with_fixed_columns(problem, point), self._row_factors(point.outputs)
            jacobian = jacobian if factors is None else rescaled(jacobian, factors, np.ones(self._x0.size))
            self._last_jacobian = sp.csr_array(jacobian) if self._is_sparse else jacobian

    def _row_factors(self, outputs: Vector) -> Vector | None:
        """As in SciPy, they make ``J'J`` the Gauss-Newton Hessian of a robust loss, where that is positive."""
        reweighting = self.norm.reweighting(outputs) if isinstance(self.norm, Squares) else None
        return None if reweighting is None else np.sqrt(np.maximum(reweighting[0] ** 2 + reweighting[1], EPS))

    def _converted(self, result: OptimizeResult) -> OptimizeResult:
        jacobian = (
            np.zeros((result.residuals.size, result.x.size)) if self._last_jacobian is None else self._last_jacobian
        )
        fit = OptimizeResult(x=result.x, cost=result.fun, fun=result.residuals, jac=jacobian, grad=result.jac)
        fit.update(active_mask=self._sides, nfev=self._trials.count, status=STATUS_NUMBERS[result.status])
        fit["message"] = result.message.replace("(maxfev)", "(max_nfev)")
        kept = ("optimality", "njev", "nit", "success", "v", "constr_violation")
        fit.update({name: result[name] for name in kept})
        return fit


def _plain_result(steps: PlainSteps, status: Status) -> OptimizeResult:
    point = steps.point
    assert point is not None
    return OptimizeResult(
        x=point.x,
        cost=point.cost,
        fun=point.residuals,
        jac=point.jacobian,
        grad=point.gradient,
        active_mask=np.zeros(point.x.size, int),
        nfev=steps.trials.count,
        status=STATUS_NUMBERS[status],
        message=MESSAGES[status],
        optimality=largest(point.gradient),
        njev=steps.jacobians,
        nit=steps.iterations,
        success=status is Status.SUCCESS,
        v=[np.zeros(point.x.size)],
        constr_violation=0.0,
    )


def _options(given: Mapping[str, Any], size: int) -> dict[str, Any]:
    """Those of ``dfnlp``."""
    for name, choices in (("method", ("trf", "dogbox", "lm", "dfnlp")), ("tr_solver", (None, "exact", "lsmr"))):
        if given[name] not in choices:
            raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {given[name]!r}")
    if given["verbose"] not in (0, 1, 2):
        raise ValueError(f"verbose must be 0, 1 or 2, not {given['verbose']!r}")
    options = {name: given[name] for name in ("jac_sparsity", "verbose", "workers")}
    options["finite_diff_rel_step"] = steps_for(_without_zeros(given["diff_step"]), size, "diff_step")
    tolerances = {name: given[name] for name in ("ftol", "xtol", "gtol") if given[name] is not None}
    chosen = [_tolerance(name, value) for name, value in tolerances.items() if value is not DEFAULTS[name]]
    if len(chosen) == len(tolerances) and not any(tolerance >= EPS for tolerance in chosen):
        raise ValueError(f"at least one of ftol, xtol and gtol must be higher than machine epsilon ({EPS:.2e})")
    options["ftol"] = min((value for value in chosen if value not in (0, DEFAULTS["ftol"])), default=None)
    return options


def _tolerance(name: str, value: Any) -> float:
    """As in SciPy, a negative one is switched off."""
    return max(float(finite_vector(value, name)[0]), 0.0)


def _without_zeros(steps: Any) -> Any:
    """As in SciPy, a relative step of zero stands for the default."""
    if steps is None or not np.any(steps):
        return None
    return np.where(np.equal(steps, 0), EPS**0.5, steps)


def _with_fixed_columns(problem: Problem, point: Point) -> Matrix:
    """The residuals' Jacobian by all the variables. No difference fits between equal bounds, so that column is zero."""
    domain, jacobian = problem.domain, point.output_jacobian
    if not domain.fixed.size:
        return jacobian
    if point.given_blocks[0] is not None:
        return to_dense(point.given_blocks[0]) if problem.small else point.given_blocks[0]
    return jacobian @ sp.eye_array(domain.full_size, format="csr")[domain.free]
