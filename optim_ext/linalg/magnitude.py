"""Products with the magnitudes of a matrix's entries, which give the size of the terms in a sum."""

import numpy as np

from optim_ext.linalg.arrays import Matrix, Vector, absolute, is_operator, scattered
from optim_ext.linalg.products import product_with


class Magnitude:
    """``|A|``. The products of an operator are estimated, from below, by products with mixed signs."""

    def __init__(self, matrix: Matrix) -> None:
        self._is_dense = isinstance(matrix, np.ndarray)
        self._is_operator = not self._is_dense and is_operator(matrix)
        self._matrix = matrix if self._is_operator else absolute(matrix)

    def times(self, sizes: Vector) -> Vector:
        if not self._is_operator:
            return self._matrix.dot(sizes) if self._is_dense else product_with(self._matrix)(sizes)
        return np.maximum(np.abs(self._matrix @ sizes), np.abs(self._matrix @ (sizes * scattered(sizes.size))))

    def weighted(self, weights: Vector) -> Vector:
        if not self._is_operator:
            sizes = np.abs(weights)
            return sizes.dot(self._matrix) if self._is_dense else product_with(self._matrix, transposed=True)(sizes)
        mixed = weights * scattered(weights.size)
        return np.maximum(np.abs(self._matrix.rmatvec(weights)), np.abs(self._matrix.rmatvec(mixed)))
