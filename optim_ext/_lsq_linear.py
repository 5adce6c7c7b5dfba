"""Linear least squares within bounds."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, OptimizeResult
from scipy.sparse.linalg import LinearOperator, aslinearoperator, lsmr

from optim_ext.adapter.arrays import finite_vector, real_array, real_matrix, require_finite
from optim_ext.adapter.build import Arguments
from optim_ext.adapter.fits.arguments import read_sides
from optim_ext.adapter.fits.run import STATUS_NUMBERS
from optim_ext.adapter.options import non_negative, one_of, positive_count
from optim_ext.adapter.run import Method, run
from optim_ext.linalg.arrays import Matrix, Vector, is_operator, largest, row_maxima, scaled, scattered, submatrix
from optim_ext.problem.point import Point
from optim_ext.problem.problem import Problem
from optim_ext.reflective.gram import gram_matrix
from optim_ext.reflective.models import ConstantHessian
from optim_ext.reflective.solver import solve
from optim_ext.verdict.monitor import Monitor, Outcome

__all__ = ["lsq_linear"]

ROUNDING = 1e-12  # a start that is this near zero would pass for a sign that its variable is tiny
START_ITERATIONS = 100  # of LSMR, which only has to give a start


def lsq_linear(
    A: Any,
    b: Any,
    bounds: Any = (-np.inf, np.inf),
    method: str = "trf",
    tol: float = 1e-10,
    lsq_solver: str | None = None,
    lsmr_tol: Any = None,
    max_iter: int | None = None,
    verbose: int = 0,
    *,
    lsmr_maxiter: int | None = None,
) -> OptimizeResult:
    """`scipy.optimize.lsq_linear`, solved by `reflective_newton`: minimise ``|A x - b|^2 / 2`` within bounds.

    Parameters
    ----------
    A : array_like, sparse matrix or LinearOperator, shape (m, n)
        Its rank may be deficient. A few dense rows in a sparse matrix cost little.
    b : array_like, shape (m,)
    bounds : (lower, upper) or Bounds
        Each side is a number or has one for each variable. Equal bounds fix a variable.
    tol : float
        The tolerance of the optimality test.
    max_iter : int, optional
    verbose : {0, 1, 2}
        1 prints a summary, and 2 each iteration too.
    lsmr_maxiter : int, optional
        The most iterations spent on ``unbounded_sol`` if ``A`` is not dense. The default is 100.
    method, lsq_solver, lsmr_tol
        Accepted, and without effect: one method serves every case.

    Returns
    -------
    OptimizeResult
        SciPy's fields. ``status`` is 1 if ``x`` passed the optimality test, 0 at the iteration limit and -3 if no
        step made progress.

    Examples
    --------
    >>> import numpy as np
    >>> import optim_ext
    >>> result = optim_ext.lsq_linear([[1, 0], [1, 0], [0, 1]], [2, 1, -1], bounds=(0, np.inf))
    >>> result.x.round(12).tolist(), result.active_mask.tolist(), round(result.cost, 12)
    ([1.5, 0.0], [0, -1], 0.75)
    """
    one_of("trf", "bvls")("method", method)
    design, data = _read_system(A, b)
    lower, upper = read_sides(bounds, design.shape[1])
    options: dict[str, Any] = {"xtol": non_negative("tol", tol) / 100, "verbose": verbose}
    options["maxiter"] = None if max_iter is None else positive_count("max_iter", max_iter)
    start_iterations = START_ITERATIONS if lsmr_maxiter is None else positive_count("lsmr_maxiter", lsmr_maxiter)
    if isinstance(design, np.ndarray):
        unbounded = np.linalg.lstsq(design, data, rcond=None)
    else:
        unbounded = lsmr(design, data, atol=tol / 100, btol=tol / 100, maxiter=start_iterations)
    units = _units(design, data)
    guess = np.where(np.abs(unbounded[0]) > ROUNDING * units, unbounded[0], 0.0)
    starts = np.clip(guess, lower, upper), np.clip(0.0, lower, upper)
    start = min(starts, key=lambda x: float(np.linalg.norm(design @ x - data)))
    solved = _solve_in_units(design, data, units, start / units, Bounds(lower / units, upper / units), options)
    x = solved.x * units
    residuals = design @ x - data
    gradient = design.T @ residuals
    on_lower, on_upper = x == lower, x == upper
    result = OptimizeResult(x=x, cost=0.5 * float(residuals @ residuals), fun=residuals, unbounded_sol=unbounded)
    result["optimality"] = largest(gradient[~np.where(gradient > 0, on_lower, on_upper)])
    result.update(active_mask=np.where(on_lower, -1, on_upper), nit=solved.nit, success=solved.success)
    result.update(status=STATUS_NUMBERS[solved.status], message=solved.message.replace("(maxiter)", "(max_iter)"))
    return result


def _read_system(A: Any, b: Any) -> tuple[Matrix, Vector]:
    design = A if sp.issparse(A) or isinstance(A, LinearOperator) else np.atleast_2d(real_array(A, "A"))
    if len(design.shape) != 2 or 0 in design.shape:
        raise ValueError(f"A must be a matrix that is not empty, but has shape {design.shape}")
    design, data = real_matrix(design, design.shape, "A"), finite_vector(b, "b")
    require_finite(design, "A")
    if data.size != design.shape[0]:
        raise ValueError(f"b has {data.size} entries, but A has {design.shape[0]} rows")
    return design, data


def _units(design: Matrix, data: Vector) -> Vector:
    """How much of each column is as large as the data. These are powers of two, so that the bounds stay exact."""
    if is_operator(design):
        sizes = np.full(design.shape[1], largest(design @ scattered(design.shape[1])))
    else:
        sizes = row_maxima(design.T if isinstance(design, np.ndarray) else sp.csr_array(design.T))
    return np.ldexp(1.0, np.frexp(largest(data))[1] - np.frexp(sizes)[1])


def _solve_in_units(
    design: Matrix, data: Vector, units: Vector, start: Vector, bounds: Bounds, options: dict[str, Any]
) -> OptimizeResult:
    if is_operator(design):
        design = design @ aslinearoperator(sp.diags_array(units))
    else:
        design = scaled(design, np.ones(data.size), units)

    def cost_and_gradient(x: Vector) -> tuple[float, Vector]:
        # From the residuals, not from A'A: each Newton step then refines the last, and wins back its lost digits.
        residuals = design @ x - data
        return 0.5 * float(residuals @ residuals), design.T @ residuals

    def solve_fit(problem: Problem, point: Point, monitor: Monitor) -> Outcome:
        free = submatrix(design, None, problem.domain.free) if problem.domain.fixed.size else design
        return solve(problem, point, monitor, ConstantHessian(gram_matrix(free, problem.small)))

    return run(
        Method("reflective_newton", solve_fit), Arguments(cost_and_gradient, start, jac=True, bounds=bounds), options
    )
