"""Four ways to factor one system, with ``S`` and ``E > 0`` diagonal::

    [ H + S   J' ] [p]   [a]
    [ J      -E  ] [y] = [b]

``factor`` returns whether ``H + S + J' E^-1 J`` is positive definite, which is when the matrix has one negative
eigenvalue for each row of ``J``. ``solve`` takes vectors, or arrays with a column for each right-hand side.
"""

import numpy as np
import scipy.sparse as sp

from optim_ext.linalg.arrays import Dense, Indices, Sparse, Vector, row_indices, with_data
from optim_ext.linalg.dense import DenseLDL
from optim_ext.linalg.pattern import lower_pattern
from optim_ext.linalg.products import product_with
from optim_ext.linalg.sparse import Backend


class DenseForm:
    """Pivoted ``L D L'``. When rows far outnumber variables, all but the stiffest are condensed into ``H``."""

    name = "dense"

    def load(self, hessian: Dense, jacobian: Dense) -> None:
        self._hessian, self._jacobian = hessian, jacobian

    def factor(self, diagonal: Vector, softness: Vector) -> bool:
        hessian, rows = self._hessian, self._jacobian
        m, n = rows.shape
        kept = min(m, 2 * n + 20)
        self._kept: Indices | None = None
        if kept < m:
            self._kept = np.argpartition(softness, kept)[:kept]
            self._stiffness = 1 / softness
            self._stiffness[self._kept] = 0.0
            hessian = hessian + (rows.T * self._stiffness) @ rows
            rows, softness = rows[self._kept], softness[self._kept]
        matrix = np.zeros((n + kept, n + kept))
        matrix[:n, :n], matrix[n:, :n] = hessian, rows
        matrix.ravel()[:: n + kept + 1] += np.concatenate([diagonal, -softness])
        self._factor = DenseLDL(matrix)
        return self._factor.negatives == kept

    def solve(self, a: Vector, b: Vector) -> tuple[Vector, Vector]:
        n = len(a)
        if self._kept is None:
            solution = self._factor.solve(np.concatenate([a, b]))
            return solution[:n], solution[n:]
        solution = self._factor.solve(np.concatenate([a + self._jacobian.T @ (b.T * self._stiffness).T, b[self._kept]]))
        y = ((self._jacobian @ solution[:n] - b).T * self._stiffness).T
        y[self._kept] = solution[n:]
        return solution[:n], y


class AugmentedForm:
    """The matrix as it stands, by simplicial ``L D L'``. It takes dense rows without fill."""

    def __init__(self, hessian: Sparse, jacobian: Sparse, backend: Backend) -> None:
        m, n = jacobian.shape
        self._lower, h_rows, h_columns = _lower_triangle(hessian)
        every = np.arange(n + m)
        rows = np.concatenate([every, h_rows, n + row_indices(jacobian)])
        pattern, places = lower_pattern(rows, np.concatenate([every, h_columns, jacobian.indices]), n + m)
        self._diagonal_at, self._hessian_at, self._jacobian_at = np.split(places, [n + m, n + m + h_rows.size])
        self._values, self._rows = np.zeros(pattern.nnz), m
        self.factoriser = backend.analyse(pattern, definite=False)
        self.name = self.factoriser.backend

    def load(self, hessian: Sparse, jacobian: Sparse) -> None:
        self._values[self._diagonal_at] = 0.0
        self._values[self._hessian_at], self._values[self._jacobian_at] = hessian.data[self._lower], jacobian.data
        self._diagonal = self._values[self._diagonal_at]

    def factor(self, diagonal: Vector, softness: Vector) -> bool:
        self._values[self._diagonal_at] = self._diagonal + np.concatenate([diagonal, -softness])
        return self.factoriser.factor(self._values) == self._rows

    def solve(self, a: Vector, b: Vector) -> tuple[Vector, Vector]:
        solution = self.factoriser.solve(np.concatenate([a, b]))
        return solution[: len(a)], solution[len(a) :]


