"""Dense symmetric factorisations, straight from LAPACK: SciPy's wrappers cost more than a small solve."""

import numpy as np

from optim_ext.linalg import lapack
from optim_ext.linalg.arrays import Dense, Vector


def eigen(matrix: Dense) -> tuple[Vector, Dense]:
    """Ascending eigenvalues and their vectors."""
    return lapack.dsyevd(matrix)[:2]


class DenseCholesky:
    """``L L'`` from the lower triangle. ``solve`` needs ``definite`` to be true."""

    def __init__(self, matrix: Dense) -> None:
        self.lower, info = lapack.dpotrf(matrix, lower=1, clean=0)
        self.definite = info == 0 and bool(self.lower[-1, -1] < np.inf)  # some builds let a NaN through

    def solve(self, rhs: Vector) -> Vector:
        return lapack.dpotrs(self.lower, rhs, lower=1)[0]


class DenseLDL:
    """Bunch and Kaufman's ``L D L'`` from the lower triangle.

    ``negatives`` counts the negative eigenvalues, and is -1 if the matrix is singular.
    """

    def __init__(self, matrix: Dense) -> None:
        self._factor, self._pivots, info = lapack.dsytrf(matrix, lower=1, lwork=32 * len(matrix))
        # A 2 by 2 pivot is marked in both of its rows, and has one eigenvalue of each sign.
        paired = self._pivots < 0
        single_negatives = np.count_nonzero((self._factor.diagonal() < 0) > paired)
        self.negatives = -1 if info else int(single_negatives + np.count_nonzero(paired) // 2)

    def solve(self, rhs: Vector) -> Vector:
        return lapack.dsytrs(self._factor, self._pivots, rhs, lower=1)[0]


class RowSpace:
    """The span of some rows of unit length, and its complement, from a pivoted ``Q R``. The rows may be dependent."""

    def __init__(self, rows: Dense, dependent: float) -> None:
        count, n = rows.shape
        rows = rows if count else np.zeros((1, n))
        packed, order, scales = lapack.dgeqp3(rows.T)[:3]
        rank = int(np.count_nonzero(np.abs(packed.diagonal()) > dependent))
        square = np.zeros((n, n), order="F")
        square[:, : min(len(rows), n)] = packed[:, :n]
        basis = lapack.dorgqr(square, scales, overwrite_a=1)[0]
        self.independent = order[:rank] - 1
        self.null_basis = basis[:, rank:]
        self.basis, self._triangle = basis[:, :rank], packed[:rank, :rank]

    def shortest(self, values: Vector) -> Vector:
        """The shortest vector at which the independent rows have these values."""
        return self.basis @ (lapack.dtrtrs(self._triangle, values, trans=1)[0] if values.size else values)

    def coefficients(self, vector: Vector) -> Vector:
        """The combination of the independent rows that is nearest to ``vector``."""
        turned = vector @ self.basis
        return lapack.dtrtrs(self._triangle, turned)[0] if turned.size else turned
