"""CHOLMOD through scikit-sparse 0.4 or 0.5, whose interfaces differ. Importing this needs one of them."""

import warnings
from typing import Any

import numpy as np
from sksparse import cholmod

from optim_ext.linalg.arrays import Indices, Sparse, Vector, with_data
from optim_ext.linalg.factor import SIMPLICIAL_FLOP, SUPERNODAL_FLOP, SparseFactor
from optim_ext.linalg.fill import estimated_fill
from optim_ext.linalg.suitesparse import SuiteSparse
from optim_ext.linalg.threads import one_thread

DENSE_BLOCKS = 40.0  # flops for each entry of the factor, from which CHOLMOD itself would use its supernodal code

_LIBRARIES = SuiteSparse(cholmod.__file__)


class CholmodFactor(SparseFactor):
    """It is handed each matrix in the order of elimination, which spares it a third of a simplicial factorisation."""

    backend = "cholmod"
    _entry_bytes = 12.0

    def __init__(self, lower: Sparse, definite: bool) -> None:
        ordered = _LIBRARIES.minimum_degree(lower)
        self._amd_order: Indices | None = ordered[0] if ordered else None
        fill = ordered[1] if ordered else estimated_fill(lower)
        self._flop_work = SUPERNODAL_FLOP if definite else SIMPLICIAL_FLOP
        super().__init__(lower, definite, fill)
        self._dense_blocks = self._amd_order is not None and fill.flops >= DENSE_BLOCKS * fill.entries
        # Only the simplicial code takes negative pivots, and only the supernodal code starts threads.
        self._is_simplicial = not definite or (self._amd_order is not None and not self._dense_blocks)

    def has_dense_blocks(self) -> bool:
        return self._dense_blocks

    def _prepare(self, lower: Sparse) -> None:
        order, ordering = (np.arange(self._size), "amd") if self._amd_order is None else (self._amd_order, "natural")
        self._reorder(with_data(lower, np.arange(lower.nnz)), order, is_triangle=True)
        mode = "simplicial" if self._is_simplicial else "auto"
        try:
            self._interface = _Interface(with_data(self._matrix, np.ones(lower.nnz)), mode, ordering)
        except _NO_ROOM as error:
            raise MemoryError from error

    def _pivots(self, matrix: Sparse) -> Vector | None:
        try:
            if self._is_simplicial:
                return self._interface.factorise(matrix)
            with _LIBRARIES.single_thread():
                return self._interface.factorise(matrix)
        except cholmod.CholmodNotPositiveDefiniteError:
            return None
        except _NO_ROOM as error:
            raise MemoryError from error

    def _solve(self, rhs: Vector) -> Vector:
        if self._is_simplicial:
            return self._interface.solve(rhs)
        with one_thread():
            return self._interface.solve(rhs)


class _Interface04:
    """scikit-sparse 0.4, for SuiteSparse before 7.4."""

    def __init__(self, pattern: Sparse, mode: str, ordering: str) -> None:
        self._factor = cholmod.analyze(pattern, mode=mode, ordering_method=ordering)

    def factorise(self, matrix: Sparse) -> Vector:
        """Returns the pivots."""
        self._factor.cholesky_inplace(matrix)
        return self._factor.D()

    def solve(self, rhs: Vector) -> Vector:
        return self._factor(rhs)


class _Interface05:
    """scikit-sparse 0.5. Two of its private methods are used while they last, where the public ones warn or leak."""

    def __init__(self, pattern: Sparse, mode: str, ordering: str) -> None:
        self._analysis = cholmod.CholeskyFactor(pattern, lower=True, supernodal_mode=mode, order=ordering)
        self._factor: Any = self._analysis.copy()

    def factorise(self, matrix: Sparse) -> Vector:
        """Returns the pivots; or, from a supernodal factor, the ratio of the least to the greatest, 0 for a NaN."""
        supernodal = self._analysis.is_super
        if supernodal and not self._factor.is_super:  # 0.5.0 leaves it simplicial, and would go on that way
            self._factor = self._analysis.copy()
        with _LIBRARIES.silent():  # CHOLMOD reports each failed factorisation on standard output
            self._factor.factorize(matrix, ldl=not supernodal)
        if supernodal:
            return np.array([self._factor.rcond])
        view = self._factor.factor  # each column starts with its pivot, and the attribute D would copy them all
        if hasattr(self._factor, "_clear_cache"):  # in 0.5.0 the view and the factor would keep each other alive
            self._factor._clear_cache()
        return view.data[view.indptr[:-1]]

    def solve(self, rhs: Vector) -> Vector:
        # The public method warns when the pivots span many orders, as an interior-point method's always do, and
        # warnings cannot be filtered for one thread alone.
        columns = np.array(rhs.reshape(len(rhs), -1), float, order="F")
        try:
            return self._factor._solve_dense(columns, 0).reshape(rhs.shape)  # system 0 is A x = b
        except (AttributeError, TypeError):
            pass
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return self._factor.solve(columns).reshape(rhs.shape)


_Interface = _Interface05 if hasattr(cholmod, "CholeskyFactor") else _Interface04
_NO_ROOM = tuple(
    getattr(cholmod, f"Cholmod{cause}Error", MemoryError) for cause in ("OutOfMemory", "TooLarge", "Overflow")
)
