"""Array types, and the few operations that must work on dense and sparse matrices alike."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator

Vector: TypeAlias = NDArray[Any]
Dense: TypeAlias = NDArray[Any]
Indices: TypeAlias = NDArray[Any]
Mask: TypeAlias = NDArray[Any]
Sparse: TypeAlias = Any  # a CSR array with sorted indices and no duplicates
Matrix: TypeAlias = Any  # Dense or Sparse; also a LinearOperator where a docstring says so

EPS = float(np.finfo(float).eps)
TINY = 1e-300  # keeps 0 / 0 at 0


def largest(values: Vector) -> float:
    """The infinity norm, which is 0 for no values and NaN if any is."""
    if not values.size:
        return 0.0
    sizes = np.abs(values)
    return float(sizes.item(sizes.argmax()))  # on short vectors argmax is four times as quick as max


def is_operator(matrix: Matrix) -> bool:
    return isinstance(matrix, LinearOperator)


def is_finite(matrix: Matrix) -> bool:
    """Whether every entry is finite. An operator is taken on trust."""
    if isinstance(matrix, np.ndarray):
        return largest(matrix) < np.inf
    return is_operator(matrix) or largest(matrix.data) < np.inf


def to_dense(matrix: Matrix) -> Dense:
    if isinstance(matrix, np.ndarray):
        return matrix
    if is_operator(matrix):
        return np.column_stack([matrix.matvec(unit) for unit in np.eye(matrix.shape[1])])
    return matrix.toarray()


def with_data(matrix: Sparse, data: Vector) -> Sparse:
    """A matrix that shares the pattern of ``matrix``, stored zeros included."""
    twin = object.__new__(type(matrix))  # the constructor would check the pattern again
    twin.__dict__.update(matrix.__dict__)
    twin.data = data
    return twin


def row_indices(matrix: Sparse) -> Indices:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def absolute(matrix: Matrix) -> Matrix:
    return np.abs(matrix) if isinstance(matrix, np.ndarray) else with_data(matrix, np.abs(matrix.data))


def scaled(matrix: Matrix, rows: Vector, columns: Vector) -> Matrix:
    """``diag(rows) @ matrix @ diag(columns)``, with the pattern unchanged."""
    if isinstance(matrix, np.ndarray):
        return rows[:, None] * matrix * columns
    return with_data(matrix, matrix.data * np.repeat(rows, np.diff(matrix.indptr)) * columns.take(matrix.indices))


def row_maxima(matrix: Matrix) -> Vector:
    """The largest magnitude in each row."""
    if isinstance(matrix, np.ndarray):
        return np.abs(matrix).max(axis=1, initial=0.0)
    maxima, filled = np.zeros(matrix.shape[0]), np.diff(matrix.indptr) > 0
    if matrix.nnz:
        maxima[filled] = np.maximum.reduceat(np.abs(matrix.data), matrix.indptr[:-1][filled])
    return maxima


def stacked(blocks: Sequence[Matrix]) -> Matrix:
    """The blocks one above the other: an operator if any is one, else sparse if any is."""
    if len(blocks) == 1:
        return blocks[0]
    if all(isinstance(block, np.ndarray) for block in blocks):
        return np.concatenate(blocks)
    if not any(map(is_operator, blocks)):
        return sp.vstack([sp.csr_array(block) for block in blocks], format="csr")
    ends = np.cumsum([block.shape[0] for block in blocks])
    return LinearOperator(
        (int(ends[-1]), blocks[0].shape[1]),
        matvec=lambda v: np.concatenate([block @ v.ravel() for block in blocks]),
        rmatvec=lambda w: sum(b.T @ part for b, part in zip(blocks, np.split(w.ravel(), ends[:-1]), strict=True)),
        dtype=float,
    )


def summed(terms: Sequence[Matrix]) -> Matrix:
    """The sum of square matrices: an operator if any is one, else dense if any is."""
    if len(terms) == 1:
        return terms[0]
    if any(map(is_operator, terms)):
        return LinearOperator(terms[0].shape, matvec=lambda v: sum(term @ v.ravel() for term in terms), dtype=float)
    if any(isinstance(term, np.ndarray) for term in terms):
        terms = [to_dense(term) for term in terms]
    return sum(terms[1:], terms[0])


def submatrix(matrix: Matrix, rows: Indices | None, columns: Indices) -> Matrix:
    """The given rows (None for all) and columns of an array, a sparse matrix or an operator."""
    if isinstance(matrix, np.ndarray):
        return (matrix if rows is None else matrix.take(rows, axis=0)).take(columns, axis=1)
    if not is_operator(matrix):
        return (matrix if rows is None else matrix[rows])[:, columns]
    kept = np.arange(matrix.shape[0]) if rows is None else rows
    return LinearOperator(
        (kept.size, columns.size),
        matvec=lambda v: matrix.matvec(np.bincount(columns, v.ravel(), matrix.shape[1]))[kept],
        rmatvec=lambda w: matrix.rmatvec(np.bincount(kept, w.ravel(), matrix.shape[0]))[columns],
        dtype=float,
    )


def scattered(size: int, turn: int = 0) -> Vector:
    """Numbers of both signs, between 1/2 and 1 in size and with no pattern: a probe that is the same in every run."""
    draws = np.random.default_rng(turn).uniform(-0.5, 0.5, size)
    return draws + np.copysign(0.5, draws)
