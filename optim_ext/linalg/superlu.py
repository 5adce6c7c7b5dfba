"""The fallback without CHOLMOD: SciPy's SuperLU, made to pivot on the diagonal so that it shows the inertia."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from optim_ext.linalg.arrays import Indices, Sparse, Vector, with_data
from optim_ext.linalg.factor import SUPERLU_FLOP, SparseFactor
from optim_ext.linalg.fill import estimated_fill
from optim_ext.linalg.threads import one_thread


class SuperLUFactor(SparseFactor):
    """Needs only SciPy."""

    backend = "superlu"
    _entry_bytes, _flop_work = 48.0, SUPERLU_FLOP  # both triangles, and the copy of them that shows the pivots

    def __init__(self, lower: Sparse, definite: bool) -> None:
        super().__init__(lower, definite, estimated_fill(lower))

    def _prepare(self, lower: Sparse) -> None:
        numbered = with_data(lower, np.arange(1, lower.nnz + 1))  # a sum would drop a zero
        whole = sp.csc_array(numbered + sp.tril(numbered, -1).T)
        self._reorder(with_data(whole, whole.data - 1), _fill_reducing_order(whole), is_triangle=False)

    def _pivots(self, matrix: Sparse) -> Vector | None:
        self._lu: Any = None  # frees the old factor first
        try:
            self._lu = _diagonal_lu(matrix, "NATURAL")
        except RuntimeError:  # a zero pivot
            return None
        return self._lu.U.diagonal() if np.array_equal(self._lu.perm_r, self._lu.perm_c) else None

    def _solve(self, rhs: Vector) -> Vector:
        with one_thread(self._size):
            return self._lu.solve(rhs)


def _diagonal_lu(matrix: Sparse, ordering: str) -> Any:
    matrix = sp.csc_array((matrix.data, matrix.indices.astype(np.intc), matrix.indptr.astype(np.intc)), matrix.shape)
    with one_thread(matrix.nnz):
        return splu(matrix, ordering, diag_pivot_thresh=0.0, options={"SymmetricMode": True, "Equil": False})


def _fill_reducing_order(matrix: Sparse) -> Indices:
    """Minimum degree, with the dense rows held back to the end: they make SuperLU's ordering take quadratic time."""
    counts = np.diff(matrix.indptr)
    is_dense = counts > max(16, 10 * np.sqrt(counts.size))
    sparse = np.flatnonzero(~is_dense)
    if sparse.size:
        dominant = with_data(matrix, np.ones(matrix.nnz)) + sp.diags_array(counts + 1.0)
        position = _diagonal_lu(sp.csc_array(dominant[sparse][:, sparse]), "MMD_AT_PLUS_A").perm_c
        sparse = sparse[np.argsort(position)]
    return np.concatenate([sparse, np.flatnonzero(is_dense)])
