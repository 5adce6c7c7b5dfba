"""The Hessian ``A'A`` of a linear fit, in the form that takes least room."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from optim_ext.linalg.arrays import Matrix, is_operator, to_dense
from optim_ext.linalg.low_rank import LowRankSum

MOST_GROWTH = 40  # how many times the room of ``A`` its Gram matrix may take


def gram_matrix(design: Matrix, small: bool) -> Matrix:
    """Dense, sparse, sparse plus the dense rows kept apart, or an operator. Dense if the problem is ``small``."""
    rows, columns = design.shape
    if is_operator(design):
        gram = _operator(design)
        return to_dense(gram) if small else gram
    if isinstance(design, np.ndarray):
        if small or columns <= 2 * rows:
            return design.T @ design
        return LowRankSum(sp.csr_array((columns, columns)), design.T, np.ones(rows))
    if small or columns**2 <= design.nnz:
        return to_dense(design.T @ design)
    # A row of c entries fills up to c ** 2 places of the product, and one vector if it is kept apart.
    counts, room = np.diff(design.indptr).astype(float), MOST_GROWTH * (design.nnz + columns)
    is_dense = counts**2 > 4 * columns
    if min(counts[~is_dense] @ counts[~is_dense], columns**2) + columns * is_dense.sum() > room:
        return _operator(design)
    sparse_rows = design[~is_dense]
    base = sp.csr_array(sparse_rows.T @ sparse_rows)
    base.sort_indices()
    return LowRankSum(base, design[is_dense].toarray().T, np.ones(is_dense.sum())) if is_dense.any() else base


def _operator(design: Matrix) -> LinearOperator:
    transpose, columns = design.T, design.shape[1]
    return LinearOperator((columns, columns), lambda vector: transpose @ (design @ vector), dtype=float)
