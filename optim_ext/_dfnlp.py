"""The ``dfnlp`` method."""

import warnings
from collections.abc import Mapping
from typing import Any

from scipy.optimize import OptimizeResult

from optim_ext import fitting, sqp
from optim_ext.adapter.build import Arguments
from optim_ext.adapter.fits.arguments import free_scales
from optim_ext.adapter.options import checked_later, one_of, positive
from optim_ext.adapter.run import Method, custom_method, run
from optim_ext.fitting.norms import NORMS, FitNorm
from optim_ext.problem.point import Point
from optim_ext.problem.problem import Problem
from optim_ext.verdict.monitor import Monitor, Outcome

__all__ = ["dfnlp"]


def _choose_norm(options: Mapping[str, Any], outputs: int) -> FitNorm | None:
    return None if outputs == 1 and "norm" not in options else NORMS[options.get("norm", "l2")]


def _solve(problem: Problem, start: Point, monitor: Monitor, **options: Any) -> Outcome:
    x_scale = free_scales(options.get("x_scale"), problem.domain, "option 'x_scale'")
    if problem.norm is None:
        return sqp.solve(problem, start, monitor)
    if problem.objective.hessian is not None:
        warnings.warn("dfnlp does not use hess or hessp when fun returns residuals", RuntimeWarning, stacklevel=5)
    return fitting.solve(problem, start, monitor, x_scale, options.get("initial_curvature"))


_OPTIONS = {
    "norm": one_of(*NORMS),
    "x_scale": checked_later,
    "jac_sparsity": checked_later,
    "initial_curvature": positive,
}
_METHOD = Method("dfnlp", _solve, _OPTIONS, _choose_norm)


@custom_method
def dfnlp(
    fun: Any,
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
    """Minimise a norm of a vector of residuals under bounds and constraints, by Schittkowski's SQP-Gauss-Newton method.

    Pass it as ``method=`` to `scipy.optimize.minimize`. Time and memory are linear in the number of residuals.

    Parameters
    ----------
    fun : callable
        Returns the residuals. If it returns a single number and no ``norm`` is given, that number is minimised as
        it stands, as by `trust_sqp`.
    jac : callable, True, "2-point", "3-point" or "cs", optional
        The Jacobian of the residuals, with a row for each: an array, a sparse matrix or a ``LinearOperator``.
    x0, args, hess, hessp, bounds, constraints, callback
        As for `scipy.optimize.minimize`. A fit uses no second derivatives.
    **options
        The options of all methods (``docs/options.md``), and:

        norm : {"l2", "l1", "linf", "max"}
            Half the sum of squares (the default), the sum of sizes, the largest size, or the largest signed value.
        x_scale : array_like or "jac"
            Changes in the variables that are about equally important. By default they come from the Jacobian.
        jac_sparsity : array_like or sparse matrix
            Where the Jacobian may be nonzero, so that differences need few calls.
        initial_curvature : float
            The first quasi-Newton correction, relative to the diagonal of ``J'J``. Try 1 if the residuals will be
            large at the solution. By default the first step is a Gauss-Newton step.

    Returns
    -------
    OptimizeResult
        See ``docs/results.md``. ``fun`` is the norm, ``jac`` its gradient or subgradient, and ``residuals`` the vector.

    Examples
    --------
    A line through points of which one is wild:

    >>> import numpy as np
    >>> from scipy.optimize import minimize
    >>> import optim_ext
    >>> t, y = np.arange(5.0), np.array([1.0, 3.0, 5.0, 70.0, 9.0])
    >>> result = minimize(lambda x: x[0] + x[1] * t - y, [0, 0], method=optim_ext.dfnlp, options={"norm": "l1"})
    >>> result.x.round(6), round(result.fun, 6)
    (array([1., 2.]), 63.0)
    """
    return run(_METHOD, Arguments(fun, x0, args, jac, hess, hessp, bounds, constraints, callback), options)
