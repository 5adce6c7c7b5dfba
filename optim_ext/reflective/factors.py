"""Cholesky factors of ``D H D + diag(shift)`` for a large ``H``, and what they cost in products with ``H``."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from optim_ext.linalg.arrays import Dense, Mask, Matrix, Sparse, Vector, row_indices, scaled, submatrix, with_data
from optim_ext.linalg.cg import conjugate_gradients
from optim_ext.linalg.dense import DenseCholesky
from optim_ext.linalg.factor import SUPERLU_FLOP, SUPERNODAL_FLOP, cost_in_iterations
from optim_ext.linalg.fill import fill_from_fronts
from optim_ext.linalg.low_rank import LowRankSum
from optim_ext.linalg.pattern import UnionPattern, lower_pattern
from optim_ext.linalg.sparse import HAS_CHOLMOD, Backend

Solve: TypeAlias = Callable[[Vector], Vector]

SHRUNK = 0.8  # a block of this share of the variables is worth a new analysis
FIRST_MARGIN, WIDEST_MARGIN = 2, 32  # layers of neighbours that are analysed with the moving variables
BASE_LIFT = 1e-9  # of the diagonal
REFINED, MOST_REFINEMENTS = 1e-3, 10


class Factoriser:
    """Factors the matrices of one run. A sparse pattern is analysed again only when that must be, or pays."""

    def __init__(self, size: int, backend: Backend) -> None:
        self._backend, self._pattern = backend, UnionPattern((size, size))
        self._block: _Block | None = None
        self._margin = FIRST_MARGIN
        self._proof: tuple[Vector, Mask] | None = None
        self._cost, self._costed_entries = 0.0, -1

    def factor(self, hessian: Matrix, scale: Vector, shift: Vector) -> Solve | None:
        """A solver for the scaled and shifted matrix, or None if that is not positive definite."""
        if isinstance(hessian, LowRankSum):
            return self._factor_low_rank(hessian, scale, shift)
        if isinstance(hessian, np.ndarray):
            return self._factor_dense(hessian, scale, shift)
        return self._factor_sparse(hessian, scale, shift)

    def has_proved_definite(self, hessian: Matrix, moving: Mask) -> bool:
        """Whether the last factorisation shows that this block of the Hessian is positive definite."""
        if self._proof is None or not sp.issparse(hessian):
            return False
        values, proved = self._proof
        return not (moving > proved).any() and np.array_equal(values, self._pattern.values(hessian))

    def cost(self, hessian: Matrix) -> float:
        """How many iterations of conjugate gradients take as long as one factorisation."""
        if isinstance(hessian, LowRankSum):
            return self.cost(hessian.base) + hessian.signs.size
        size = hessian.shape[0]
        if isinstance(hessian, np.ndarray):
            return size / 100
        if hessian.nnz > 2 * self._costed_entries:
            work = (SUPERNODAL_FLOP if HAS_CHOLMOD else SUPERLU_FLOP) * fill_from_fronts(hessian).flops
            self._cost, self._costed_entries = cost_in_iterations(hessian.nnz, size, work), hessian.nnz
        return self._cost

    def _factor_sparse(self, hessian: Sparse, scale: Vector, shift: Vector) -> Solve | None:
        values, moving = self._pattern.values(hessian), scale > 0
        if not moving.any():
            return np.zeros_like
        block = self._block_for(moving)
        self._backend.count(block.factor.backend)
        is_definite = block.factor.factor(block.entries(values, scale, shift)) == 0
        self._proof = (values, moving) if is_definite and not shift[moving].any() else None
        return block.solve if is_definite else None

    def _block_for(self, moving: Mask) -> "_Block":
        """The analysed block, unless it lacks a moving variable or has many that have settled on their bounds."""
        block, pattern = self._block, self._pattern.matrix
        if block is not None and block.version != self._pattern.version:
            block = None
        if block is not None and (moving > block.members).any():
            block, self._margin = None, min(2 * self._margin, WIDEST_MARGIN)
        if block is not None and np.count_nonzero(moving) > SHRUNK * block.variables.size:
            return block
        members, links = moving, with_data(pattern, np.ones(pattern.nnz))
        for _ in range(0 if moving.all() else self._margin):  # the next to come off their bounds are neighbours
            members = members | (links @ members > 0)
        if block is None or np.count_nonzero(members) <= SHRUNK * block.variables.size:
            self._block = block = None  # frees the old factor first
            self._block = block = _Block(self._pattern, members, self._backend)
        return block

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
        solve_base: Solve | None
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


class _Block:
    """The analysis of some of the rows and columns of a pattern. The others' right-hand sides must be zero."""

    def __init__(self, pattern: UnionPattern, members: Mask, backend: Backend) -> None:
        self.version, self.members, self.variables = pattern.version, members, np.flatnonzero(members)
        rows, columns = pattern.matrix.indices, row_indices(pattern.matrix)  # by symmetry, CSR is CSC
        self._kept = np.flatnonzero((rows >= columns) & members[rows] & members[columns])
        self._rows, self._columns = rows[self._kept], columns[self._kept]
        size, position = self.variables.size, np.cumsum(members) - 1
        rows, columns = (position[np.r_[side, self.variables]] for side in (self._rows, self._columns))
        lower, places = lower_pattern(rows, columns, size)
        self._places, self._diagonal, self._size = places[:-size], places[-size:], lower.nnz
        self.factor = backend.analyse(lower, definite=True)

    def entries(self, values: Vector, scale: Vector, shift: Vector) -> Vector:
        entries = np.zeros(self._size)
        entries[self._places] = values.take(self._kept) * scale.take(self._rows) * scale.take(self._columns)
        entries[self._diagonal] += shift[self.variables]
        return entries

    def solve(self, rhs: Vector) -> Vector:
        solution = np.zeros(rhs.shape)
        solution[self.variables] = self.factor.solve(rhs[self.variables])
        return solution