class CondensedForm:
    """``H + S + J' E^-1 J`` by Cholesky, which can be supernodal. Each row of ``J`` makes a dense block."""

    def __init__(self, hessian: Sparse, jacobian: Sparse, backend: Backend) -> None:
        m, n = jacobian.shape
        self._lower, h_rows, h_columns = _lower_triangle(hessian)
        # Pair each entry of J with itself and with those before it in its row.
        row_of = row_indices(jacobian)
        partners = np.arange(jacobian.nnz) - jacobian.indptr[row_of] + 1
        ends = np.cumsum(partners)
        self._first = np.repeat(np.arange(jacobian.nnz), partners)
        self._second = self._first + np.arange(self._first.size) - np.repeat(ends - 1, partners)
        every = np.arange(n)
        rows = np.concatenate([every, h_rows, jacobian.indices[self._first]])
        pattern, places = lower_pattern(rows, np.concatenate([every, h_columns, jacobian.indices[self._second]]), n)
        self._diagonal_at, self._hessian_at, pair_at = np.split(places, [n, n + h_rows.size])
        starts = np.concatenate([[0], ends])[jacobian.indptr]
        self._products = sp.csc_array((np.zeros(pair_at.size), pair_at, starts), shape=(pattern.nnz, m))
        self.factoriser = backend.analyse(pattern, definite=True)
        self.name = self.factoriser.backend

    @staticmethod
    def pairs(jacobian: Sparse) -> float:
        counts = np.diff(jacobian.indptr).astype(float)
        return float(counts @ (counts + 1)) / 2

    def load(self, hessian: Sparse, jacobian: Sparse) -> None:
        self._hessian_values = hessian.data[self._lower]
        self._along_rows, self._across_rows = product_with(jacobian), product_with(jacobian, transposed=True)
        self._products = with_data(self._products, jacobian.data.take(self._first) * jacobian.data.take(self._second))

    def factor(self, diagonal: Vector, softness: Vector) -> bool:
        self._stiffness = 1 / softness
        values = product_with(self._products)(self._stiffness)
        values[self._hessian_at] += self._hessian_values
        values[self._diagonal_at] += diagonal
        return self.factoriser.factor(values) == 0

    def solve(self, a: Vector, b: Vector) -> tuple[Vector, Vector]:
        p = self.factoriser.solve(a + self._across_rows((b.T * self._stiffness).T))
        return p, ((self._along_rows(p) - b).T * self._stiffness).T


class NormalForm:
    """For a diagonal ``H``: ``E + J (H + S)^-1 J'`` by Cholesky, which is the condensed form with the roles swapped.

    It is the smallest form and takes stiff rows well, but needs a positive ``H + S`` and loses digits to a tiny one.
    """

    LEAST_DIAGONAL = 1e-6

    def __init__(self, jacobian: Sparse, backend: Backend) -> None:
        numbered = sp.csr_array(with_data(jacobian, np.arange(jacobian.nnz)).T)
        self._transpose, self._nothing = numbered, sp.csr_array((jacobian.shape[0],) * 2)
        self._swapped = CondensedForm(self._nothing, numbered, backend)
        self.name, self.factoriser = self._swapped.name, self._swapped.factoriser

    @classmethod
    def suits(cls, hessian: Sparse, jacobian: Sparse, most_pairs: float) -> bool:
        m, n = jacobian.shape
        if not (0 < m <= n and hessian.nnz == n and np.array_equal(hessian.indices, row_indices(hessian))):
            return False
        counts = np.bincount(jacobian.indices).astype(float)
        return float(counts @ (counts + 1)) / 2 <= most_pairs and bool(hessian.data.min() >= cls.LEAST_DIAGONAL)

    def load(self, hessian: Sparse, jacobian: Sparse) -> None:
        self._curvature = hessian.data
        self._swapped.load(self._nothing, with_data(self._transpose, jacobian.data.take(self._transpose.data)))

    def is_safe(self, diagonal: Vector) -> bool:
        return bool((diagonal + self._curvature).min() >= self.LEAST_DIAGONAL)

    def factor(self, diagonal: Vector, softness: Vector) -> bool:
        diagonal = diagonal + self._curvature
        return bool(diagonal.min() > 0) and self._swapped.factor(softness, diagonal)

    def solve(self, a: Vector, b: Vector) -> tuple[Vector, Vector]:
        minus_y, p = self._swapped.solve(b, -a)
        return p, -minus_y


def _lower_triangle(matrix: Sparse) -> tuple[Indices, Indices, Indices]:
    """Which stored entries of a symmetric matrix stand for its lower triangle, and their rows and columns there."""
    rows = row_indices(matrix)
    upper = np.flatnonzero(matrix.indices >= rows)  # by rows, these are the lower triangle in the order of its columns
    return upper, matrix.indices[upper], rows[upper]
