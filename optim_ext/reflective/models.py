"""Where the model's Hessian comes from: the user, differences of gradients, or a quasi-Newton formula."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas
from scipy.sparse.linalg import LinearOperator

from optim_ext.derivatives.hessians import Hessians
from optim_ext.linalg.arrays import Matrix, Vector, is_finite, is_operator, with_data
from optim_ext.problem.point import NO_ROWS, Point
from optim_ext.problem.problem import Problem
from optim_ext.reflective.limited_memory import DiagonalLimitedBFGS
from optim_ext.reflective.units import guess_units
from optim_ext.verdict.settings import Settings

FIRST_STEP = 0.9  # a whole unit would often land on zero, where every even function is stationary
PATIENCE = 10  # limited-memory iterations before the search for a sparse Hessian, which an easy problem would not repay
MOST_PRODUCTS = 300  # of the user's in one iteration; beyond that it pays to recover a sparse matrix from them


class Model(ABC):
    is_secant = False  # positive definite by construction, and so blind to saddles
    is_convex = False  # the function is known to have no saddles

    @abstractmethod
    def hessian(self, point: Point) -> Matrix:
        """A dense or sparse matrix, an operator or a ``LowRankSum``."""

    def learn(self, point: Point, trial: Point) -> None:  # noqa: B027
        """Takes note of an accepted step."""

    def renewed(self, point: Point, stalled: bool) -> "Model | None":
        """A better model, if one is due. ``stalled`` says that this one has stopped giving progress."""
        return None

    def memory(self) -> dict[str, Any]:
        """What a warm start can use."""
        return {}


def first_model(problem: Problem, start: Point, settings: Settings) -> Model:
    hessians, memory = Hessians(problem), settings.warm.memory if settings.warm else {}
    is_sparse = problem.hessian_pattern is not None or "is_sparse" in memory
    if hessians.is_wanted or (is_sparse and not problem.small):
        return SecondDerivatives(hessians, settings.linear_solver)
    return LimitedSecant(hessians, start, memory, settings.memory)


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


class LimitedSecant(Model):
    """Limited-memory BFGS. Differences take over if it stalls, or if the Hessian proves sparse."""

    is_secant = True

    def __init__(self, hessians: Hessians, start: Point, memory: dict[str, Any], pairs: int) -> None:
        self._hessians, self._age = hessians, 0
        if "pairs" in memory:
            self._bfgs, self._age = DiagonalLimitedBFGS.restored(memory, pairs), -PATIENCE
        else:
            self._bfgs = DiagonalLimitedBFGS(_first_diagonal(hessians.problem, start), pairs)

    def hessian(self, point: Point) -> Matrix:
        return self._bfgs.matrix

    def learn(self, point: Point, trial: Point) -> None:
        self._bfgs.update(trial.x - point.x, trial.gradient - point.gradient)
        self._age += 1

    def renewed(self, point: Point, stalled: bool) -> Model | None:
        if not (stalled or self._age == PATIENCE):
            return None
        newton = SecondDerivatives(self._hessians)
        return newton if (stalled and not point.errors) or not is_operator(newton.hessian(point)) else None

    def memory(self) -> dict[str, Any]:
        return self._bfgs.state()


def _first_diagonal(problem: Problem, start: Point) -> Vector:
    """The curvature for which the first step is ``FIRST_STEP`` units long."""
    units = guess_units(problem.domain, start)
    return (float(blas.dnrm2(start.gradient * units)) or 1.0) / (FIRST_STEP * units**2)


def _without_infinities(hessian: Matrix) -> Matrix:
    """Such as that of ``x ** 1.5`` at zero. The trust region makes up for the missing curvature."""
    if is_finite(hessian):
        return hessian
    if isinstance(hessian, np.ndarray):
        return np.nan_to_num(hessian, posinf=0.0, neginf=0.0)
    return with_data(hessian, np.nan_to_num(hessian.data, posinf=0.0, neginf=0.0))
