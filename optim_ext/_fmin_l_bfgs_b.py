"""``fmin_l_bfgs_b``."""

from collections.abc import Callable
from typing import Any

import numpy as np

from optim_ext._reflective_newton import reflective_newton
from optim_ext.adapter.build import Arguments
from optim_ext.adapter.options import non_negative
from optim_ext.adapter.take_over.conventions import L_BFGS_B
from optim_ext.adapter.take_over.solve import solve_as
from optim_ext.linalg.arrays import EPS, Vector

__all__ = ["fmin_l_bfgs_b"]

_EPSILON = 1e-8


def fmin_l_bfgs_b(
    func: Callable[..., Any],
    x0: Any,
    fprime: Any = None,
    args: Any = (),
    approx_grad: Any = 0,
    bounds: Any = None,
    m: int = 10,
    factr: float = 1e7,
    pgtol: float = 1e-5,
    epsilon: Any = _EPSILON,
    iprint: Any = None,
    maxfun: int = 15000,
    maxiter: int = 15000,
    disp: Any = None,
    callback: Any = None,
    maxls: int = 20,
) -> tuple[Vector, float, dict[str, Any]]:
    """`scipy.optimize.fmin_l_bfgs_b`, solved by `reflective_newton`.

    Parameters
    ----------
    func, x0, fprime, args, approx_grad, bounds, callback
        As in SciPy: with neither ``fprime`` nor ``approx_grad``, ``func`` returns the value and the gradient.
    m, factr, pgtol, epsilon, maxfun, maxiter, maxls
        The options ``maxcor``, ``ftol`` (in units of the machine's precision), ``gtol``, ``eps``, and those of the
        same names. At its default, ``epsilon`` leaves the steps to be chosen.
    iprint, disp
        Without effect, as in SciPy.

    Returns
    -------
    x : ndarray
    f : float
    d : dict
        ``grad``, ``funcalls``, ``nit``, the message ``task``, and ``warnflag``: 0 if ``x`` passed the optimality
        test, 1 if a budget ran out, and 2 after any other end, such as a start at which ``func`` is not finite.

    Examples
    --------
    >>> import optim_ext
    >>> x, f, d = optim_ext.fmin_l_bfgs_b(lambda x: (x @ x, 2 * x), [3.0, 3.0], bounds=[(1, None), (2, None)])
    >>> x, f, d["warnflag"]
    (array([1., 2.]), 5.0, 0)
    """
    jac = None if approx_grad else True if fprime is None else fprime
    given = Arguments(func, np.ravel(x0), tuple(args), jac, bounds=bounds, callback=callback)
    options = {
        "maxcor": m,
        "ftol": non_negative("factr", factr) * EPS,
        "gtol": pgtol,
        "eps": None if np.array_equal(epsilon, _EPSILON) else epsilon,
        "maxfun": maxfun,
        "maxiter": maxiter,
        "maxls": maxls,
    }
    result = solve_as(L_BFGS_B, reflective_newton, given, options)
    details = {"grad": result.jac, "task": result.message, "funcalls": result.nfev, "nit": result.nit}
    return result.x, result.fun, details | {"warnflag": min(result.status, L_BFGS_B.failure)}
