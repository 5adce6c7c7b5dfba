"""Linear least squares within a ball: ``min |r + A p|**2 / 2 + g'p + p'Bp / 2`` subject to ``|p| <= radius``.

The solution is that of ``(A'A + B + damping I) p = -A'r - g`` for the least ``damping`` that keeps it in the ball.
``1 / |p|`` is nearly linear in the damping, so Newton's method finds it in a few steps.
"""

from typing import Protocol

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from optim_ext.linalg import lapack
from optim_ext.linalg.arrays import EPS, TINY, Dense, Mask, Matrix, Vector, scattered
from optim_ext.linalg.dense import eigen
from optim_ext.linalg.kkt import KKTSystem
from optim_ext.qp.working_set import HELD

WELL_CONDITIONED = 1e-9  # while the eigenvalues of A'A span less than this, forming it leaves digits enough
LEAST_PIVOT = 1e-3  # the same for the diagonal of its Cholesky factor, which understates the span
RADIUS_SLACK = 1.1  # a step may be this much longer than the radius
MOST_NEWTON_STEPS = 30
CG_TOLERANCE = 1e-8


class Damped(Protocol):
    """The problem over some of the variables, which are the ones that its steps cover."""

    def within(self, residuals: Vector, linear: Vector | None, radius: float) -> tuple[Vector, float]:
        """The step and its damping."""

    def again(self, residuals: Vector) -> Vector:
        """The step for other residuals, with the same damping and no linear term."""


def _next_damping(damping: float, square: float, inverse_square: float, radius: float) -> float:
    """Newton's step, from ``p'p`` and ``p' M^-1 p``, where ``M`` is the damped matrix."""
    return damping + (square**0.5 / radius - 1) * square / (inverse_square + TINY)


class Spectral:
    """For a dense ``A``. In the basis of its singular vectors, each trial of a damping costs ``O(n)``."""

    def __init__(self, matrix: Dense, gram: Dense, correction: Dense | None) -> None:
        self._matrix, self._is_corrected = matrix, correction is not None
        self._hessian = gram if correction is None else gram + correction
        self._left: Dense | None = None
        self._values: Vector | None = None
        self._damping = 0.0

    def within(self, residuals: Vector, linear: Vector | None, radius: float) -> tuple[Vector, float]:
        if self._values is None:  # most steps need no damping, and then one Cholesky factor is all the work
            gradient = residuals.dot(self._matrix)
            self._factor, info = lapack.dpotrf(self._hessian)
            step = lapack.dpotrs(self._factor, gradient if linear is None else gradient + linear)[0]
            pivots = self._factor.diagonal().tolist()
            if not info and min(pivots) > LEAST_PIVOT * max(pivots) and step.dot(step) ** 0.5 <= RADIUS_SLACK * radius:
                return -step, 0.0
            self._values = self._decomposed()
        pull, values = self._pull(residuals, linear), self._values
        if not values.size:
            return self._basis @ pull, 0.0
        damping = 0.0 if values[0] > 0 else 10 * EPS * (abs(values[-1]) - values[0]) - values[0] + 1e-100
        for _ in range(MOST_NEWTON_STEPS):
            self._damping, shifted = damping, values + damping
            step = pull / shifted
            square = float(step @ step)
            if not square**0.5 > RADIUS_SLACK * radius:
                break
            damping = _next_damping(damping, square, float(step @ (step / shifted)), radius)
        return self._basis @ step, self._damping

    def again(self, residuals: Vector) -> Vector:
        if self._values is None:
            return -lapack.dpotrs(self._factor, residuals.dot(self._matrix))[0]
        return self._basis @ (self._pull(residuals, None) / (self._values + self._damping))

    def unseen_direction(self) -> Vector | None:
        """One in the null space of ``A``, if the last step found that it has any."""
        if self._left is None or self._basis.shape[1] == len(self._basis):
            return None
        direction = scattered(len(self._basis))
        return direction - self._basis @ (direction @ self._basis)

    def _decomposed(self) -> Vector:
        values, self._basis = eigen(self._hessian)
        if self._is_corrected or values[0] > WELL_CONDITIONED * values[-1]:
            return values
        left, singular, right, _ = lapack.dgesvd(self._matrix, full_matrices=0)
        kept = np.flatnonzero(singular > 10 * EPS * singular[0])[::-1]
        self._basis, self._left = right[kept].T, left[:, kept] * singular[kept]
        return singular[kept] ** 2

    def _pull(self, residuals: Vector, linear: Vector | None) -> Vector:
        if self._left is not None:
            return -(residuals @ self._left)
        gradient = residuals @ self._matrix
        return -((gradient if linear is None else gradient + linear) @ self._basis)


class Factored:
    """For a sparse ``A``, and no ``B``. Each trial of a damping costs a factorisation."""

    def __init__(self, matrix: Matrix, free: Mask, least_damping: float, system: KKTSystem) -> None:
        self._matrix, self._free, self._least_damping, self._system = matrix, free, least_damping, system

    def within(self, residuals: Vector, linear: Vector | None, radius: float) -> tuple[Vector, float]:
        damping, step, is_cut = self._least_damping, np.zeros(self._free.size), False
        for _ in range(MOST_NEWTON_STEPS):
            if not self._factor(damping):
                damping *= 100
                continue
            step = self._solve(np.zeros(step.size), residuals)
            square = float(step @ step)
            if not square**0.5 > RADIUS_SLACK * radius:
                break
            inverse_square = float(step @ self._solve(step, np.zeros(residuals.size)))
            damping, is_cut = _next_damping(damping, square, inverse_square, radius), True
        return step[self._free], damping * is_cut

    def again(self, residuals: Vector) -> Vector:
        return self._solve(np.zeros(self._free.size), residuals)[self._free]

    def _factor(self, damping: float) -> bool:
        return self._system.factor(np.where(self._free, damping, HELD), np.ones(self._matrix.shape[0]))

    def _solve(self, pull: Vector, residuals: Vector) -> Vector:
        """``(A'A + damping I)^-1 (pull - A'residuals)``."""
        return self._system.solve(pull, -residuals)[0] * self._free


class Iterative(Factored):
    """For an ``A`` that only multiplies vectors: conjugate gradients take the place of the factor."""

    def _factor(self, damping: float) -> bool:
        matrix, free = self._matrix, self._free
        self._normal = LinearOperator(
            (free.size, free.size), lambda v: free * matrix.rmatvec(matrix.matvec(free * v)) + damping * v, dtype=float
        )
        return True

    def _solve(self, pull: Vector, residuals: Vector) -> Vector:
        return cg(self._normal, self._free * (pull - self._matrix.rmatvec(residuals)), rtol=CG_TOLERANCE)[0]
