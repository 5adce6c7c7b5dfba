"""Checked copies of the arrays that users pass in and that their functions return."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from optim_ext.linalg.arrays import Dense, Matrix, Vector, is_finite


def real_array(value: Any, what: str) -> Dense:
    """A new array of floats. ``what`` names the value in errors."""
    if type(value) is np.ndarray and value.dtype.kind in "fi":
        return value.astype(float)
    if value is None:
        raise TypeError(f"{what} must be real numbers, not None")
    try:
        array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
        if array.dtype.kind not in "cSU":
            return array.astype(float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{what} must be real numbers in a regular array: {error}") from None
    raise TypeError(f"{what} must be real numbers, not {'complex ones' if array.dtype.kind == 'c' else 'text'}")


def real_vector(value: Any, what: str) -> Vector:
    vector = np.atleast_1d(real_array(value, what))
    if vector.ndim != 1:
        raise ValueError(f"{what} must be a one-dimensional array, but has shape {vector.shape}")
    return vector


def finite_vector(value: Any, what: str) -> Vector:
    if not (vector := real_vector(value, what)).size:
        raise ValueError(f"{what} must be a one-dimensional array that is not empty, but has shape {vector.shape}")
    require_finite(vector, what)
    return vector


def require_finite(matrix: Matrix, what: str) -> None:
    """Names the first entry that is not finite. An operator is taken on trust."""
    if is_finite(matrix):
        return
    if sp.issparse(matrix):
        entries = matrix.tocoo()
        first = np.flatnonzero(~np.isfinite(entries.data))[0]
        index, value = (entries.row[first], entries.col[first]), entries.data[first]
    else:
        index = tuple(np.argwhere(~np.isfinite(matrix))[0])
        value = matrix[index]
    raise ValueError(f"{what} must be finite, but has {value} at index {', '.join(map(str, index))}")


def real_matrix(value: Any, shape: tuple[int, int], what: str, dense: bool = False) -> Matrix:
    """A dense or CSR copy of the given shape, or the operator itself. With ``dense``, a sparse matrix is filled in."""
    if isinstance(value, np.ndarray) or not (sp.issparse(value) or isinstance(value, LinearOperator)):
        matrix = real_array(value, what)
    elif value.dtype.kind == "c":
        raise TypeError(f"{what} must be real numbers, not complex ones")
    elif isinstance(value, LinearOperator):
        matrix = value
    elif dense or value.ndim == 1:
        matrix = value.toarray().astype(float, copy=False)
    else:
        matrix = sp.csr_array(value, dtype=float, copy=True)
        matrix.sum_duplicates()
    if matrix.shape == shape:
        return matrix
    if shape == (1, *matrix.shape):  # a gradient
        return matrix[None]
    if isinstance(matrix, np.ndarray) and matrix.squeeze().shape == tuple(side for side in shape if side != 1):
        return matrix.reshape(shape)
    wanted = f"({shape[1]},)" if shape[0] == 1 else shape
    raise ValueError(f"{what} must have shape {wanted}, but has shape {matrix.shape}")


def limits(lower: Any, upper: Any, size: int, what: str, of: str) -> tuple[Vector, Vector]:
    """Lower and upper limits for ``size`` variables or rows (``of``). None means no limit."""
    low, high = _one_side(lower, -np.inf, size, f"{what}: lb", of), _one_side(upper, np.inf, size, f"{what}: ub", of)
    wrong = ~(low <= high) | (low == np.inf) | (high == -np.inf)
    if np.count_nonzero(wrong):
        i = wrong.argmax()
        cause = "the lower limit is above the upper one" if low[i] > high[i] else "no number lies between the limits"
        raise ValueError(f"{what}: at index {i}, {cause} (lb={low[i]}, ub={high[i]})")
    return low, high


def _one_side(values: Any, missing: float, size: int, what: str, of: str) -> Vector:
    if not isinstance(values, np.ndarray) or values.dtype == object:
        entries = values if np.iterable(values) else [values]
        values = [missing if entry is None else np.squeeze(entry) for entry in entries]
    side = real_array(values, what).ravel()
    if side.size == 1:
        return side.repeat(size)
    if side.size != size:
        raise ValueError(f"{what} has {side.size} entries, but must have 1 or one for each of the {size} {of}")
    return side


def sparsity_pattern(value: Any, shape: tuple[int, int], what: str) -> Matrix | None:
    """A CSR matrix of ones where ``value`` is not zero."""
    return None if value is None else sp.csr_array(sp.csr_array(real_matrix(value, shape, what)) != 0, dtype=float)
