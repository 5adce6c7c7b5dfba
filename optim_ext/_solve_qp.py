"""``solve_qp``: quadratic programs, with no functions to write."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import LinearConstraint, OptimizeResult

from optim_ext._reflective_newton import reflective_newton
from optim_ext._trust_sqp import trust_sqp
from optim_ext.adapter.arrays import finite_vector, real_matrix, require_finite
from optim_ext.adapter.constraints import listed
from optim_ext.linalg.arrays import is_operator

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
        otherwise an active-set method on a small program and the primal-dual solver on a large one.
    x0 : array, shape (n,), optional
        Where to start. The default is the point within the bounds that is nearest to the origin.
    options : dict, optional
        The options of all methods: see ``docs/options.md``.

    Returns
    -------
    OptimizeResult
        As from the other methods, with the multipliers in ``v``. An infeasible or unbounded program has that status.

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
    hessian = real_matrix(H, (linear.size, linear.size), "H")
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

    def value(x: Any) -> float:
        return float(x @ (linear + 0.5 * (hessian @ x)))

    arguments = {"jac": lambda x: linear + hessian @ x, "hess": lambda x: hessian, "bounds": bounds, **(options or {})}
    if name == "auto" and not constraints:
        return reflective_newton(value, start, **arguments)
    # The outer loop restarts a solver that has been truncated or has lost digits, and judges its answer.
    return trust_sqp(value, start, constraints=constraints, qp_solver=name, **arguments)
