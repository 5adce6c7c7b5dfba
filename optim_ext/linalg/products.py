"""Many products with one matrix. For a small sparse one, SciPy's checks take longer than its arithmetic."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from optim_ext.linalg.arrays import Matrix, Vector


def product_with(matrix: Matrix) -> Callable[[Vector], Vector]:
    """The function ``vector -> matrix @ vector``, for real vectors."""
    is_compressed = sp.issparse(matrix) and matrix.format in ("csr", "csc") and matrix.dtype == float
    # The kernels are private to SciPy, so a version without them gets the plain product.
    kernel = getattr(getattr(sp, "_sparsetools", None), f"{matrix.format}_matvec", None) if is_compressed else None
    if kernel is None:
        return lambda vector: matrix @ vector
    (rows, columns), parts = matrix.shape, (matrix.indptr, matrix.indices, matrix.data)

    def times(vector: Vector) -> Vector:
        assert vector.size == columns  # the kernel would read past the end
        product = np.zeros(rows)
        kernel(rows, columns, *parts, vector, product)
        return product

    return times
