"""CHOLMOD through scikit-sparse 0.4 or 0.5, whose interfaces differ. Importing this needs one of them."""

import warnings

import numpy as np
import scipy.sparse as sp
from sksparse import cholmod

from optim_ext.linalg.arrays import Sparse, Vector, is_finite, with_data
from optim_ext.linalg.threads import ThreadLimit

_THREADS = ThreadLimit(cholmod.__file__)


class _Cholmod:
    """The part of ``SparseFactor`` that is the same in both versions."""

    backend = "cholmod"

    def __init__(self, lower: Sparse, definite: bool) -> None:
        # The 32-bit interface is the quicker one, and the only one that some builds have.
        arrays = np.ones(lower.nnz), lower.indices.astype(np.int32), lower.indptr.astype(np.int32)
        self._matrix = self._container(arrays, shape=lower.shape)
        self._definite = definite
        # Only the simplicial code takes negative pivots.
        self._analyse("auto" if definite else "simplicial")

    def factor(self, values: Vector) -> int:
        if not is_finite(values):
            return -1
        try:
            with _THREADS.single():
                pivots = self._factorise(with_data(self._matrix, values))
        except cholmod.CholmodNotPositiveDefiniteError:
            return -1
        # The simplicial code accepts any pivot in silence.
        negatives = int(np.count_nonzero(pivots < 0))
        return negatives if is_finite(pivots) and pivots.all() and not (negatives and self._definite) else -1

    _container = sp.csc_matrix

    def _analyse(self, mode: str) -> None:
        raise NotImplementedError

    def _factorise(self, matrix: Sparse) -> Vector:
        """Factors the matrix and returns the pivots."""
        raise NotImplementedError


class _Cholmod04(_Cholmod):
    def _analyse(self, mode: str) -> None:
        self._factor = cholmod.analyze(self._matrix, mode=mode, ordering_method="amd")

    def _factorise(self, matrix: Sparse) -> Vector:
        self._factor.cholesky_inplace(matrix)
        return self._factor.D()

    def solve(self, rhs: Vector) -> Vector:
        if not self._definite:  # a simplicial solve uses no BLAS
            return self._factor(rhs)
        with _THREADS.single():
            return self._factor(rhs)

    def column_counts(self) -> Vector:
        return np.diff(self._factor.copy().LD().indptr)


class _Cholmod05(_Cholmod):
    _container = sp.csc_array

    def _analyse(self, mode: str) -> None:
        self._factor = cholmod.CholeskyFactor(self._matrix, lower=True, supernodal_mode=mode, order="amd")

    def _factorise(self, matrix: Sparse) -> Vector:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            self._factor.factorize(matrix, ldl=not self._factor.is_super)
        return np.ones(1) if self._factor.is_super else self._factor.D.diagonal()

    def solve(self, rhs: Vector) -> Vector:
        with warnings.catch_warnings(), _THREADS.single():
            warnings.simplefilter("ignore")  # interior-point pivots always span many orders
            return self._factor.solve(rhs)

    def column_counts(self) -> Vector:
        return self._factor.colcount


CholmodFactor = _Cholmod05 if hasattr(cholmod, "CholeskyFactor") else _Cholmod04
