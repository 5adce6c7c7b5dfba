"""The public entry point of ALBOX."""

from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from optim_ext.adapter.build import Arguments
from optim_ext.adapter.options import one_of
from optim_ext.adapter.run import Method, custom_method, run
from optim_ext.auglag.curvature import CHOICES
from optim_ext.auglag.outer import solve

__all__ = ["albox"]

METHOD = Method("albox", solve, {"hessian": one_of(*CHOICES)})


@custom_method
def albox(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    **options: Any,
) -> OptimizeResult:
    """Minimise a function under bounds and constraints by an augmented Lagrangian method that factors nothing.

    Pass it as ``method=`` to `scipy.optimize.minimize`, or call it directly. It only ever multiplies by Jacobians
    and Hessians, so it suits problems whose matrices are too large to factor, or exist only as operators.

    Parameters
    ----------
    fun, x0, args, jac, hess, hessp, bounds, constraints, callback
        As in `scipy.optimize.minimize`. Any derivative may be left out, and a Jacobian or a Hessian may be an
        array, a sparse matrix or a `~scipy.sparse.linalg.LinearOperator`.
    **options
        Those of ``docs/options.md``, and ``hessian``, the model of curvature: ``"gauss-newton"`` leaves out that of
        the constraints, ``"exact"`` has all of it, and ``"auto"`` (the default) starts with a cheap model and goes
        over to the exact one when progress is slow.

    Returns
    -------
    OptimizeResult
        With the fields of ``docs/results.md``.

    References
    ----------
    N. Krejić, J. M. Martínez, M. Mello and E. A. Pilotta, "Validation of an augmented Lagrangian algorithm with a
    Gauss-Newton Hessian approximation using a set of hard-spheres problems".

    Examples
    --------
    >>> import optim_ext
    >>> from scipy.optimize import minimize
    >>> circle = {"type": "eq", "fun": lambda x: x @ x - 25}
    >>> result = minimize(lambda x: -3 * x[0] - 4 * x[1], [1, 0], method=optim_ext.albox, constraints=circle)
    >>> result.x.round(5)
    array([3., 4.])
    """
    return run(METHOD, Arguments(fun, x0, args, jac, hess, hessp, bounds, constraints, callback), options)
