"""The fallback without CHOLMOD: SciPy's SuperLU, made to pivot on the diagonal so that it shows the inertia."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from optim_ext.linalg.arrays import Indices, Sparse, Vector, is_finite, with_data


class SuperLUFactor:
    """A ``SparseFactor`` that needs only SciPy."""

    backend = "superlu"

    def __init__(self, lower: Sparse, definite: bool) -> None:
        self._definite = definite
        # Numbering the entries shows where each lands in the symmetric, reordered matrix.
        numbered = with_data(lower, np.arange(1.0, lower.nnz + 1))
        whole = sp.csc_array(numbered + sp.tril(numbered, -1).T)
        self._order = _fill_reducing_order(whole)
        self._matrix = sp.csc_array(whole[self._order][:, self._order])
        self._matrix.sort_indices()
        self._source = self._matrix.data.astype(np.intp) - 1

    def has_dense_blocks(self) -> bool:
        return False  # SuperLU treats definite and indefinite matrices alike

    def factor(self, values: Vector) -> int:
        if not is_finite(values):
            return -1
        try:
            self._lu = _diagonal_lu(with_data(self._matrix, values[self._source]), "NATURAL")
        except RuntimeError:  # a zero pivot
            return -1
        pivots = self._lu.U.diagonal()
        negatives = int(np.count_nonzero(pivots < 0))
        symmetric = np.array_equal(self._lu.perm_r, self._lu.perm_c)
        return negatives if symmetric and is_finite(pivots) and not (negatives and self._definite) else -1

    def solve(self, rhs: Vector) -> Vector:
        solution = np.empty_like(rhs)
        solution[self._order] = self._lu.solve(rhs[self._order])
        return solution


def _diagonal_lu(matrix: Sparse, ordering: str) -> Any:
    matrix = sp.csc_array((matrix.data, matrix.indices.astype(np.intc), matrix.indptr.astype(np.intc)), matrix.shape)
    return splu(matrix, permc_spec=ordering, diag_pivot_thresh=0.0, options={"SymmetricMode": True, "Equil": False})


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
