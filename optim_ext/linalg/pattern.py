"""Fixed sparsity patterns, so that an analysis can be reused while the values change."""

from collections import deque

import numpy as np
import scipy.sparse as sp

from optim_ext.linalg.arrays import Indices, Matrix, Sparse, Vector, row_indices, submatrix, with_data


class UnionPattern:
    """Every entry that a sequence of CSR matrices has had.

    SciPy's arithmetic drops zeros, so a user's pattern changes from call to call, and an entry outside the analysed
    pattern would give a wrong factor in silence.
    """

    def __init__(self, shape: tuple[int, int]) -> None:
        self.matrix: Sparse = sp.csr_array(shape)
        self.version = 0  # goes up when the pattern grows
        self._keys: Indices | None = None
        self._last: tuple[Sparse, Indices] | None = None

    def values(self, matrix: Sparse) -> Vector:
        """The entries of ``matrix`` in the order of the union, which first grows to hold them."""
        if same_pattern(matrix, self.matrix):
            return matrix.data
        if not self.matrix.nnz:
            self.matrix, self.version = matrix, self.version + 1
            return matrix.data
        if self._last is None or not same_pattern(matrix, self._last[0]):
            self._last = matrix, self._places(matrix)
        values = np.zeros(self.matrix.nnz)
        values[self._last[1]] = matrix.data
        return values

    def _places(self, matrix: Sparse) -> Indices:
        if self._keys is None:
            self._keys = entry_keys(self.matrix)
        keys = entry_keys(matrix)
        places = np.searchsorted(self._keys, keys)
        if (self._keys.take(places, mode="clip") == keys).all():
            return places
        self.matrix = with_data(self.matrix, np.ones(self.matrix.nnz)) + with_data(matrix, np.ones(matrix.nnz))
        self._keys, self.version = entry_keys(self.matrix), self.version + 1
        return np.searchsorted(self._keys, keys)


class Selection:
    """``submatrix`` of one matrix after another. For a sparse pattern seen lately it only has to pick the values."""

    def __init__(self, rows: Indices | None, columns: Indices) -> None:
        self._rows, self._columns = rows, columns
        self._seen: deque[tuple[Sparse, Sparse]] = deque(maxlen=4)  # a pattern, and the places of its selected entries

    def of(self, matrix: Matrix) -> Matrix:
        if not sp.issparse(matrix) or matrix.format != "csr":
            return submatrix(matrix, self._rows, self._columns)
        places = next((places for pattern, places in self._seen if same_pattern(matrix, pattern)), None)
        if places is None:
            places = submatrix(with_data(matrix, np.arange(matrix.nnz)), self._rows, self._columns)
            self._seen.appendleft((with_data(matrix, np.zeros(0)), places))
        return with_data(places, matrix.data.take(places.data))


def lower_pattern(rows: Indices, columns: Indices, size: int) -> tuple[Sparse, Indices]:
    """The CSC pattern of entries on or below the diagonal, and the place of each in it. Repeats share a place."""
    keys = columns.astype(np.int64)
    keys *= size
    keys += rows
    order = np.argsort(keys, kind="stable")  # the keys come in sorted runs, which this sort merges
    keys = keys[order]
    is_new = np.concatenate([[True], keys[1:] != keys[:-1]])
    places = np.empty(keys.size, np.intp)
    places[order] = np.cumsum(is_new, out=keys)
    places -= 1
    del keys  # these arrays are as long as any in a run, and set the peak of its memory
    first = order[is_new]
    starts = np.concatenate([[0], np.cumsum(np.bincount(columns[first], minlength=size))])
    indices = rows[first].astype(np.int32, copy=False), starts.astype(np.int32)
    return sp.csc_array((np.ones(first.size, bool), *indices), shape=(size, size)), places


def same_pattern(a: Sparse, b: Sparse) -> bool:
    return a.indices is b.indices or (np.array_equal(a.indptr, b.indptr) and np.array_equal(a.indices, b.indices))


def entry_keys(matrix: Sparse) -> Indices:
    return row_indices(matrix).astype(np.int64) * matrix.shape[1] + matrix.indices
