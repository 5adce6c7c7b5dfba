"""``fmin_slsqp``."""

from collections.abc import Callable
from typing import Any

import numpy as np

from optim_ext._trust_sqp import trust_sqp
from optim_ext.adapter.build import Arguments
from optim_ext.adapter.take_over.conventions import SLSQP
from optim_ext.adapter.take_over.solve import solve_as

__all__ = ["fmin_slsqp"]

_EPSILON = 2.0**-26


def fmin_slsqp(
    func: Callable[..., Any],
    x0: Any,
    eqcons: Any = (),
    f_eqcons: Any = None,
    ieqcons: Any = (),
    f_ieqcons: Any = None,
    bounds: Any = (),
    fprime: Any = None,
    fprime_eqcons: Any = None,
    fprime_ieqcons: Any = None,
    args: Any = (),
    iter: int = 100,
    acc: float = 1e-6,
    iprint: int = 1,
    disp: int | None = None,
    full_output: Any = 0,
    epsilon: Any = _EPSILON,
    callback: Any = None,
) -> Any:
    """`scipy.optimize.fmin_slsqp`, solved by `trust_sqp`.

    Parameters
    ----------
    func, x0, eqcons, f_eqcons, ieqcons, f_ieqcons, bounds, fprime, fprime_eqcons, fprime_ieqcons, args, callback
        As in SciPy.
    iter, acc, epsilon
        The options ``maxiter``, ``ftol`` and ``eps``. At its default, ``epsilon`` leaves the steps to be chosen.
    iprint, disp : int
        0 prints nothing, 1 a summary, and 2 the iterations too. ``disp`` wins if it is given.
    full_output : bool
        Whether to return more than ``x``.

    Returns
    -------
    x : ndarray
    fx, its, imode, smode
        With ``full_output``: the value, the iterations, the exit mode and a message. The mode is 0 if ``x`` passed
        the optimality test, 9 at the iteration limit, 4 if the constraints cannot be met, 99 if the callback stopped
        the run, and 8 after any other failure, such as a start at which a function is not finite.

    Examples
    --------
    >>> import optim_ext
    >>> optim_ext.fmin_slsqp(lambda x: x @ x, [3.0, 0.0], eqcons=[lambda x: x[0] + x[1] - 1], iprint=0).round(3)
    array([0.5, 0.5])
    """
    args = tuple(args)
    parts = [("eq", row, None) for row in eqcons] + [("ineq", row, None) for row in ieqcons]
    parts += [part for part in (("eq", f_eqcons, fprime_eqcons), ("ineq", f_ieqcons, fprime_ieqcons)) if part[1]]
    constraints = [{"type": kind, "fun": fun, "jac": jac, "args": args} for kind, fun, jac in parts]
    bounds = None if hasattr(bounds, "__len__") and not len(bounds) else bounds
    given = Arguments(func, np.ravel(x0), args, fprime, bounds=bounds, constraints=constraints, callback=callback)
    options = {"maxiter": iter, "ftol": acc, "eps": None if np.array_equal(epsilon, _EPSILON) else epsilon}
    result = solve_as(SLSQP, trust_sqp, given, options | {"disp": True, "iprint": iprint if disp is None else disp})
    return (result.x, result.fun, result.nit, result.status, result.message) if full_output else result.x
