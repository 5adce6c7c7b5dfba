"""``curve_fit``."""

from typing import Any

import numpy as np
from scipy.linalg import qr
from scipy.optimize import OptimizeResult

from optim_ext.adapter.fits.curve_call import CurveCall
from optim_ext.adapter.fits.forgiving import warn

__all__ = ["curve_fit"]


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
    search: bool | None = None,
    **kwargs: Any,
) -> tuple[Any, ...]:
    """`scipy.optimize.curve_fit` that needs no starting guess, with constraints and a choice of norm.

    Parameters
    ----------
    f, xdata, ydata, p0, sigma, absolute_sigma, check_finite, bounds, jac, full_output, nan_policy
        As in SciPy. Equal bounds fix a parameter. Masked points do not count.
    method : str, optional
        Accepted, and without effect on the fit: one method serves every case.
    constraints : constraint or sequence of constraints, optional
        Functions of the vector of parameters, in any form that `scipy.optimize.minimize` takes.
    norm : {"l2", "l1", "linf", "max"}
        Of the weighted residuals ``(f(xdata, *p) - ydata) / sigma``.
    search : bool, optional
        Whether to search for the best fit. By default that is done if there is no ``p0`` and the fit from SciPy's
        start leaves more than noise. ``True`` searches in any case, about ``p0`` too, and ``False`` never does.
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

    Warns
    -----
    OptimizeWarning
        If the fit has stalled, has run off down a valley or has a term that collapsed. ``ier`` is then -3.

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
    call = CurveCall(locals())
    for message in call.warnings:
        warn(message)
    fit, pcov = call.fit, call.covariance
    return (fit.x, pcov, _information(fit), fit.message, fit.status) if full_output else (fit.x, pcov)


def _information(fit: OptimizeResult) -> dict[str, Any]:
    """With a dense Jacobian, this includes its pivoted QR factorisation in MINPACK's form."""
    information = {"nfev": fit.nfev, "fvec": fit.fun}
    if isinstance(fit.jac, np.ndarray):
        q, r, pivots = qr(fit.jac, mode="economic", pivoting=True)
        information.update(fjac=np.pad(r, ((0, fit.fun.size - len(r)), (0, 0))).T, ipvt=pivots, qtf=fit.fun @ q)
    return information
