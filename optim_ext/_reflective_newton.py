"""The public face of the reflective Newton method."""

from collections.abc import Callable
from typing import Any

from scipy.optimize import OptimizeResult

from optim_ext.adapter.build import Arguments
from optim_ext.adapter.constraints import listed
from optim_ext.adapter.options import one_of
from optim_ext.adapter.run import Method, custom_method, run
from optim_ext.linalg.sparse import LINEAR_SOLVERS
from optim_ext.reflective.solver import solve

__all__ = ["reflective_newton"]

# The choice of linear solver reaches the method through the monitor, as it does for the other methods.
_METHOD = Method(
    "reflective_newton",
    lambda problem, start, monitor, linear_solver=None: solve(problem, start, monitor),
    {"linear_solver": one_of(*LINEAR_SOLVERS, "cg")},
)


@custom_method
def reflective_newton(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Any = None,
    **options: Any,
) -> OptimizeResult:
    """Minimise a smooth function within bounds, by Coleman and Li's reflective Newton method.

    Pass it as ``method=`` to `scipy.optimize.minimize`, where it replaces L-BFGS-B and TNC.

    Parameters
    ----------
    fun, x0, args, jac, hess, hessp, bounds, callback
        As for `scipy.optimize.minimize`. Any derivative may be left out. ``hess`` may return an array, a sparse
        matrix or a `~scipy.sparse.linalg.LinearOperator`, and need not be positive definite.
    constraints
        Must be empty.
    **options
        The options common to all methods. ``linear_solver`` also takes ``"cg"``, for conjugate gradients.

    Returns
    -------
    OptimizeResult
        ``x`` lies exactly on its active bounds, and ``v[0]`` holds their multipliers if bounds were given.

    Raises
    ------
    ValueError
        If there are constraints other than bounds.

    Examples
    --------
    >>> import optim_ext
    >>> from scipy.optimize import minimize, rosen, rosen_der
    >>> bounds = [(-2, 0.5), (-2, 2)]
    >>> result = minimize(rosen, [-1.2, 1.0], jac=rosen_der, bounds=bounds, method=optim_ext.reflective_newton)
    >>> result.x.round(6).tolist(), result.v[0].round(4).tolist()
    ([0.5, 0.25], [1.0, 0.0])
    """
    if listed(constraints):
        raise ValueError("constraints: reflective_newton takes only bounds; use trust_sqp, albox or dfnlp")
    return run(_METHOD, Arguments(fun, x0, args, jac, hess, hessp, bounds, (), callback), options)
