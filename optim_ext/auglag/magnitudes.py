"""The sizes of a matrix's rows and diagonal: read from its entries, or estimated from a few products with it."""

from collections.abc import Callable

import numpy as np

from optim_ext.linalg.arrays import Matrix, Vector, is_operator, scattered, with_data
from optim_ext.linalg.low_rank import LowRankSum

ROW_PROBES, DIAGONAL_PROBES = 16, 4  # the rows are measured seldom, and a diagonal for each face
# An estimate from so few probes is rough, and its noise would spread the spectrum that it is meant to gather.
# So it counts only as far as it lies outside these multiples of the median. Probes often cancel, and an entry of a
# preconditioner that is too low does far more harm than one that is too high.
ROW_BAND, DIAGONAL_BAND = (0.5, 2.0), (1e-4, 10.0)
PROBE_SIZE = (7 / 12) ** 0.5  # the root mean square of the entries of a probe


def row_norms(matrix: Matrix, sizes: Vector) -> Vector:
    """The Euclidean norm of each row of ``matrix @ diag(sizes)``."""
    if is_operator(matrix):
        return _probed(lambda signs: matrix.matvec(sizes * signs), sizes.size, ROW_PROBES, ROW_BAND)
    return np.sqrt(_squared(matrix) @ sizes**2)


def gram_diagonal(matrix: Matrix, weights: Vector, sizes: Vector) -> Vector:
    """The diagonal of ``matrix.T @ diag(weights) @ matrix``. ``sizes`` are those of the variables."""
    if is_operator(matrix):
        roots = np.sqrt(weights)
        return (
            _probed(lambda signs: sizes * matrix.rmatvec(roots * signs), weights.size, DIAGONAL_PROBES, DIAGONAL_BAND)
            / sizes
        ) ** 2
    return _squared(matrix).T @ weights


def diagonal_sizes(matrix: Matrix, sizes: Vector) -> Vector:
    """The magnitudes on the diagonal of a symmetric matrix. For an operator, the norms of its rows stand in."""
    if is_operator(matrix):
        return (
            _probed(lambda signs: sizes * matrix.matvec(sizes * signs), sizes.size, DIAGONAL_PROBES, DIAGONAL_BAND)
            / sizes**2
        )
    if isinstance(matrix, LowRankSum):
        return matrix.base.diagonal()
    return np.abs(matrix.diagonal())


def _squared(matrix: Matrix) -> Matrix:
    return matrix**2 if isinstance(matrix, np.ndarray) else with_data(matrix, matrix.data**2)


def _probed(product: Callable[[Vector], Vector], columns: int, probes: int, band: tuple[float, float]) -> Vector:
    """The norms of the rows of a linear map: the mean square of its products with random signs is their square."""
    norms = np.sqrt(sum(product(scattered(columns, turn)) ** 2 for turn in range(probes)) / probes) / PROBE_SIZE
    seen = norms[norms > 0]
    if not seen.size:
        return norms
    median = float(np.median(seen))
    return np.where(norms > 0, norms / np.clip(norms / median, *band), median)
