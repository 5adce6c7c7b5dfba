"""What the sparse factorisers share: the interface, the refusal of a factor that will not fit, and reordering."""

from abc import ABC, abstractmethod

import numpy as np
import scipy.sparse as sp

from optim_ext.linalg.arrays import Indices, Sparse, Vector, is_finite, with_data
from optim_ext.linalg.fill import Fill, memory_for_a_factor

# Times, in units of the time that an iteration of conjugate gradients spends on one entry of a sparse matrix.
VECTOR_WORK = 4.0  # the rest of that iteration, for each variable
CALL_WORK = 2e4  # and Python's part in it
ENTRY_WORK = 100.0  # a factorisation, for each entry of the matrix
SUPERNODAL_FLOP, SUPERLU_FLOP, SIMPLICIAL_FLOP = 0.03, 0.2, 0.4  # and for each of its operations

SMALL_FACTOR = 1e7  # bytes that any machine has
MOST_ENTRIES = 2**31 - 1  # both libraries count them in 32 bits


def cost_in_iterations(entries: float, size: int, flop_work: float) -> float:
    """How many iterations of conjugate gradients take as long as factoring a symmetric matrix of so many entries."""
    return (ENTRY_WORK * entries + flop_work) / (entries + VECTOR_WORK * size + CALL_WORK)


class SparseFactor(ABC):
    """``L D L'`` without pivoting, for many matrices of one pattern. Until the first, only the fill is predicted."""

    backend: str
    _entry_bytes: float
    _flop_work: float

    def __init__(self, lower: Sparse, definite: bool, fill: Fill) -> None:
        self._lower: Sparse | None = lower
        self._definite, self._size, self.fill = definite, lower.shape[0], fill
        self.cost = cost_in_iterations(2 * lower.nnz, self._size, self._flop_work * fill.flops)
        needed = self._entry_bytes * fill.entries
        self.fits = needed < SMALL_FACTOR or (fill.entries < MOST_ENTRIES and needed < memory_for_a_factor())

    def has_dense_blocks(self) -> bool:
        """Whether this pattern factors much faster if it is definite."""
        return False

    def factor(self, values: Vector) -> int:
        """Factors the matrix with these entries, in the pattern's order.

        Returns the number of negative pivots; or -1 if a pivot is zero or not finite, or if the matrix was
        promised to be definite and is not. After -1 the factor cannot be used.
        """
        if not self.fits:
            raise MemoryError(
                f"the sparse factor of a matrix of order {self._size} would have about {self.fill.entries:.2g} entries "
                f"and take {self._entry_bytes * self.fill.entries / 1e9:.3g} GB, which is more than there is room for; "
                "with linear_solver='auto' the solvers that can iterate instead do so"
            )
        if not is_finite(values):
            return -1
        try:
            if self._lower is not None:
                self._prepare(self._lower)
                self._lower = None
            pivots = self._pivots(with_data(self._matrix, values.take(self._source)))
        except MemoryError:  # other things have taken the room
            self.fits = False
            return self.factor(values)
        if pivots is None:
            return -1
        negatives = int(np.count_nonzero(pivots < 0))
        return negatives if is_finite(pivots) and pivots.all() and not (negatives and self._definite) else -1

    def solve(self, rhs: Vector) -> Vector:
        """Solves for one right-hand side, or for each column of an array."""
        return self._solve(rhs.take(self._order, axis=0)).take(self._position, axis=0)

    def _reorder(self, pattern: Sparse, order: Indices, is_triangle: bool) -> None:
        """Lays out ``pattern`` in the order of elimination. Its entries are the places of their values."""
        self._order, self._position = order.astype(np.intp), np.empty(order.size, np.intp)
        self._position[order] = np.arange(order.size)
        position = self._position.astype(np.int32)  # the quicker interface, and the only one that some builds have
        rows, columns = position.take(pattern.indices), position.repeat(np.diff(pattern.indptr))
        if is_triangle:
            rows, columns = np.maximum(rows, columns), np.minimum(rows, columns)
        # scikit-sparse 0.4 would convert an array to a matrix, with a warning.
        self._matrix = sp.csc_matrix((pattern.data, (rows, columns)), shape=pattern.shape)
        self._source = self._matrix.data

    @abstractmethod
    def _prepare(self, lower: Sparse) -> None:
        """Calls ``_reorder``, and does the symbolic work."""

    @abstractmethod
    def _pivots(self, matrix: Sparse) -> Vector | None:
        """Factors the reordered matrix. None if that broke down."""

    @abstractmethod
    def _solve(self, rhs: Vector) -> Vector: ...
