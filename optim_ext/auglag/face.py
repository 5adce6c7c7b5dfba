"""Conjugate gradients within one face of a box."""

from collections.abc import Callable, Iterator
from math import sqrt

import numpy as np

from optim_ext.linalg.arrays import Vector

KEPT_NUMBERS = 2**15  # the residuals are kept, and kept orthogonal, if all of them fit in this many numbers


def conjugate_directions(
    times: Callable[[Vector], Vector], gradient: Vector, scaling: Vector, reduction: float
) -> Iterator[tuple[Vector, float, float]]:
    """Yields each direction, the multiple of it to take, and by how much that lowers the quadratic.

    ``scaling`` is the square root of the preconditioner, and zero off the face. The directions end when the scaled
    residual has fallen by ``reduction``, or with one that has no positive curvature, whose multiple is infinite.
    """
    residual = -scaling * gradient
    square, freedom = float(residual @ residual), int(np.count_nonzero(scaling))
    target, direction, count = reduction**2 * square, scaling * residual, 0
    basis = np.empty((freedom, scaling.size)) if freedom * scaling.size <= KEPT_NUMBERS else None
    while square > target:
        bent = times(direction)
        curvature = float(direction @ bent)
        if not curvature > 0:
            yield direction, np.inf, np.inf
            return
        length = square / curvature
        yield direction, length, length * square / 2
        if basis is None:
            residual -= length * scaling * bent
        else:  # with a large penalty, rounding would otherwise cost many times as many iterations as variables
            basis[count], count = residual / sqrt(square), count + 1
            if count == freedom:
                return
            residual -= length * scaling * bent
            residual -= (basis[:count] @ residual) @ basis[:count]
        previous, square = square, float(residual @ residual)
        direction = scaling * residual + (square / previous) * direction
