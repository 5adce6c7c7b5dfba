"""``result.hess_inv``, which programs written for L-BFGS-B read.

A Newton method's few steps teach a quasi-Newton model next to nothing, so such a model would mislead those who take
it for a covariance. This is the true inverse, and it costs nothing unless it is used.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, splu

from optim_ext.linalg.arrays import Dense
from optim_ext.problem.calls import Session
from optim_ext.problem.hessians import Hessians
from optim_ext.problem.point import Point
from optim_ext.problem.problem import SMALL, Problem


class InverseHessian(LinearOperator):
    """The inverse of the objective's Hessian at a point, which is evaluated or differenced when first needed."""

    def __init__(self, problem: Problem, point: Point, session: Session) -> None:
        self.dtype, self.shape = np.dtype(float), (problem.domain.full_size,) * 2
        self._problem, self._point, self._session = problem, point, session

    def todense(self) -> Dense:
        return self._matmat(np.eye(self.shape[0]))

    def __array__(self, dtype: Any = None, copy: Any = None) -> Dense:
        return np.asarray(self.todense(), dtype)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(None), ()  # the user's functions may not pickle, and a result must

    def __deepcopy__(self, memo: Any) -> "InverseHessian":
        return self

    def _adjoint(self) -> "InverseHessian":
        return self

    def _matmat(self, columns: Dense) -> Dense:
        free, product = self._problem.domain.free, np.zeros(columns.shape)
        product[free] = self._solve(np.asarray(columns, float)[free])
        return product

    @cached_property
    def _solve(self) -> Callable[[Dense], Dense]:
        problem, no_rows = self._problem, np.zeros(0)
        assert problem.objective.value is not None
        problem.objective.value.limit, self._session.deadline, self._session.mapper = np.inf, np.inf, None
        self._session.errstate = np.geterr()
        with self._session:
            point = problem.evaluate(self._point.x)
            if not problem.differentiate(point) or abs(point.f - self._point.f) > problem.noise(point, no_rows):
                raise RuntimeError("hess_inv is evaluated when first used, but fun has changed since the run ended")
            problem.sharpen(point)
            if problem.objective.update_hessian:  # the user's model of the Hessian is not the Hessian
                problem.objective.hessian = problem.objective.update_hessian = None
            hessians = Hessians(problem)
            hessian = hessians.matrix(point, no_rows) if problem.n > SMALL else None
            if hessian is None:  # by central differences, since inverting magnifies their error
                operator = hessians.operator(point, no_rows)
                hessian = np.array([operator @ unit - operator @ -unit for unit in np.eye(problem.n)]) / 2
        if not sp.issparse(hessian):
            return partial(np.matmul, np.linalg.inv((hessian + hessian.T) / 2))
        try:
            return splu(sp.csc_array(hessian)).solve
        except RuntimeError:
            raise np.linalg.LinAlgError("Singular matrix") from None
