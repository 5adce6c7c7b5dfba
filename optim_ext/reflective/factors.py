"""Cholesky factors of ``D H D + diag(shift)`` for a large ``H``, and what they cost in products with ``H``."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from optim_ext.linalg.arrays import Dense, Matrix, Sparse, Vector, row_indices, scaled, submatrix
from optim_ext.linalg.cg import conjugate_gradients
from optim_ext.linalg.dense import DenseCholesky
from optim_ext.linalg.low_rank import LowRankSum
from optim_ext.linalg.pattern import UnionPattern, lower_pattern
from optim_ext.linalg.sparse import HAS_CHOLMOD, Backend

Solve: TypeAlias = Callable[[Vector], Vector]

BASE_LIFT = 1e-9  # of the diagonal
REFINED, MOST_REFINEMENTS = 1e-3, 10

# Times, in units of the time that an iteration of conjugate gradients spends on one entry of a sparse matrix.
VECTOR_WORK = 4.0  # the rest of that iteration, for each variable
CALL_WORK = 2e4  # and Python's part in it
ENTRY_WORK = 100.0  # a sparse factorisation, for each entry of the matrix
FLOP_WORK = 0.03  # and for each operation in its dense blocks
SUPERLU_SLOWNESS = 7.0
DISSECTION_FLOPS = 15.0  # times the cube of the widest front: the operations in factoring a well-ordered mesh


class Factoriser:
    """Factors the matrices of one run. A sparse pattern is analysed once, unless it grows."""

    def __init__(self, size: int, backend: Backend) -> None:
        self._backend, self._pattern = backend, UnionPattern((size, size))
        self._analysed = -1
        self._cost, self._costed_entries = 0.0, -1

    def factor(self, hessian: Matrix, scale: Vector, shift: Vector) -> Solve | None:
        """A solver for the scaled and shifted matrix, or None if that is not positive definite."""
        if isinstance(hessian, LowRankSum):
            return self._factor_low_rank(hessian, scale, shift)
        if isinstance(hessian, np.ndarray):
            return self._factor_dense(hessian, scale, shift)
        values = self._pattern.values(hessian)
        if self._analysed != self._pattern.version:
            self._analyse(self._pattern.matrix)
        entries = np.zeros(self._entries)
        entries[self._places] = values[self._kept] * scale[self._rows] * scale[self._columns]
        entries[self._diagonal] += shift
        self._backend.count(self._factor.backend)
        return self._factor.solve if self._factor.factor(entries) == 0 else None

    def cost(self, hessian: Matrix) -> float:
        """How many iterations of conjugate gradients take as long as one factorisation."""
        if isinstance(hessian, LowRankSum):
            return self.cost(hessian.base) + hessian.signs.size
        size = hessian.shape[0]
        if isinstance(hessian, np.ndarray):
            return size / 100
        if hessian.nnz > 2 * self._costed_entries:
            work = ENTRY_WORK * hessian.nnz + FLOP_WORK * _factor_flops(hessian) * (
                1 if HAS_CHOLMOD else SUPERLU_SLOWNESS
            )
            self._cost, self._costed_entries = work / (hessian.nnz + VECTOR_WORK * size + CALL_WORK), hessian.nnz
        return self._cost

    def _factor_dense(self, hessian: Dense, scale: Vector, shift: Vector) -> Solve | None:
        """Leaves out the variables that do not move, whose rows of the right-hand side are zero."""
        moving = scale.nonzero()[0]
        if not moving.size:
            return np.zeros_like
        matrix = scaled(submatrix(hessian, moving, moving), scale[moving], scale[moving])
        matrix.flat[:: moving.size + 1] += shift[moving]
        self._backend.count("dense")
        cholesky = DenseCholesky(matrix.T)
        if not cholesky.definite:
            return None
        return lambda rhs: np.bincount(moving, cholesky.solve(rhs[moving]), scale.size)

    def _factor_low_rank(self, hessian: LowRankSum, scale: Vector, shift: Vector) -> Solve | None:
        """Woodbury's formula, for terms of positive sign. A singular base is lifted, and CG undoes that."""
        columns = scale[:, None] * hessian.columns
        lifted = shift + BASE_LIFT * (np.einsum("ij,ij->i", columns, columns) + scale**2 * hessian.base.diagonal())
        if hessian.base.nnz:
            solve_base = self.factor(hessian.base, scale, lifted)
        else:
            solve_base = (lambda rhs: (rhs.T / lifted).T) if lifted.all() else None
        if solve_base is None:
            return None
        solved = solve_base(columns)
        inner = DenseCholesky(np.eye(hessian.signs.size) + columns.T @ solved)
        if not inner.definite:
            return None

        def precondition(rhs: Vector) -> Vector:
            return solve_base(rhs) - solved @ inner.solve(rhs @ solved)

        def times(vector: Vector) -> Vector:
            return scale * (hessian @ (scale * vector)) + shift * vector

        return lambda rhs: conjugate_gradients(times, rhs, REFINED, MOST_REFINEMENTS, precondition).solution

    def _analyse(self, pattern: Sparse) -> None:
        size, columns = pattern.shape[0], row_indices(pattern)  # by symmetry, the rows of CSR are the columns of CSC
        self._kept = np.flatnonzero(pattern.indices >= columns)
        self._rows, self._columns, diagonal = pattern.indices[self._kept], columns[self._kept], np.arange(size)
        lower, places = lower_pattern(np.r_[self._rows, diagonal], np.r_[self._columns, diagonal], size)
        self._places, self._diagonal, self._entries = places[:-size], places[-size:], lower.nnz
        self._factor, self._analysed = self._backend.analyse(lower, definite=True), self._pattern.version


def _factor_flops(matrix: Sparse) -> float:
    """An estimate from the fronts of a breadth-first ordering, which is far cheaper than a symbolic factorisation."""
    counts = np.diff(matrix.indptr)
    sparse = np.flatnonzero(counts <= 10 * np.sqrt(counts.size))
    dense_rows = counts.size - sparse.size
    if not sparse.size:
        return dense_rows**3 / 3
    graph = sp.csr_array(submatrix(matrix, sparse, sparse) if dense_rows else matrix)
    position = np.empty(sparse.size, np.intp)
    position[reverse_cuthill_mckee(graph, symmetric_mode=True)] = np.arange(sparse.size)
    # A row is in the front from its first neighbour's turn until its own.
    first, filled = position.copy(), np.diff(graph.indptr) > 0
    if graph.nnz:
        neighbours = np.minimum.reduceat(position[graph.indices], graph.indptr[:-1][filled])
        first[filled] = np.minimum(first[filled], neighbours)
    fronts = np.cumsum(np.bincount(first, minlength=sparse.size) - 1.0) + dense_rows
    return float(min(fronts @ fronts, DISSECTION_FLOPS * fronts.max() ** 3))
