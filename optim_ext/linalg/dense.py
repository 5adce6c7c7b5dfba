"""Dense symmetric factorisations, straight from LAPACK: SciPy's wrappers cost more than a small solve."""

import numpy as np
from scipy.linalg import lapack

from optim_ext.linalg.arrays import Dense, Vector


class DenseCholesky:
    """``L L'`` from the lower triangle. ``solve`` needs ``definite`` to be true."""

    def __init__(self, matrix: Dense) -> None:
        self.lower, info = lapack.dpotrf(matrix, lower=1, clean=0)
        self.definite = info == 0 and bool(self.lower[-1, -1] < np.inf)  # some builds let a NaN through
        self.failed_column = info - 1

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
