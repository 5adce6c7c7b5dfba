"""``solve_qp``: quadratic programs, with no functions to write."""

from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import LinearConstraint, OptimizeResult

from optim_ext import sqp
from optim_ext._reflective_newton import reflective_newton
from optim_ext._trust_sqp import trust_sqp
from optim_ext.adapter.arrays import finite_vector, real_matrix, require_finite
from optim_ext.adapter.build import Arguments
from optim_ext.adapter.constraints import listed
from optim_ext.adapter.run import Method, run
from optim_ext.linalg.arrays import Matrix, Vector, is_operator, to_dense
from optim_ext.linalg.products import product_with
from optim_ext.problem.point import Point
from optim_ext.problem.problem import SMALL, Problem
from optim_ext.sqp.quadratic import solve_given_program
from optim_ext.verdict.monitor import Monitor, Outcome

METHODS = ("auto", "primal-dual", "o3d")


def solve_qp(
    H: Any,
    g: Any,
    bounds: Any = None,
    constraints: Any = (),
    method: str | None = None,
    *,
    x0: Any = None,
    options: dict[str, Any] | None = None,
) -> OptimizeResult:
    """Minimise ``g @ x + x @ H @ x / 2`` under bounds and linear constraints.

    Parameters
    ----------
    H : array, sparse matrix or LinearOperator, shape (n, n)
        Only its symmetric part counts. If it is indefinite, the result is a local minimum.
    g : array, shape (n,)
    bounds : Bounds or sequence of (min, max) pairs, optional
    constraints : LinearConstraint or sequence of them, optional
    method : {"auto", "primal-dual", "o3d"}, optional
        One of the two interior-point solvers. The default uses `reflective_newton` if there are only bounds, and
        otherwise the primal-dual solver, within the loop of `trust_sqp` if the program is not convex.
    x0 : array, shape (n,), optional
        Where to start. The default is the point within the bounds that is nearest to the origin.
    options : dict, optional
        The options of all methods: see ``docs/options.md``.

    Returns
    -------
    OptimizeResult
        As from the other methods, with the multipliers in ``v``. A program that is proved infeasible or unbounded
        has that status.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.optimize import LinearConstraint
    >>> import optim_ext
    >>> budget = LinearConstraint([1, 1], 1, 1)
    >>> result = optim_ext.solve_qp(np.diag([1.0, 3.0]), [0, 0], bounds=[(0, 1)] * 2, constraints=budget)
    >>> result.x.round(6), result.v[0].round(6)
    (array([0.75, 0.25]), array([-0.75]))
    """
    linear = finite_vector(g, "g")
    hessian = real_matrix(H, (linear.size, linear.size), "H", dense=linear.size <= SMALL)
    require_finite(hessian, "H")
    if not is_operator(hessian):
        hessian = (hessian + hessian.T) / 2
        hessian = sp.csr_array(hessian) if sp.issparse(hessian) else hessian
    start = np.zeros(linear.size) if x0 is None else finite_vector(x0, "x0")
    if start.size != linear.size:
        raise ValueError(f"x0 has {start.size} entries, but g has {linear.size}")
    constraints = listed(constraints)
    for i, constraint in enumerate(constraints):
        if not isinstance(constraint, LinearConstraint):
            raise TypeError(f"constraints[{i}] must be a LinearConstraint, not {type(constraint).__name__}")
    name = "auto" if method is None else str(method).lower().replace("_", "-")
    if name not in METHODS:
        raise ValueError(f"method must be one of {', '.join(map(repr, METHODS))}, not {method!r}")

    curved, options = product_with(hessian), dict(options or {})

    def value(x: Vector) -> float:
        return float(x @ (linear + 0.5 * curved(x)))

    def gradient(x: Vector) -> Vector:
        return linear + curved(x)

    def curvature(x: Vector) -> Matrix:
        return hessian

    arguments = {"jac": gradient, "hess": curvature, "bounds": bounds, **options}
    if name == "auto" and not constraints:
        return reflective_newton(value, start, **arguments)
    if name == "o3d" or is_operator(hessian):
        return trust_sqp(value, start, constraints=constraints, qp_solver=name, **arguments)
    given = Arguments(value, start, (), gradient, curvature, None, bounds, constraints, options.pop("callback", None))
    return run(Method("trust_sqp", partial(_solve, hessian, name)), given, options)


def _solve(hessian: Matrix, name: str, problem: Problem, start: Point, monitor: Monitor) -> Outcome:
    """The SQP loop takes a program that is not convex, a warm start, and whatever the convex solver cannot finish."""
    free = problem.domain.free_block(to_dense(hessian) if problem.small else hessian)
    is_direct = monitor.settings.warm is None and not problem.domain.guards
    return (is_direct and solve_given_program(monitor, start, free)) or sqp.solve(problem, start, monitor, name)
