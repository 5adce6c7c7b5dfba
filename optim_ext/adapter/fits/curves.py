"""A model with its data, as weighted residuals."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import solve_triangular

from optim_ext.adapter.arrays import real_array
from optim_ext.adapter.fits.tables import at_points, columns_of
from optim_ext.linalg.arrays import Dense, Indices, Matrix, Vector


class LengthError(ValueError):
    """The model's result does not match the data."""


@dataclass(slots=True, eq=False, repr=False)
class Curve:
    """It pickles if the model and the data do."""

    model: Callable[..., Any]
    xdata: Any
    ydata: Dense  # with the points that do not count, for which the model gives values too
    kept: Indices | None = None  # the points that count, unless all do
    spread: Dense | None = None  # of those: each one's standard deviation, or the Cholesky factor of their covariance

    @property
    def y(self) -> Vector:
        return self.counted(self.ydata.ravel())

    def columns(self) -> list[Vector]:
        """The columns of ``xdata``. Those with an entry for each point are given at the points that count."""
        size = self.ydata.size
        return [self.counted(c) if c.size == size else c for c in columns_of(self.xdata, size).values()]

    def residuals(self, parameters: Vector) -> Vector:
        return self.weighted(self.counted((self.values(parameters) - self.ydata).ravel()))

    def predictions(self, parameters: Vector) -> Vector:
        """The model's share of the residuals."""
        values = self.values(parameters)
        if values.size == 1:
            values = np.full(self.ydata.size, values.item())
        return self.weighted(self.counted(values.ravel()))

    def values(self, parameters: Vector) -> Dense:
        if self.kept is None:
            values = self.model(self.xdata, *parameters)
        else:
            with np.errstate(all="ignore"):  # a point is often masked because the model is not defined there
                values = self.model(self.xdata, *parameters)
        ydata = self.ydata
        if type(values) is np.ndarray and values.dtype == ydata.dtype and values.shape == ydata.shape:
            return values
        is_complex_step = np.iscomplexobj(parameters)
        values = np.asarray(values) if is_complex_step else real_array(values, "the result of f")
        if 1 in (values.size, ydata.size):
            return values
        if values.squeeze().shape != ydata.squeeze().shape:
            raise LengthError(f"the lengths differ: f returned shape {values.shape}, and ydata has {ydata.shape}")
        return values.reshape(ydata.shape)

    def weighted(self, rows: Matrix) -> Matrix:
        """Residuals, or their Jacobian, in units in which the errors are independent and of variance 1."""
        spread = self.spread
        if spread is None:
            return rows
        if len(spread) not in (1, rows.shape[0]):
            raise LengthError(f"sigma is for {len(spread)} points, but f or jac returned {rows.shape[0]} rows")
        if spread.ndim == 2:
            return solve_triangular(
                spread, rows.toarray() if sp.issparse(rows) else rows, lower=True, check_finite=False
            )
        if isinstance(rows, np.ndarray):
            return (rows.T / spread).T
        return sp.diags_array(np.ones(rows.shape[0]) / spread) @ rows

    def jacobian_from(self, jac: Callable[..., Any], by_columns: bool) -> Callable[[Vector], Matrix]:
        def jacobian(parameters: Vector) -> Matrix:
            rows = jac(self.xdata, *parameters)
            if not hasattr(rows, "shape") or hasattr(rows, "iloc") or isinstance(rows, np.matrix):
                rows = real_array(rows, "the result of jac")
            rows = rows.T if by_columns else rows
            if self.kept is not None:
                if rows.shape[0] != self.ydata.size:
                    raise LengthError(f"jac returned {rows.shape[0]} rows, but ydata has {self.ydata.size} points")
                rows = (rows.tocsr() if sp.issparse(rows) else rows)[self.kept]
            return self.weighted(rows)

        return jacobian

    def sample(self, chosen: Indices) -> "Curve":
        """The same, but only some of the points that counted still do."""
        spread = self.spread
        if spread is not None and len(spread) > 1:
            spread = spread[chosen] if spread.ndim == 1 else np.linalg.cholesky(spread[chosen] @ spread[chosen].T)
        return replace(self, kept=chosen if self.kept is None else self.kept[chosen], spread=spread)

    def trimmed(self) -> "Curve | None":
        """The same without the points that do not count, if ``xdata`` can be cut. The model may mind."""
        xdata = None if self.kept is None else at_points(self.xdata, self.kept, self.ydata.size)
        return None if xdata is None else replace(self, xdata=xdata, ydata=self.y, kept=None)

    def counted(self, values: Vector) -> Vector:
        return values if self.kept is None else values[self.kept]
