"""CHOLMOD through scikit-sparse 0.4 or 0.5, whose interfaces differ. Importing this needs one of them."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from sksparse import cholmod

from optim_ext.linalg.arrays import Sparse, Vector, is_finite, with_data
from optim_ext.linalg.suitesparse import SuiteSparse

_LIBRARIES = SuiteSparse(cholmod.__file__)


class CholmodFactor:
    """A ``SparseFactor`` on CHOLMOD."""

    backend = "cholmod"

    def __init__(self, lower: Sparse, definite: bool) -> None:
        # The 32-bit interface is the quicker one, and the only one that some builds have.
        arrays = np.ones(lower.nnz), lower.indices.astype(np.int32), lower.indptr.astype(np.int32)
        self._matrix = sp.csc_matrix(arrays, shape=lower.shape)  # 0.4 would convert an array, with a warning
        self._definite = definite
        self._interface = _Interface(self._matrix, "auto")
        # CHOLMOD chooses its supernodal code for a factor with dense blocks, but only the simplicial code takes
        # negative pivots. The second analysis waits, since a caller who hears of the blocks may go another way.
        self._dense_blocks = self._must_reanalyse = not definite and self._interface.is_supernodal()

    def has_dense_blocks(self) -> bool:
        return self._dense_blocks

    def factor(self, values: Vector) -> int:
        if not is_finite(values):
            return -1
        if self._must_reanalyse:
            self._interface, self._must_reanalyse = _Interface(self._matrix, "simplicial"), False
        try:
            with _LIBRARIES.single_thread():
                pivots = self._interface.factorise(with_data(self._matrix, np.ascontiguousarray(values)))
        except cholmod.CholmodNotPositiveDefiniteError:
            return -1
        # The simplicial code accepts negative and NaN pivots in silence.
        negatives = int(np.count_nonzero(pivots < 0))
        return negatives if is_finite(pivots) and pivots.all() and not (negatives and self._definite) else -1

    def solve(self, rhs: Vector) -> Vector:
        if not self._definite:  # a simplicial solve uses no BLAS
            return self._interface.solve(rhs)
        with _LIBRARIES.single_thread():
            return self._interface.solve(rhs)


class _Interface04:
    """scikit-sparse 0.4, for SuiteSparse before 7.4."""

    def __init__(self, pattern: Sparse, mode: str) -> None:
        self._pattern, self._factor = pattern, cholmod.analyze(pattern, mode=mode, ordering_method="amd")

    def is_supernodal(self) -> bool:
        """Found by a trial that soon fails: of the pivots -1, 0, ... only the simplicial code passes the first."""
        values = np.zeros(self._pattern.nnz)
        values[self._pattern.indptr[self._factor.P()[0]]] = -1.0
        try:
            with _LIBRARIES.single_thread():
                self._factor.cholesky_inplace(with_data(self._pattern, values))
        except cholmod.CholmodNotPositiveDefiniteError as error:
            return error.column == 0
        return False

    def factorise(self, matrix: Sparse) -> Vector:
        """Returns the pivots."""
        self._factor.cholesky_inplace(matrix)
        return self._factor.D()

    def solve(self, rhs: Vector) -> Vector:
        return self._factor(rhs)


class _Interface05:
    """scikit-sparse 0.5. Two of its private methods are used, where the public ones warn or leak."""

    def __init__(self, pattern: Sparse, mode: str) -> None:
        self._analysis = cholmod.CholeskyFactor(pattern, lower=True, supernodal_mode=mode, order="amd")
        self._factor: Any = self._analysis.copy()

    def is_supernodal(self) -> bool:
        return self._analysis.is_super

    def factorise(self, matrix: Sparse) -> Vector:
        """Returns the pivots; or, from a supernodal factor, the ratio of the least to the greatest, 0 for a NaN."""
        supernodal = self.is_supernodal()
        if supernodal and not self._factor.is_super:  # 0.5.0 leaves it simplicial, and would go on that way
            self._factor = self._analysis.copy()
        with _LIBRARIES.silent():  # CHOLMOD reports each failed factorisation on standard output
            self._factor.factorize(matrix, ldl=not supernodal)
        if supernodal:
            return np.array([self._factor.rcond])
        view = self._factor.factor  # each column starts with its pivot, and the attribute D would copy them all
        self._factor._clear_cache()  # in 0.5.0 the view and the factor would keep each other alive
        return view.data[view.indptr[:-1]]

    def solve(self, rhs: Vector) -> Vector:
        # The public method warns when the pivots span many orders, as an interior-point method's always do, and
        # warnings cannot be filtered for one thread alone.
        columns = np.array(rhs.reshape(len(rhs), -1), float, order="F")
        return self._factor._solve_dense(columns, 0).reshape(rhs.shape)  # system 0 is A x = b


_Interface = _Interface05 if hasattr(cholmod, "CholeskyFactor") else _Interface04
