"""``curve_fit``."""

import inspect
import warnings
from typing import Any

import numpy as np
from scipy.linalg import qr
from scipy.optimize import OptimizeResult, OptimizeWarning

from optim_ext._least_squares import least_squares
from optim_ext.adapter.fits.curves import first_guess, read_curve
from optim_ext.adapter.fits.run import STATUS_NUMBERS, FitRun
from optim_ext.fitting.covariance import Covariance
from optim_ext.linalg.arrays import EPS, Dense
from optim_ext.problem.status import Status

__all__ = ["curve_fit"]

_DEFAULTS = {name: parameter.default for name, parameter in inspect.signature(least_squares).parameters.items()}


def curve_fit(
    f: Any,
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = (-np.inf, np.inf),
    method: str | None = None,
    jac: Any = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    constraints: Any = (),
    norm: str = "l2",
    **kwargs: Any,
) -> tuple[Any, ...]:
    """`scipy.optimize.curve_fit`, with constraints and a choice of norm, solved by `dfnlp`.

    Parameters
    ----------
    f, xdata, ydata, p0, sigma, absolute_sigma, check_finite, bounds, jac, full_output, nan_policy
        As in SciPy. Equal bounds fix a parameter.
    method : str, optional
        Accepted, and without effect on the fit: one method serves every case.
    constraints : constraint or sequence of constraints, optional
        Functions of the vector of parameters, in any form that `scipy.optimize.minimize` takes.
    norm : {"l2", "l1", "linf", "max"}
        Of the weighted residuals ``(f(xdata, *p) - ydata) / sigma``.
    **kwargs
        Those of `least_squares`, or of `scipy.optimize.leastsq`.

    Returns
    -------
    popt : ndarray
    pcov : ndarray
        The covariance of ``popt``, given that the active bounds and constraints stay active. Where it is not
        defined it is full of ``inf``, and an `OptimizeWarning` says why.
    infodict, mesg, ier
        With ``full_output``, as in SciPy.

    Raises
    ------
    RuntimeError
        If the fit runs out of evaluations, or the constraints cannot be met.

    Examples
    --------
    Two shares that must add up to 1, so that their errors are equal and opposite:

    >>> import optim_ext
    >>> whole = {"type": "eq", "fun": lambda p: p[0] + p[1] - 1}
    >>> mix = lambda t, a, b: a * t + b * t**2
    >>> popt, pcov = optim_ext.curve_fit(mix, [1, 2, 3, 4], [1.1, 3.3, 7.3, 12.4], constraints=whole)
    >>> popt.round(3), (pcov / pcov[0, 0]).round(3).tolist()
    (array([0.298, 0.702]), [[1.0, -1.0], [-1.0, 1.0]])
    """
    curve = read_curve(f, xdata, ydata, sigma, check_finite, nan_policy)
    if callable(jac):
        jac = curve.jacobian_from(jac, bool(kwargs.get("col_deriv")))
    given = _DEFAULTS | _translated(kwargs)
    given.update(fun=curve.residuals, x0=first_guess(f, bounds) if p0 is None else p0, jac=jac, bounds=bounds)
    given.update(method=method or "lm", constraints=constraints, norm=norm)
    run = FitRun(given, wants_covariance=True, start_name="p0")
    fit = run.result()
    if fit.status == STATUS_NUMBERS[Status.STALLED]:  # as at a kink of the model, where SciPy returns its point too
        warnings.warn(f"The parameters may not be optimal. {fit.message}", OptimizeWarning, stacklevel=2)
    elif not fit.success:
        raise RuntimeError(f"Optimal parameters not found: {fit.message}")
    pcov = _covariance(fit, run.covariance, norm, absolute_sigma)
    return (fit.x, pcov, _information(fit), fit.message, fit.status) if full_output else (fit.x, pcov)


def _translated(kwargs: dict[str, Any]) -> dict[str, Any]:
    """The keywords of ``least_squares``, from its own and those of ``leastsq``."""
    given = {name: value for name, value in kwargs.items() if name not in ("col_deriv", "factor")}
    if given.keys() & {"args", "kwargs"}:
        raise ValueError("'args' and 'kwargs' are not supported keyword arguments: bind them to f beforehand")
    if limit := given.pop("maxfev", None):
        given.setdefault("max_nfev", limit)
    if (noise := given.pop("epsfcn", None)) is not None:
        given.setdefault("diff_step", max(noise, EPS) ** 0.5)
    if (diagonal := given.pop("diag", None)) is not None:
        given.setdefault("x_scale", np.reciprocal(diagonal, dtype=float))
    if unknown := given.keys() - (_DEFAULTS.keys() - {"fun", "x0"}):
        raise TypeError(f"curve_fit() got an unexpected keyword argument {min(unknown)!r}")
    return given


def _covariance(fit: OptimizeResult, found: Covariance | None, norm: str, absolute_sigma: bool) -> Dense:
    size = fit.x.size
    found = found or Covariance(np.zeros((size, size)), 0)  # the bounds may fix every parameter
    spare = fit.fun.size - found.free_directions
    if norm.lower() != "l2":
        reason = f"it is defined for least squares only, and the norm is {norm!r}"
    elif found.matrix is None:
        reason = "the data do not determine them all (the Jacobian is rank-deficient)"
    elif absolute_sigma:
        return found.matrix
    elif spare > 0:
        return found.matrix * (2 * fit.cost / spare)
    else:
        reason = "no points are left over to estimate the variance from"
    warnings.warn(f"Covariance of the parameters could not be estimated: {reason}.", OptimizeWarning, stacklevel=3)
    return np.full((size, size), np.inf)


def _information(fit: OptimizeResult) -> dict[str, Any]:
    """With a dense Jacobian, this includes its pivoted QR factorisation in MINPACK's form."""
    information = {"nfev": fit.nfev, "fvec": fit.fun}
    if isinstance(fit.jac, np.ndarray):
        q, r, pivots = qr(fit.jac, mode="economic", pivoting=True)
        information.update(fjac=np.pad(r, ((0, fit.fun.size - len(r)), (0, 0))).T, ipvt=pivots, qtf=fit.fun @ q)
    return information
