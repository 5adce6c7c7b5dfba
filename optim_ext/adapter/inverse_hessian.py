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

from optim_ext.derivatives.hessians import Hessians
from optim_ext.linalg.arrays import Dense, Matrix
from optim_ext.problem.calls import Session
from optim_ext.problem.point import NO_ROWS, Point
from optim_ext.problem.problem import SMALL, Problem
from optim_ext.problem.status import Stop


class InverseHessian(LinearOperator):
    """The inverse of the objective's Hessian at a point, which is evaluated or differenced when first needed."""

    def __init__(self, problem: Problem, point: Point, session: Session) -> None:
        super().__init__(float, (problem.domain.full_size,) * 2)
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
        session = self._session
        session.deadline, session.mapper, session.errstate = np.inf, None, np.geterr()
        try:
            with session:
                hessian = _hessian_at(self._problem, self._point)
        except Stop:
            raise RuntimeError("hess_inv is evaluated when first used, but fun can no longer be called") from None
        if not sp.issparse(hessian):
            return partial(np.matmul, np.linalg.inv((hessian + hessian.T) / 2))
        try:
            return splu(sp.csc_array(hessian)).solve
        except RuntimeError:
            raise np.linalg.LinAlgError("Singular matrix") from None


def _hessian_at(problem: Problem, last: Point) -> Matrix:
    objective = problem.objective
    assert objective.value is not None
    objective.value.limit = np.inf
    if objective.update_hessian:  # the user's model of the Hessian is not the Hessian
        objective.hessian = objective.update_hessian = None
    point = problem.evaluate(last.x)
    if not (point.is_finite and problem.differentiate(point)) or abs(point.f - last.f) > problem.noise(point, NO_ROWS):
        raise RuntimeError("hess_inv is evaluated when first used, but fun has changed since the run ended")
    problem.sharpen(point)
    hessians = Hessians(problem)
    if problem.n > SMALL and (hessian := hessians.matrix(point, NO_ROWS)) is not None:
        return hessian
    operator = hessians.operator(point, NO_ROWS)  # differenced both ways, since inverting magnifies the error
    return np.array([operator @ unit - operator @ -unit for unit in np.eye(problem.n)]).reshape(2 * [problem.n]) / 2
