"""Many products with one matrix. For a small sparse one, SciPy's checks take longer than its arithmetic."""

from collections.abc import Callable
from functools import cache

import numpy as np
import scipy.sparse as sp

from optim_ext.linalg.arrays import Matrix, Vector


def product_with(matrix: Matrix, transposed: bool = False) -> Callable[[Vector], Vector]:
    """The function ``vector -> matrix @ vector``, or the same with the transpose, for real vectors."""
    kernel = None
    if not isinstance(matrix, np.ndarray) and sp.issparse(matrix) and matrix.dtype == float:
        kernel = _kernel({"csr": "csc", "csc": "csr"}.get(matrix.format, "") if transposed else matrix.format)
    if kernel is None:
        return (matrix.T if transposed else matrix).__matmul__
    (rows, columns), parts = matrix.shape[:: -1 if transposed else 1], (matrix.indptr, matrix.indices, matrix.data)

    def times(vector: Vector) -> Vector:
        if vector.shape != (columns,):  # the kernel would read past the end, or misread a matrix
            return (matrix.T if transposed else matrix) @ vector
        product = np.zeros(rows)
        kernel(rows, columns, *parts, vector, product)
        return product

    return times


@cache
def _kernel(layout: str) -> Callable[..., None] | None:
    """SciPy's private routine for this layout, if it is still there and still does what it did."""
    if layout not in ("csr", "csc"):
        return None
    product = np.zeros(1)
    try:
        kernel = getattr(sp._sparsetools, f"{layout}_matvec")
        kernel(1, 1, np.array([0, 1]), np.array([0]), np.array([2.0]), np.array([3.0]), product)
    except (AttributeError, TypeError, ValueError):
        return None
    return kernel if product[0] == 6 else None
