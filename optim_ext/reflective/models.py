"""Where the model's Hessian comes from: the user, or differences of gradients."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from optim_ext.derivatives.hessians import Hessians
from optim_ext.linalg.arrays import Matrix, Vector, is_finite, is_operator, with_data
from optim_ext.problem.point import NO_ROWS, Point

FIRST_STEP = 0.9  # a whole unit would often land on zero, where every even function is stationary
MOST_PRODUCTS = 300  # of the user's in one iteration; beyond that it pays to recover a sparse matrix from them


class Model(ABC):
    is_convex = False  # the function is known to have no saddles

    @abstractmethod
    def hessian(self, point: Point) -> Matrix:
        """A dense or sparse matrix, an operator or a ``LowRankSum``."""

    def memory(self) -> dict[str, Any]:
        """What a warm start can use."""
        return {}


class ConstantHessian(Model):
    """That of a convex quadratic."""

    is_convex = True

    def __init__(self, hessian: Matrix) -> None:
        self._hessian = hessian

    def hessian(self, point: Point) -> Matrix:
        return self._hessian


class SecondDerivatives(Model):
    """The user's Hessian, or differences of gradients."""

    def __init__(self, hessians: Hessians, linear_solver: str = "auto") -> None:
        self._hessians = hessians
        self._products, self._affordable_products = 0, {"auto": MOST_PRODUCTS, "cg": np.inf}.get(linear_solver, 0)
        self._point: Point | None = None
        self._hessian: Matrix = None

    def hessian(self, point: Point) -> Matrix:
        if point is not self._point:
            self._point, self._hessian = point, _without_infinities(self._evaluate(point))
        return self._hessian

    def memory(self) -> dict[str, Any]:
        return {"is_sparse": True} if sp.issparse(self._hessian) else {}

    def _evaluate(self, point: Point) -> Matrix:
        hessians, problem = self._hessians, self._hessians.problem
        given = hessians.given(point, NO_ROWS) if hessians.is_exact else None
        if given is not None and not is_operator(given):
            return given
        if given is not None and self._products < self._affordable_products:
            return self._counted(given)
        if (matrix := hessians.matrix(point, NO_ROWS)) is not None:
            return matrix
        return np.zeros((problem.n, problem.n)) if problem.small else hessians.operator(point, NO_ROWS)

    def _counted(self, operator: LinearOperator) -> LinearOperator:
        def times(vector: Vector) -> Vector:
            self._products += 1
            return operator.matvec(vector)

        self._products = 0
        return LinearOperator(operator.shape, times, dtype=float)


def _without_infinities(hessian: Matrix) -> Matrix:
    """Such as that of ``x ** 1.5`` at zero. The trust region makes up for the missing curvature."""
    if is_finite(hessian):
        return hessian
    if isinstance(hessian, np.ndarray):
        return np.nan_to_num(hessian, posinf=0.0, neginf=0.0)
    return with_data(hessian, np.nan_to_num(hessian.data, posinf=0.0, neginf=0.0))
