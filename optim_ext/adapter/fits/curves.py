"""Turns the model and the data of ``curve_fit`` into weighted residuals, or says what is wrong with them."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import solve_triangular

from optim_ext.adapter.arrays import real_array, require_finite
from optim_ext.adapter.fits.arguments import read_sides
from optim_ext.linalg.arrays import Dense, Mask, Matrix, Vector, largest


@dataclass(slots=True, eq=False, repr=False)
class Curve:
    """A model with its data. It pickles if they do."""

    model: Callable[..., Any]
    xdata: Any
    ydata: Dense
    spread: Dense | None  # the standard deviation of each point, or the Cholesky factor of their covariance

    def residuals(self, parameters: Vector) -> Vector:
        values = self.model(self.xdata, *parameters)
        if not np.iscomplexobj(parameters):  # as they are for a complex step
            values = real_array(values, "the result of f")
        values, ydata = np.asarray(values), self.ydata
        if values.shape != ydata.shape and 1 not in (values.size, ydata.size):
            if values.squeeze().shape != ydata.squeeze().shape:
                raise ValueError(f"the lengths differ: f returned shape {values.shape}, and ydata has {ydata.shape}")
            values = values.reshape(ydata.shape)
        return self.weighted((values - ydata).ravel())

    def weighted(self, rows: Matrix) -> Matrix:
        """Residuals, or their Jacobian, in units in which the errors are independent and of variance 1."""
        spread = self.spread
        if spread is None:
            return rows
        if len(spread) not in (1, rows.shape[0]):
            raise ValueError(f"sigma is for {len(spread)} points, but f or jac returned {rows.shape[0]} rows")
        if spread.ndim == 2:
            return solve_triangular(
                spread, rows.toarray() if sp.issparse(rows) else rows, lower=True, check_finite=False
            )
        if sp.issparse(rows):
            return sp.diags_array(np.ones(rows.shape[0]) / spread) @ rows
        return (rows.T / spread).T

    def jacobian_from(self, jac: Callable[..., Any], by_columns: bool) -> Callable[[Vector], Matrix]:
        def jacobian(parameters: Vector) -> Matrix:
            rows = jac(self.xdata, *parameters)
            rows = (
                rows if hasattr(rows, "shape") and not hasattr(rows, "iloc") else real_array(rows, "the result of jac")
            )
            return self.weighted(rows.T if by_columns else rows)

        return jacobian


def read_curve(f: Any, xdata: Any, ydata: Any, sigma: Any, check_finite: bool | None, nan_policy: str | None) -> Curve:
    if not callable(f):
        raise TypeError(f"f must be callable, not {type(f).__name__}")
    if nan_policy == "propagate":
        raise ValueError("`nan_policy='propagate'` is not supported by this function.")
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError(f"nan_policy must be one of {{'raise', 'omit', None}}, not {nan_policy!r}")
    ydata = real_array(ydata, "ydata")
    if isinstance(xdata, list | tuple | np.ndarray):  # anything else is the model's own business, as in SciPy
        xdata = real_array(xdata, "xdata")
    sigma = None if sigma is None else _shaped_sigma(sigma, ydata)
    if nan_policy == "omit" and not check_finite:
        xdata, ydata, sigma = _without_nans(xdata, ydata, sigma)
    if not ydata.size:
        raise ValueError("ydata must not be empty" + (" once its NaNs are omitted" if nan_policy == "omit" else ""))
    for name, values in (("xdata", _numbers_in(xdata)), ("ydata", ydata)):
        if nan_policy == "raise" and np.isnan(values).any():
            raise ValueError(f"The input contains nan values, in {name}")
        if name == "ydata" or check_finite or (check_finite is None and nan_policy is None):
            require_finite(np.atleast_1d(values), name)
    return Curve(f, xdata, ydata, None if sigma is None else _spread(sigma))


def first_guess(f: Any, bounds: Any) -> Vector:
    """A value for each of the model's parameters: 1, or the middle of two bounds, or 1 inside a single bound."""
    try:
        parameters = list(inspect.signature(f).parameters.values())
    except (TypeError, ValueError):
        parameters = []
    count = sum(p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD) for p in parameters) - 1
    if count < 1:
        raise ValueError("Unable to determine number of fit parameters from the signature of f: give p0")
    lower, upper = read_sides(bounds, count)
    has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)
    low, high = np.where(has_lower, lower, 0.0), np.where(has_upper, upper, 0.0)
    return np.select([has_lower & has_upper, has_lower, has_upper], [(low + high) / 2, low + 1, high - 1], 1.0)


def _numbers_in(xdata: Any) -> Dense:
    """The numbers in an array or a pandas object, with the points along the last axis. None in anything else."""
    if isinstance(xdata, np.ndarray):
        return xdata
    if hasattr(xdata, "select_dtypes"):
        return xdata.select_dtypes("number").to_numpy(float, na_value=np.nan).T
    if hasattr(xdata, "iloc") and xdata.dtype.kind in "iuf":
        return xdata.to_numpy(float, na_value=np.nan)
    return np.zeros(0)


def _without_nans(xdata: Any, ydata: Dense, sigma: Dense | None) -> tuple[Any, Dense, Dense | None]:
    numbers = _numbers_in(xdata)
    if not (np.isnan(numbers).any() or np.isnan(ydata).any()):
        return xdata, ydata, sigma
    is_table = hasattr(xdata, "iloc")
    length = len(xdata) if is_table else numbers.shape[-1] if numbers.ndim else 0
    if ydata.shape != (length,):
        raise ValueError(
            f"nan_policy='omit' needs a value in ydata for each point of xdata, but the lengths differ: "
            f"xdata has {length} points and ydata has shape {ydata.shape}"
        )
    kept: Mask = ~(np.isnan(ydata) | np.isnan(numbers).reshape(-1, length).any(axis=0))
    if sigma is not None and sigma.size > 1:
        sigma = sigma[kept] if sigma.ndim == 1 else sigma[np.ix_(kept, kept)]
    return xdata.iloc[kept] if is_table else xdata[..., kept], ydata[kept], sigma


def _shaped_sigma(sigma: Any, ydata: Dense) -> Dense:
    values, size = real_array(sigma, "sigma"), ydata.size
    if values.size == 1 or values.shape in ((size,), ydata.shape):
        return values.ravel()
    if values.shape != (size, size):
        raise ValueError(f"sigma must be a number or have shape {(size,)} or {(size, size)}, not {values.shape}")
    return values


def _spread(sigma: Dense) -> Dense:
    if sigma.ndim == 1:
        if (wrong := ~(sigma > 0)).any():
            raise ValueError(f"sigma must be positive, but has {sigma[wrong][0]} at index {wrong.argmax()}")
        return sigma
    require_finite(sigma, "sigma")
    if largest(sigma - sigma.T) > 1e-6 * largest(sigma):
        raise ValueError("sigma must be symmetric, as a covariance matrix")
    try:
        return np.linalg.cholesky(sigma)
    except np.linalg.LinAlgError:
        raise ValueError("sigma must be positive definite, as a covariance matrix") from None
